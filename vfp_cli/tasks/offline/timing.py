"""The observations' times and the members', on one axis."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from vfp_cli.numerics.grids.field import Field
from vfp_cli.numerics.grids.records import Records
from vfp_cli.observations.tables.conventions import counted_dates
from vfp_cli.observations.tables.frames import column_of
from vfp_cli.observations.tables.records import RecordTable
from vfp_cli.observations.tables.request import Request
from vfp_cli.observations.tables.stamps import Stamps
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, log
from vfp_cli.support.names import Names


def timed(
    table: RecordTable, fields: Mapping[str, Field]
) -> tuple[Records, dict[str, Array | None]]:
    """Return the records with their times, and the times of each field that has several.

    Dates without a zone count as UTC, as CF says.
    """
    times: dict[str, Array | None] = dict.fromkeys(fields)
    stamps = table.stamps
    for name, field in fields.items():
        if field.count == len(field.levels):
            continue
        field_stamps = _stamps(field)
        if (table.records.names == name).any():
            if stamps is None or bool(stamps.calendar) != bool(field_stamps.calendar):
                kind = "a date" if field_stamps.calendar else "a number"
                raise InputError(
                    f"the members hold several times of '{name}', so each observation needs "
                    f"its 'time', as {kind}."
                )
            if stamps.calendar != field_stamps.calendar:
                raise InputError(
                    f"the members' calendar is '{field_stamps.calendar}', and the observations' is "
                    "not."
                )
        times[name] = field_stamps.values.astype(float)
    if stamps is None:
        return table.records, times
    if all(time is None for time in times.values()) and np.ptp(stamps.values) > 0:
        log.warning(
            "the observations are of several times and the members of one. All count as of that."
        )
    return replace(table.records, times=stamps.values.astype(float)), times


def _stamps(field: Field) -> Stamps:
    values, name = field.times.values, str(field.time)
    counted = counted_dates(values, field.times, Request(Path("the members"), Names(())), name)
    return counted or column_of(name, values).stamps or Stamps(values)
