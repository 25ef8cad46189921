"""Read HDF5 and NetCDF-4: a time variable, and a 1-D variable for each observed quantity."""

import re
from datetime import timedelta
from typing import Any

import h5py
import numpy as np

from vfp_cli.arrays import Array
from vfp_cli.errors import suggest
from vfp_cli.tables.dates import read_date
from vfp_cli.tables.request import Request, Table
from vfp_cli.tables.times import TIME_NAMES, TimeColumn

NETCDF_FILL = 9.9692099683868690e36
MOST_VALUES = 250_000_000
_SECONDS = {
    "week": 604800,
    "day": 86400,
    "hour": 3600,
    "minute": 60,
    "second": 1,
    "millisecond": 1e-3,
    "microsecond": 1e-6,
    "nanosecond": 1e-9,
}


def read_hdf(request: Request) -> Table:
    with h5py.File(request.path, "r", locking=False) as file:
        variables = {
            name: item
            for name, item in file.items()
            if isinstance(item, h5py.Dataset)
            and item.shape
            and not _text(item.attrs.get("NAME", "")).startswith("This is a netCDF dimension")
        }
        header = list(variables)
        place = _time_position(request, header)
        time = variables[header[place]]
        chosen = request.choose(header, place)
        labels = [header[place] for place in chosen]
        if len(time) * (len(labels) + 1) > MOST_VALUES:
            raise request.fail(f"more than the limit of {MOST_VALUES:,} values. Split the file.")
        for name in (header[place], *labels):
            if variables[name].shape != (len(time),):
                problem = f"its shape is {variables[name].shape}; it must be ({len(time)},)."
                raise request.fail(problem, column=name)
        times, origin = _times(request, header[place], time)
        values = np.column_stack([_numbers(request, name, variables[name]) for name in labels])
    return Table(times, values, labels, list(chosen.values()), origin)


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _time_position(request: Request, header: list[str]) -> int:
    if request.time_column is not None:
        return request.position("observations.time_column", request.time_column, header, "")
    for name in TIME_NAMES:
        if found := [place for place, own in enumerate(header) if own.strip().casefold() == name]:
            return found[0]
    raise request.fail(
        f"no variable at the root is called 'time'. Set observations.time_column. "
        f"{suggest('time', header)}"
    )


def _numbers(request: Request, name: str, dataset: Any) -> Array:
    """With the CF conventions for missing and packed values."""
    if dataset.dtype.kind not in "fiu":
        raise request.fail(f"it holds {dataset.dtype}, not numbers.", column=name)
    stored, attributes = dataset[()], dataset.attrs
    values = stored.astype(float)
    for key in ("_FillValue", "missing_value"):
        values[np.isin(stored, np.asarray(attributes.get(key, []), stored.dtype))] = np.nan
    values[values == NETCDF_FILL] = np.nan
    if np.isinf(values).any():
        raise request.fail("the value is infinite.", f"row {np.isinf(values).argmax() + 1}", name)
    return values * attributes.get("scale_factor", 1.0) + attributes.get("add_offset", 0.0)


def _times(request: Request, name: str, dataset: Any) -> tuple[Array, str]:
    if h5py.check_string_dtype(dataset.dtype):
        column, cells = TimeColumn(request, name), [_text(cell).strip() for cell in dataset[()]]
        for row, cell in enumerate(cells, 1):
            column.see(row, cell)
        column.settle()
        return np.array([column.read(*entry, ".") for entry in enumerate(cells, 1)]), column.origin
    times = _numbers(request, name, dataset)
    if np.isnan(times).any():
        raise request.fail("the time is missing.", f"row {np.isnan(times).argmax() + 1}", name)
    for row in np.flatnonzero(np.diff(times) <= 0)[:1]:
        request.require_order(times[row], times[row + 1], f"row {row + 2}", name)
    units = _text(dataset.attrs.get("units", ""))
    since = re.fullmatch(r"\s*(\w+?)s? since (.+)", units, re.IGNORECASE)
    if not since or not len(times):
        return times, ""
    seconds = _SECONDS.get(since[1].lower())
    if seconds is None:
        problem = f"the units '{units}' are ambiguous. Use days, hours, minutes or seconds."
        raise request.fail(problem, column=name)
    epoch = read_date(since[2].strip(), "ymd")
    origin = str(epoch + timedelta(seconds=times[0] * seconds)) if epoch else "the first row"
    return (times - times[0]) * seconds / 86400, origin
