"""A whole record of readings, from the arguments of `assimilate` or `infer`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vfp_cli.api.arguments import as_inputs, as_readings
from vfp_cli.dynamics.inputs import Holds, Inputs, Series
from vfp_cli.experiment.sources import Measured
from vfp_cli.models.base import Model
from vfp_cli.observations.network import Network
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, log
from vfp_cli.support.settings import check


def as_sources(
    model: Model,
    network: Network,
    times: ArrayLike,
    values: ArrayLike,
    *,
    deviation: ArrayLike | None,
    has_variance: bool,
    inputs: Mapping[str, ArrayLike] | None,
    holds: Holds,
    start: float | None,
    subjects: ArrayLike | None = None,
) -> list[Measured]:
    """One for each subject, with its rows in order of time."""
    check("holds", holds, Holds)
    check("start", start, float | None)
    stamps = _times(times)
    readings = as_readings(network, stamps, values, deviation, has_variance)
    columns = as_inputs(model, inputs, len(stamps))
    labels = np.zeros(len(stamps)) if subjects is None else np.asarray(subjects)
    if labels.shape != stamps.shape:
        raise InputError(f"subjects must be {len(stamps)} labels, one for each row of values.")
    each = [np.flatnonzero(labels == one) for one in dict.fromkeys(labels.tolist())]
    if any((np.diff(stamps[rows]) < 0).any() for rows in each):
        log.warning("the rows are not in order of time, and were sorted. So is the result.")
    each = [rows[np.argsort(stamps[rows], kind="stable")] for rows in each]
    return [
        Measured(network, readings.rows(rows), _inputs(columns, stamps, rows, holds), start=start)
        for rows in each
    ]


def _times(times: Any) -> Array:
    try:
        stamps = np.array(times, float)
    except (TypeError, ValueError):
        stamps = np.array(np.nan)
    if stamps.ndim != 1 or not stamps.size or not np.isfinite(stamps).all():
        raise InputError("times must be a list of finite numbers, one for each row of values.")
    return stamps


def _inputs(columns: Mapping[str, Array], times: Array, rows: Array, holds: Holds) -> Inputs:
    def place(row: int) -> str:
        return f"row {rows[row]}"

    series = {name: Series(times[rows], column[rows], place) for name, column in columns.items()}
    return Inputs(series, holds, beside_readings=True)
