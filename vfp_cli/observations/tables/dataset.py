"""An xarray Dataset as a sheet: the variables along its time, at one station and one level."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from vfp_cli.observations.tables import headings
from vfp_cli.observations.tables.choice import matching
from vfp_cli.observations.tables.conventions import counted_dates, valid_values
from vfp_cli.observations.tables.frames import column_of
from vfp_cli.observations.tables.request import Request
from vfp_cli.observations.tables.rows import is_value
from vfp_cli.observations.tables.sheet import Column, Sheet
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import suggest
from vfp_cli.support.names import fold


def sheet_of_dataset(dataset: Any, request: Request) -> Sheet:
    if isinstance(dataset, xr.DataArray):
        dataset = dataset.to_dataset(name=dataset.name or request.sole_name)
    return _Reader(dataset, request).sheet()


class _Reader:
    def __init__(self, dataset: xr.Dataset, request: Request) -> None:
        self.request, self.sizes = request, dataset.sizes
        self.variables: dict[str, Any] = {
            str(name): variable for name, variable in dataset.variables.items()
        }
        self.time = self._time_name()
        self.along = self.variables[self.time].dims[-1]
        self.select = dict(request.select)
        self._places: dict[str, int] = {}
        self._has_stations = False

    def sheet(self) -> Sheet:
        """Make the sheet.

        Variables that the model does not know are not loaded, and stand as empty columns.
        """
        request, along = self.request, self.along
        others = {name: variable for name, variable in self.variables.items() if name != self.time}
        wanted = [
            name
            for name, variable in others.items()
            if headings.is_models(name, request)
            and (along in variable.dims or name not in self.select)
        ]
        request.require_room(self.sizes[along] * (len(wanted) + 1))
        self.rows = self._rows_of_station()
        columns = [self._column(self.time)]
        for name, variable in others.items():
            telling = not wanted or headings.may_tell_series_apart(name)
            if name in wanted or (telling and variable.dims == (along,)):
                columns.append(self._column(name))
            elif along in variable.dims:
                columns.append(Column(name))
        in_rows = any(
            headings.STATIONS.fullmatch(headings.keyword(column.name)) for column in columns
        )
        station = request.station if in_rows and not self._has_stations else None
        request = replace(request, time_column=self.time, station=station, select=self.select)
        return Sheet(request, columns, self.rows + 1)

    def _time_name(self) -> str:
        request, key = self.request, f"{self.request.group}.time_column"
        lines = {name: variable for name, variable in self.variables.items() if variable.dims}
        found = [name for name in lines if fold(name) == fold(request.time_column or "time")]
        if request.time_column is None:
            for name, variable in lines.items():
                if variable.dtype.kind == "M" or " since " in str(variable.attrs.get("units")):
                    found.append(name)
            found += [name for name in lines if headings.is_time(name)]
            found += [name for name in lines if headings.names_a_unit_of_time(name)]
        if not found:
            wanted = str(request.time_column or "time")
            problem = f"no variable at the root is called '{wanted}'. Set {key}."
            raise request.fail(f"{problem} {suggest(wanted, lines)}")
        return found[0]

    def _column(self, name: str) -> Column:
        variable = self._along_time(name)
        values = valid_values(variable)[self.rows]
        if values.dtype.kind not in "fiubOSUTMm":
            raise self.request.fail(f"it holds {values.dtype}, not numbers.", column=name)
        if name == self.time and (stamps := counted_dates(values, variable, self.request, name)):
            return Column(name, stamps=stamps)
        return column_of(name, values)

    def _rows_of_station(self) -> Array:
        """Find a station's rows.

        CF lets stations share one dimension of rows, or pad their own times to one length.
        """
        rows = np.arange(self.sizes[self.along])
        for name, variable in self.variables.items():
            if "instance_dimension" in variable.attrs and variable.dims == (self.along,):
                return rows[
                    variable.values == self._place(variable.attrs["instance_dimension"], name)
                ]
            if variable.attrs.get("sample_dimension") == self.along:
                ends = np.cumsum(variable.values.astype(int))
                return np.split(rows, ends)[self._place(variable.dims[0], name)]
        if self.variables[self.time].ndim > 1:
            return rows[pd.notna(valid_values(self._along_time(self.time)))]
        return rows

    def _along_time(self, name: str) -> Any:
        variable, count = self.variables[name], self.sizes[self.along]
        if self.along not in variable.dims:
            problem = f"its shape is {variable.shape}; it must run along the {count} times."
            raise self.request.fail(problem, column=name)
        others = [dimension for dimension in variable.dims if dimension != self.along]
        return variable.isel({other: self._place(other, name) for other in others})

    def _place(self, dimension: str, name: str) -> int:
        """Return the one entry of this `dimension` at which the variable `name` is read."""
        if dimension not in self._places:
            self._places[dimension] = self._chosen(dimension, name)
        return self._places[dimension]

    def _chosen(self, dimension: str, name: str) -> int:
        """Return the entry that `select` chooses along any dimension, or `station` along one."""
        size, group = self.sizes[dimension], self.request.group
        lists = {
            key: variable
            for key, variable in self.variables.items()
            if variable.dims == (dimension,)
        }
        keys = sorted(lists, key=lambda key: ("cf_role" not in lists[key].attrs, key != dimension))
        wanted, setting = None, f"+{group}.select.{dimension}"
        if named := [key for key in self.select if key in (dimension, *lists)]:
            wanted, setting = self.select.pop(named[0]), f"+{group}.select.{named[0]}"
            keys = named[:1] if named[0] in lists else keys
        elif self._is_of_stations(dimension, name):
            wanted, setting, self._has_stations = self.request.station, f"{group}.station", True
            keys = [key for key in keys if not _is_real(lists[key])]
        labels = [column_of(key, lists[key].values).cells.to_pylist() for key in keys]
        for words in labels if wanted is not None else ():
            if found := matching(wanted, words):
                return found[0]
        numbered = any(is_value(word) for words in labels for word in words)
        if isinstance(wanted, int) and 0 <= wanted < size and not numbered:
            return wanted
        if size == 1 and (wanted is None or not labels):
            return 0
        choices = ", ".join((labels[0] if labels else list(map(str, range(size))))[:10])
        problem = f"it has {size} entries along '{dimension}'. Set {setting} to one of: {choices}."
        raise self.request.fail(problem, column=name)

    def _is_of_stations(self, dimension: str, name: str) -> bool:
        """Tell whether a dimension is of stations.

        A vertical one is so only if `station` can mean no other.
        """
        if self._has_stations:
            return False
        stated = getattr(self.variables.get(dimension), "attrs", {})
        if "positive" in stated or headings.keyword(dimension) in headings.LEVELS:
            return self.request.station is not None and len(self.sizes) == 2
        others = set(self.variables[name].dims) - {self.along, dimension}
        named = any(headings.STATIONS.fullmatch(headings.keyword(other)) for other in others)
        return not named and (self.sizes[dimension] > 1 or not others)


def _is_real(variable: Any) -> bool:
    """Tell whether a variable holds real numbers, such as a latitude, and so no stations' names."""
    return np.dtype(variable.encoding.get("dtype", variable.dtype)).kind == "f"
