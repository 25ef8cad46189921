"""`posterior.nc`, in the layout of ArviZ's InferenceData."""

from pathlib import Path

import netCDF4
import numpy as np

from vfp_cli import __version__
from vfp_cli.filters.conditional import CHAINS
from vfp_cli.runs.sources import Measured
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError
from vfp_cli.support.names import netcdf_names
from vfp_cli.tasks.inference.posterior import Inference


def write_posterior(path: Path, found: Inference, source: Measured, simulated: Array) -> None:
    """Write the posterior, whole or not at all. Its chains are the two halves.

    Args:
        simulated: Draws of the observations of `source` from the posterior predictive.
    """
    chains, times = CHAINS, source.readings.times
    by_chain = simulated[:, : simulated.shape[1] // 2 * 2].reshape(
        len(times), 2, -1, simulated.shape[2]
    )
    labels = netcdf_names(source.network.labels, (*chains, "time"))
    sensors = {name: place for place, name in enumerate(labels)}
    parameters = zip(netcdf_names(list(found.draws), chains), found.draws.values(), strict=True)
    groups = {
        "posterior": (chains, dict(parameters)),
        "sample_stats": (chains, {"log_likelihood_estimate": found.log_likelihoods}),
        "observed_data": (
            ("time",),
            {name: source.readings.values[:, n] for name, n in sensors.items()},
        ),
        "posterior_predictive": (
            (*chains, "time"),
            {name: by_chain[..., n].transpose(1, 2, 0) for name, n in sensors.items()},
        ),
    }
    draft = path.with_name(f".{path.name}.part")
    try:
        with netCDF4.Dataset(draft, "w") as file:
            for name, (dimensions, variables) in groups.items():
                _write_group(file.createGroup(name), dimensions, variables, times)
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


def _write_group(
    group: netCDF4.Group, dimensions: tuple[str, ...], variables: dict[str, Array], times: Array
) -> None:
    for name, size in zip(dimensions, next(iter(variables.values())).shape, strict=True):
        labels = times if name == "time" else np.arange(size)
        group.createDimension(name, size)
        group.createVariable(name, labels.dtype, (name,))[:] = labels
    for name, values in variables.items():
        group.createVariable(name, float, dimensions)[:] = values
