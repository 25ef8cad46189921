"""Read NetCDF, classic or 4, and plain HDF5. The library netCDF4 applies the CF conventions."""

import math
import re
from dataclasses import replace
from typing import Any

import cftime
import netCDF4
import numpy as np

from vfp_cli.support.arrays import Array
from vfp_cli.support.clock import STANDARD
from vfp_cli.support.errors import suggest
from vfp_cli.support.names import fold
from vfp_cli.tables.apart import read_apart
from vfp_cli.tables.assemble import MOST_VALUES
from vfp_cli.tables.cells import Cells
from vfp_cli.tables.headings import is_models, is_time
from vfp_cli.tables.request import Request
from vfp_cli.tables.sheet import Column, Sheet
from vfp_cli.tables.stamps import SINCE_EPOCH

_STANDARD = ("standard", "gregorian", "proleptic_gregorian")
_FINER = {"nanosecond": ("microseconds", 1e-3), "week": ("days", 7.0)}
"""Units that cftime lacks, each in one that it has."""


def read_netcdf(request: Request) -> Sheet:
    return read_apart(lambda: _read(request), request, request.path.stat().st_size)


def _read(request: Request) -> Sheet:
    try:
        with netCDF4.Dataset(request.path) as file:
            if file.data_model.startswith("NETCDF3"):  # what is cut off would be read as zeros
                sizes = (
                    math.prod(one.shape) * one.dtype.itemsize for one in file.variables.values()
                )
                if sum(sizes) > request.path.stat().st_size:
                    raise request.fail("this file is cut off: it is shorter than its header says.")
            return _Reader(file, request).sheet()
    except (RuntimeError, UnicodeError, AttributeError, LookupError) as error:
        raise request.fail(f"this NetCDF or HDF5 file is damaged: {error}.") from None


class _Reader:
    def __init__(self, file: Any, request: Request) -> None:
        self.request, self.variables = request, file.variables
        self.time = self._time_variable()
        self.along = (_dimensions(self.time) or self.time.dimensions)[-1]
        self.count = len(file.dimensions[self.along])

    def sheet(self) -> Sheet:
        """Variables that the model does not know are not loaded, and stand as empty columns."""
        request = self.request
        others = [one for one in self.variables.values() if one is not self.time]
        wanted = [one.name for one in others if is_models(one.name, request)]
        if self.count * (len(wanted) + 1) > MOST_VALUES:
            raise request.fail(f"more than the limit of {MOST_VALUES:,} values. Split the file.")
        self.rows = self._rows_of_station()
        columns = [self._times()]
        for one in others:
            if one.name in wanted or (not wanted and one.dimensions == (self.along,)):
                columns.append(self._column(one))
            elif self.along in one.dimensions:
                columns.append(Column(one.name))
        request = replace(request, time_column=self.time.name)
        return Sheet(request, columns, self.rows + 1)

    def _time_variable(self) -> Any:
        request, key = self.request, f"{self.request.group}.time_column"
        lines = {name: one for name, one in self.variables.items() if one.dimensions}
        if request.time_column is not None:
            found = [one for name, one in lines.items() if fold(name) == fold(request.time_column)]
        else:
            found = [one for name, one in lines.items() if fold(name) == "time"]
            found += [one for one in lines.values() if " since " in str(getattr(one, "units", ""))]
            found += [one for name, one in lines.items() if is_time(name)]
        if not found:
            wanted = str(request.time_column or "time")
            problem = f"no variable at the root is called '{wanted}'. Set {key}."
            raise request.fail(f"{problem} {suggest(wanted, lines)}")
        return found[0]

    def _column(self, variable: Any) -> Column:
        values = self._values(variable)
        if values.dtype.kind in "fiub":
            return Column(variable.name, numbers=np.ma.filled(values.astype(float), np.nan))
        if values.dtype.kind not in "OSU":
            raise self.request.fail(f"it holds {values.dtype}, not numbers.", column=variable.name)
        return Column(variable.name, Cells.of(_words(values)))

    def _rows_of_station(self) -> Array:
        """CF lets stations share one dimension of rows, or pad their own times to one length."""
        rows = np.arange(self.count)
        for one in self.variables.values():
            if hasattr(one, "instance_dimension") and one.dimensions == (self.along,):
                size = len(one.group().dimensions[one.instance_dimension])
                return rows[one[:] == self._station(one.instance_dimension, size, one.name)]
            if getattr(one, "sample_dimension", None) == self.along:
                station = self._station(one.dimensions[0], len(one), one.name)
                return np.split(rows, np.cumsum(one[:]))[station]
        if len(_dimensions(self.time)) > 1:
            return rows[~np.ma.getmaskarray(np.ma.masked_invalid(self._along_time(self.time)))]
        return rows

    def _values(self, variable: Any) -> Array:
        return self._along_time(variable)[self.rows]

    def _along_time(self, variable: Any) -> Array:
        """At the one station."""
        dimensions = _dimensions(variable)
        if self.along not in dimensions:
            problem = f"its shape is {variable.shape}; it must run along the {self.count} times."
            raise self.request.fail(problem, column=variable.name)
        index = [
            slice(None) if name == self.along else self._station(name, size, variable.name)
            for name, size in zip(dimensions, variable.shape, strict=False)
        ]
        return _joined(variable[tuple(index)])

    def _station(self, dimension: str, size: int, column: str) -> int:
        wanted, key = self.request.station, f"{self.request.group}.station"
        if size == 1 and wanted is None:
            return 0
        lists = [one for one in self.variables.values() if _dimensions(one) == (dimension,)]
        lists.sort(key=lambda one: (not hasattr(one, "cf_role"), one.name != dimension))
        labels = [_words(_joined(one[:])) for one in lists if np.dtype(one.dtype).kind != "f"]
        for own in labels:
            if wanted is not None and fold(wanted) in map(fold, own):
                return list(map(fold, own)).index(fold(wanted))
        numbered = any(word.isdecimal() for own in labels for word in own)
        if isinstance(wanted, int) and 0 <= wanted < size and not numbered:
            return wanted
        if size == 1 and not labels:
            return 0  # a depth or a height, beside the station
        choices = ", ".join((labels[0] if labels else [str(n) for n in range(size)])[:10])
        problem = f"it has {size} entries along '{dimension}'. Set {key} to one of: {choices}."
        raise self.request.fail(problem, column=column)

    def _times(self) -> Column:
        name, units = self.time.name, str(getattr(self.time, "units", ""))
        since = re.fullmatch(r"\s*(\w+?)s? since (.+)", units, re.IGNORECASE)
        if since is None or not len(self.rows):
            return self._column(self.time)
        values = self._values(self.time)
        if (absent := np.ma.getmaskarray(np.ma.masked_invalid(values))).any():
            raise self.request.fail("the time is missing.", self._place(absent.argmax()), name)
        calendar = str(getattr(self.time, "calendar", STANDARD)).lower()
        unit, factor = _FINER.get(since[1].lower(), (f"{since[1]}s", 1.0))
        units, earliest = f"{unit} since {since[2]}", values.min()
        try:  # every unit has one length in its calendar, so two dates settle them all
            first = cftime.num2date(earliest * factor, units, calendar)
            step = cftime.num2date(1, units, calendar) - cftime.num2date(0, units, calendar)
            start = cftime.date2num(first, SINCE_EPOCH, calendar)
        except (ValueError, OverflowError, TypeError) as error:
            problem = f"the units '{self.time.units}' are ambiguous or unknown: {error}."
            raise self.request.fail(problem, column=name) from None
        with np.errstate(over="ignore"):
            offsets = np.asarray(values - earliest, float) * (factor * step.total_seconds() * 1e6)
        if not abs(start) + offsets.max() < 2e17:  # about 6000 years from 1970
            raise self.request.fail("the time is too far off.", self._place(offsets.argmax()), name)
        calendar = STANDARD if calendar in _STANDARD and first.year > 1582 else first.calendar
        ticks = int(start) + np.rint(offsets).astype(np.int64)
        return Column(name, numbers=ticks, calendar=calendar)

    def _place(self, row: Any) -> str:
        return f"row {self.rows[row] + 1}"


def _dimensions(variable: Any) -> tuple[str, ...]:
    """Without the last one of classic NetCDF's text, which counts its letters."""
    return variable.dimensions[:-1] if variable.dtype == "S1" else variable.dimensions


def _joined(values: Any) -> Array:
    letters = getattr(values, "dtype", None) == "S1"
    return netCDF4.chartostring(np.ma.filled(values, b"")) if letters else np.ma.asarray(values)


def _words(values: Array) -> list[str]:
    cells = values.tolist()
    return [(c.decode(errors="replace") if isinstance(c, bytes) else str(c)).strip() for c in cells]
