"""From a table of readings with their own places to the source of a run."""

from dataclasses import replace
from typing import Any

import numpy as np

from vfp_cli.experiment.moving import Moving
from vfp_cli.models.model import Model
from vfp_cli.observations.build import as_likelihood
from vfp_cli.observations.likelihood import Additive
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, SettingError
from vfp_cli.tables.records import read_records
from vfp_cli.tables.request import Request


def moving_source(record: Any, model: Model, request: Request) -> Moving:
    """There is a cycle at each time of the table. `record` is a `Record`."""
    given, state = record.given, model.geometry.fields
    likelihood = as_likelihood(record.likelihood, model)
    if not isinstance(likelihood, Additive) or given.subject_column is not None:
        raise InputError("readings of fields have no subjects, and Gaussian or robust errors.")
    table = read_records(request, state.fields, record.variance, given.held_out, any_name=False)
    if (stamps := table.stamps) is None:
        raise request.fail("no column gives the time. See observations.time_column.")
    clock = stamps.clock(stamps.values.min(), given.time_unit)
    records = replace(table.records, times=np.asarray(stamps.on(clock)))
    operator, times = state.operator(records), np.unique(records.times)
    if (record.cycles or 0) > len(times):
        raise SettingError("cycles", record.cycles, f"{request.name} has only {len(times)} times.")
    times, outside = times[: record.cycles], np.diff(operator.indptr) == 0
    if outside.any():
        row = table.frame.index[outside][0] + 1
        request.warn(
            f"{outside.sum():,} readings lie on land or off the grid, and are not used. "
            f"The first is reading {row}."
        )
    usable = ~outside & ~np.isnan(records.values) & (records.times <= times[-1])
    if not (usable & ~table.held_out).any():
        raise request.fail("no reading is left to assimilate.")

    def source(chosen: Array, reject: float | None = None) -> Moving:
        rows = np.flatnonzero(usable & chosen)
        return Moving.of(state, records[rows], operator[rows], times, likelihood, reject)

    held_out = source(table.held_out) if (usable & table.held_out).any() else None
    whole = source(~table.held_out, given.reject)
    return replace(whole, clock=clock, held_out=held_out, understood=table.understood)
