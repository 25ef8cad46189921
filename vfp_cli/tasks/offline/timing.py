"""The observations' times and the members', on one axis."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vfp_cli.numerics.grids.field import Field
from vfp_cli.numerics.grids.records import Records
from vfp_cli.observations.tables.conventions import counted_dates
from vfp_cli.observations.tables.frames import column_of
from vfp_cli.observations.tables.records import RecordTable
from vfp_cli.observations.tables.request import Request
from vfp_cli.observations.tables.stamps import Stamps
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, SettingError, log
from vfp_cli.support.names import Names

FAR_DAYS, DAY = 31, 86_400e6


def timed(
    table: RecordTable, fields: Mapping[str, Field], has_window: bool
) -> tuple[Records, dict[str, Array | None]]:
    """Return the records with their times, and the times of each field that has several.

    Dates without a zone count as UTC, as CF says. Within a window, an observation before the
    members' first time or after their last counts as of that.
    """
    times: dict[str, Array | None] = dict.fromkeys(fields)
    stamps = table.stamps
    for name, field in fields.items():
        if field.times is None or field.times.size == 1:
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
    moments, known = (
        stamps.values.astype(float),
        [each for each in times.values() if each is not None],
    )
    if has_window and known:
        moments = moments.clip(min(map(np.min, known)), max(map(np.max, known)))
    if not (known or has_window) and np.ptp(stamps.values) > 0:
        log.warning(
            "the observations are of several times and the members of one. All count as of that."
        )
    return replace(table.records, times=moments), times


def screened_by_time(table: RecordTable, fields: Mapping[str, Field], window: Any) -> Array:
    """Tell which observations lie further than the `window` from the members' times.

    Without a window, none does; but if any is far from those times, that is said.
    """
    dated = [_stamps(field) for field in fields.values() if field.times is not None]
    stamps, outside = table.stamps, np.zeros(len(table.records), bool)
    alike = [
        each.values for each in dated if stamps is not None and each.calendar == stamps.calendar
    ]
    if stamps is None or not alike:
        if window is not None:
            problem = "this needs the times of the members and of the observations, of one kind."
            raise SettingError("observations.window", window, problem)
        return outside
    first, last = min(map(np.min, alike)), max(map(np.max, alike))
    gaps = np.maximum(first - stamps.values, stamps.values - last)
    if window is not None:
        return gaps > _length(window, bool(stamps.calendar))
    if stamps.calendar and first == last and (far := gaps > FAR_DAYS * DAY).any():
        log.warning(
            f"{far.sum():,} observations lie up to {gaps.max() / DAY:,.0f} days from the members' "
            "time, and count as of that. To leave them out, set observations.window."
        )
    return outside


def _length(window: Any, of_dates: bool) -> float:
    """Return the window in the stamps' units."""
    try:
        if of_dates == isinstance(window, int | float):
            raise ValueError(window)
        length = pd.Timedelta(window) / pd.Timedelta(microseconds=1) if of_dates else window
    except (TypeError, ValueError):
        length = np.nan
    if not length >= 0:
        wanted = "a span with its unit, as in 3h or 2D" if of_dates else "a number, like the times"
        raise SettingError("observations.window", window, f"use {wanted}.")
    return float(length)


def _stamps(field: Field) -> Stamps:
    values, name = np.atleast_1d(field.times.values), str(field.time or "time")
    counted = counted_dates(values, field.times, Request(Path("the members"), Names(())), name)
    return counted or column_of(name, values).stamps or Stamps(values)
