"""`posterior.nc`, in the layout of ArviZ's InferenceData."""

from collections.abc import Sequence
from pathlib import Path

import netCDF4
import numpy as np

from vfp_cli import __version__
from vfp_cli.filters.conditional import CHAINS, STATES, stored_names
from vfp_cli.runs.sources import Measured
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError
from vfp_cli.support.names import netcdf_names
from vfp_cli.tasks.inference.posterior import Inference

Variables = dict[str, tuple[Sequence[str], Array]]
"""The dimensions and the values of each, by its name."""


def write_posterior(path: Path, found: Inference, source: Measured, simulated: Array) -> None:
    """Write the posterior, whole or not at all. Its chains are the two halves of the draws.

    Args:
        simulated: Draws of the observations of `source` from the posterior predictive.
    """
    sensors = dict(enumerate(netcdf_names(source.network.labels, (*CHAINS, "time"))))
    statistics = {
        "log_likelihood_estimate": found.log_likelihoods,
        "misfit": found.simulations.misfits,
    }
    groups: dict[str, Variables] = {
        "posterior": _parameters(found),
        "sample_stats": {
            name: (CHAINS, _by_chain(each)) for name, each in statistics.items() if each is not None
        },
        "observed_data": {
            name: (("time",), source.readings.values[:, n]) for n, name in sensors.items()
        },
        "posterior_predictive": {
            name: ((*CHAINS, "time"), _by_chain(simulated[..., n].T)) for n, name in sensors.items()
        },
    }
    if found.states is not None:
        groups[STATES] = {"state": ((*CHAINS, "time", "variable"), _by_chain(found.states))}
    labels = {"time": source.readings.times, "subject": np.array(found.subjects, object)}
    draft = path.with_name(f".{path.name}.part")
    try:
        with netCDF4.Dataset(draft, "w") as file:
            for name, variables in groups.items():
                _write_group(file.createGroup(name), variables, labels)
            file["posterior"].setncatts(
                {
                    "inference_library": "vfp",
                    "inference_library_version": __version__,
                    "log_evidence": found.log_evidence,
                }
            )
        draft.replace(path)
    except (OSError, RuntimeError) as error:
        raise InputError(f"{path} cannot be written: {error}.") from None


def _parameters(found: Inference) -> Variables:
    parameters = found.parameters
    variables: Variables = {}
    stored = stored_names(parameters)
    axes = netcdf_names([f"{name}_dim_0" for name in stored], stored)
    for (name, prior), label, axis in zip(parameters.priors.items(), stored, axes, strict=True):
        dimensions = [
            *CHAINS,
            *["subject"] * (name in parameters.of_subjects),
            *[axis] * len(prior.shape),
        ]
        variables[label] = dimensions, _by_chain(found.draws[name])
    return variables


def _by_chain(draws: Array) -> Array:
    return draws[: len(draws) // 2 * 2].reshape(2, -1, *draws.shape[1:])


def _write_group(group: netCDF4.Group, variables: Variables, labels: dict[str, Array]) -> None:
    for name, (dimensions, values) in variables.items():
        for dimension, size in zip(dimensions, values.shape, strict=True):
            if dimension not in group.dimensions:
                its_labels = labels.get(dimension, np.arange(size))
                kind = str if its_labels.dtype == object else its_labels.dtype
                group.createDimension(dimension, size)
                group.createVariable(dimension, kind, (dimension,))[:] = its_labels
        group.createVariable(name, float, dimensions)[:] = values
