"""The parts of the CF conventions that xarray leaves out, or gets only nearly right."""

import re
from collections.abc import Mapping
from typing import Any

import cftime
import numpy as np

from vfp_cli.observations.tables.markers import is_marker
from vfp_cli.observations.tables.request import Request
from vfp_cli.observations.tables.stamps import NO_TIME, SINCE_EPOCH, Stamps, calendar_of
from vfp_cli.support.arrays import Array
from vfp_cli.support.clock import STANDARD

_HUGE = 9.969209968386869e36
_UNWRITTEN = {"i2": -32767, "u2": 65535, "i4": 1 - 2**31, "u4": 2**32 - 1, "f4": _HUGE, "f8": _HUGE}
"""What NetCDF holds where nothing was written, for each type."""
_FINER = {"nanosecond": ("microseconds", 1e-3), "week": ("days", 7.0)}
"""Units that cftime lacks, each in one that it has."""


def has_unpacked_range(stated: Mapping[str, Any], stored: np.dtype) -> bool:
    """Tell whether the valid range is that of the values, as real limits on packed integers are."""
    limits = [stated[key] for key in ("valid_min", "valid_max", "valid_range") if key in stated]
    is_packed = bool(stated.keys() & {"scale_factor", "add_offset"}) and stored.kind != "f"
    return is_packed and any(np.asarray(limit).dtype.kind == "f" for limit in limits)


def valid_values(variable: Any) -> Array:
    """Return the values, with NaN outside the valid range and for a marker in another precision."""
    values, stated = np.asarray(variable.values), variable.attrs | variable.encoding
    if values.dtype.kind not in "fiu":
        return values
    stored, packed = np.dtype(stated.get("dtype", values.dtype)), values
    if variable.encoding.keys() & {"scale_factor", "add_offset"}:
        packed = (values - stated.get("add_offset", 0)) / stated.get("scale_factor", 1)
        packed = packed if stored.kind == "f" else np.rint(packed)
    unwritten = None if "_Unsigned" in stated else _UNWRITTEN.get(stored.str[1:])
    markers = [stated.get("_FillValue", unwritten), *np.ravel(stated.get("missing_value", []))]
    absent = is_marker(packed, [marker for marker in markers if marker is not None], stored)
    if "dtype" in variable.encoding:  # arithmetic drops the encoding, and outdates the range
        ends = stated.get("valid_min", -np.inf), stated.get("valid_max", np.inf)
        limits = np.array(stated.get("valid_range", ends), float)
        low, high = limits.astype(stored) if stored.kind == "f" else limits
        if has_unpacked_range(stated, stored):
            step = abs(stated.get("scale_factor", 1))
            packed, low, high = values, low - step, high + step
        absent |= (packed < low) | (packed > high)
    return np.where(absent, np.nan, values) if absent.any() else values


def counted_dates(values: Array, variable: Any, request: Request, name: str) -> Stamps | None:
    """Return the dates of a variable whose units are such as 'hours since 2024-02-28'."""
    given = str(variable.attrs.get("units", ""))
    since = re.fullmatch(r"\s*(\w+) since (.+)", given, re.IGNORECASE)
    if since is None or values.dtype.kind not in "fiu" or not (known := np.isfinite(values)).any():
        return None
    values = values.astype(float if values.dtype.kind == "f" else np.int64)
    calendar, earliest = str(variable.attrs.get("calendar", STANDARD)).lower(), values[known].min()
    unit, factor = _FINER.get(since[1].lower().removesuffix("s"), (since[1], 1.0))
    units = f"{unit} since {since[2]}"
    try:  # every unit has one length in its calendar, so two dates settle them all
        first = cftime.num2date(earliest * factor, units, calendar)
        step = cftime.num2date(1, units, calendar) - cftime.num2date(0, units, calendar)
        start = int(cftime.date2num(first, SINCE_EPOCH, calendar))
    except (ValueError, OverflowError, TypeError) as error:
        problem = f"the units '{given}' are ambiguous or unknown: {error}."
        raise request.fail(problem, column=name) from None
    with np.errstate(over="ignore"):
        offsets = np.where(known, values - earliest, 0) * (factor * step.total_seconds() * 1e6)
    if not abs(start) + offsets.max() < 2e17:  # about 6000 years from 1970
        raise request.fail(f"the time {values[offsets.argmax()]:g} is too far off.", column=name)
    ticks = np.where(known, start + np.rint(offsets).astype(np.int64), NO_TIME)
    return Stamps(ticks, calendar_of(first))
