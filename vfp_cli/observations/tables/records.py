"""A table of observations that each have their own place, or a gridded file of them with gaps."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vfp_cli.numerics.grids.axes import role_of
from vfp_cli.numerics.grids.field import Field
from vfp_cli.numerics.grids.finding import Placing
from vfp_cli.numerics.grids.records import Records, radius_unit
from vfp_cli.numerics.grids.units import conversion
from vfp_cli.observations.tables import headings
from vfp_cli.observations.tables.levels import Levels, kind_of
from vfp_cli.observations.tables.markers import is_marker, suspects
from vfp_cli.observations.tables.numbers import NumberReader, holds_numbers
from vfp_cli.observations.tables.read import is_netcdf, read_sheet
from vfp_cli.observations.tables.request import Request
from vfp_cli.observations.tables.sheet import Column, Sheet
from vfp_cli.observations.tables.stamps import Stamps
from vfp_cli.observations.tables.stated import Stated
from vfp_cli.observations.tables.time_columns import find_time
from vfp_cli.observations.tables.times import read_stamps
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, SettingError, caught_warnings
from vfp_cli.support.names import Names, fold

_WORDS = {
    "variable": headings.NAMES,
    "value": headings.VALUES,
    "deviation": ("deviation", "std", "sd", "sigma", "error"),
    "held_out": ("heldout",),
    "units": ("unit", "units"),
}
_YES, _NO = ("1", "true", "yes", "t", "y"), ("0", "false", "no", "f", "n", "", "na", "nan")


@dataclass(frozen=True)
class RecordTable:
    """A table of observations with places.

    `frame` has a row for each of the `records`, as it came. Their times are the `stamps`.
    """

    frame: pd.DataFrame
    records: Records
    stamps: Stamps | None
    held_out: Array
    understood: str
    unselected: pd.DataFrame
    """The rows that `select` leaves out. Its index and the frame's give the order of them all."""


def sheet_of_records(request: Request, fields: Mapping[str, Field]) -> tuple[Sheet, Stated]:
    """Read one file or frame, and what its attributes state of its columns."""
    grid = next(iter(fields.values())).grid
    known = [*fields, *grid.names, "lon", "lat", "deviation"]
    asked, source = replace(request, offered=Names(list(dict.fromkeys(known)))), request.source
    stated = Stated()
    if hasattr(source, "dims") or (isinstance(source, Path) and is_netcdf(source)):
        from vfp_cli.observations.tables.gridded import frame_of_points

        frame, stated = frame_of_points(asked)
        asked = replace(asked, source=frame, label=request.name)
    sheet = read_sheet(asked)
    return replace(sheet, request=replace(asked, offered=Names(list(fields)))), stated


class RecordReader:
    """Reads the rows of one sheet as observations of the `fields`."""

    def __init__(self, sheet: Sheet, stated: Stated, fields: Mapping[str, Field]) -> None:
        self.sheet, self.request, self.fields, self.stated = sheet, sheet.request, fields, stated
        self.grid, self.offered = next(iter(fields.values())).grid, Names(list(fields))
        self.renamed = {fold(name): target for name, target in self.request.columns.items()}
        self._sources: dict[str, Column] = {}
        """The column that holds the values of each name."""
        self.numbers = NumberReader(
            sheet, {column: [] for column in sheet.columns if holds_numbers(column)}
        )

    def placing(self) -> Placing:
        """Tell how the observations give their places."""
        column = self._vertical()
        vertical = "" if column is None else kind_of(self._plain_name(column), self._units(column))
        is_flat = all(self._axes())
        return Placing(not is_flat and self._column("longitude") is not None, vertical)

    def table(
        self, variance: Any, held_out: Sequence[Any], any_name: bool, reads_levels: bool
    ) -> tuple[RecordTable, set[str]]:
        """Return the observations, and those of the `held_out` names that occur in them."""
        rows, names, values = self._readings(any_name)
        places = np.column_stack(
            [self._place(name, turn) for turn, name in enumerate(self.grid.names)]
        )
        stamps, unknown = self._stamps(), np.full(len(rows), np.nan)
        records = Records(names, values, unknown, places[rows], unknown, unknown)
        if reads_levels:
            records = self._with_levels(records, rows)
        factors, offsets = self._conversions(rows, names)
        deviations = self._deviations(variance, rows, names, ~np.isnan(values), factors)
        records = replace(records, values=factors * values + offsets, deviations=deviations)
        if stamps is not None:
            stamps = replace(stamps, values=stamps.values[rows])
        frame = self._frame(rows).assign(variable=names, value=records.values, deviation=deviations)
        if (column := self._column("units")) is not None:
            wanted = frame["variable"].map({name: each.units for name, each in self.fields.items()})
            frame[column.name] = frame[column.name].where((factors == 1) & (offsets == 0), wanted)
        held, found = self._held_out(held_out, rows, names)
        return RecordTable(frame, records, stamps, held, "", frame[:0]), found

    def as_they_came(self) -> pd.DataFrame:
        """Return a row for each observation, of which nothing more is asked than its name."""
        try:
            with caught_warnings():
                rows, names, values = self._readings(any_name=True)
            return self._frame(rows).assign(variable=names, value=values)
        except InputError:
            return self._frame(np.arange(len(self.sheet.lines)))

    def _frame(self, rows: Array) -> pd.DataFrame:
        """Return these rows, with their lines in the file as the index."""
        frame = pd.DataFrame(
            {n: self._as_came(column) for n, column in enumerate(self.sheet.columns)}
        )
        return frame.set_axis(self.sheet.header, axis=1).set_axis(self.sheet.lines).iloc[rows]

    def _plain_name(self, column: Column) -> str:
        return self.renamed.get(fold(column.name)) or headings.without_unit(column.name)

    def _units(self, column: Column) -> str:
        return self.stated.units.get(column.name) or headings.unit_of(column.name)

    def _conversions(self, rows: Array, names: Array) -> tuple[Array, Array]:
        """Return each value's factor and offset to its field's units, where both state theirs."""
        factors, offsets = np.ones(len(rows)), np.zeros(len(rows))
        listed = self._column("units")
        for name in set(names.tolist()) & set(self.fields):
            labels, codes = [self._units(self._sources[name])], np.zeros(len(rows), int)
            if listed is not None:
                labels, codes = listed.factorised[0], listed.factorised[1][rows]
            for code in np.unique(codes[names == name]).tolist():
                given, wanted = labels[code], self.fields[name].units
                try:
                    found = conversion(given, wanted)
                except ValueError as error:
                    raise self.sheet.fail(f"the units of '{name}' do not match: {error}.") from None
                chosen = (names == name) & (codes == code)
                factors[chosen], offsets[chosen] = found or (1, 0)
        return factors, offsets

    def _role(self, column: Column) -> str:
        name = self.renamed.get(fold(column.name), column.name)
        if name is not None and self.offered.find(bare := headings.without_unit(name)) is not None:
            return name if self.offered.find(name) is not None else bare
        if name is None:
            return ""
        word = headings.keyword(name)
        known_role = next((role for role, words in _WORDS.items() if word in words), "")
        stated = [role for role, named in self.stated.roles.items() if named == column.name]
        return next(iter(stated), "") or known_role or role_of(word) or word

    def _column(self, role: str, named: Any = None) -> Column | None:
        if isinstance(named, str):
            return self.sheet.columns[self.sheet.position(f"{self.request.group}.{role}", named)]
        found = [column for column in self.sheet.columns if self._role(column) == role]
        exact = [
            column
            for column in found
            if fold(column.name) == role
            or fold(column.name) in self.renamed
            or column.name == self.stated.roles.get(role)
        ]
        if len(found := exact or found) > 1:
            problem = f"it is ambiguous beside '{found[0].name}'. Leave one out with "
            raise self.sheet.fail(
                f"{problem}'{self.request.group}.columns.NAME=null'.", None, found[1].name
            )
        return found[0] if found else None

    def _read(self, column: Column) -> Array:
        values, sides = self.numbers.read(column)
        self.sheet.require(column, sides == 0, "an observation of a field cannot be a limit.")
        stored = values.dtype if column.numbers is None else column.numbers.dtype
        return np.where(
            is_marker(values, self.request.markers(column.name), stored), np.nan, values
        )

    def _readings(self, any_name: bool) -> tuple[Array, Array, Array]:
        """Return the row, the name and the value of each.

        A wide table has a column for each field.
        """
        request, count = self.request, len(self.sheet.lines)
        updated = [name for name, field in self.fields.items() if field.is_updated]
        named = self._column("variable", request.name_column)
        given = self._column("value", request.value_column)
        if given is not None and (named is not None or len(updated) == 1):
            labels, codes = named.factorised if named else (updated, np.zeros(count, int))
            label_names = [
                self._name(label, named, codes == n, any_name) for n, label in enumerate(labels)
            ]
            rows, names, values = np.arange(count), np.array(label_names)[codes], self._read(given)
            self._sources = dict.fromkeys(label_names, given)
        else:
            wide = [
                column
                for column in self.sheet.columns
                if self.offered.find(self._role(column)) is not None
            ]
            placing = [self._vertical(), *self._axes()]
            wide = [column for column in wide if not any(column is other for other in placing)]
            if not wide:
                raise self.sheet.fail(
                    "it needs the columns 'variable' and 'value', or one named after a field. "
                    f"The fields are: {', '.join(self.fields)}. See {request.group}.columns."
                )
            values = np.concatenate([self._read(column) for column in wide])
            names = np.repeat([self._name(self._role(column)) for column in wide], count)
            self._sources = {self._name(self._role(column)): column for column in wide}
            read = ~np.isnan(values)
            rows, names, values = (
                np.tile(np.arange(count), len(wide))[read],
                names[read],
                values[read],
            )
        for name in np.unique(names).tolist():
            own_rows = names == name
            values[own_rows & is_marker(values, request.markers(name), values.dtype)] = np.nan
            for value in suspects(values[own_rows]):
                request.warn(
                    f"{value:g} is read as a measurement of '{name}'. See {request.group}.missing."
                )
        return rows, names, values

    def _name(
        self, label: str, column: Column | None = None, rows: Any = None, free: bool = False
    ) -> str:
        label = self.renamed.get(fold(label)) or label
        if (index := self.offered.find(label)) is not None:
            return self.offered.name(index)
        if not free and column is not None:
            problem = f"'{label:.40}' is no field of the members. {self.offered.advice(label)}"
            self.sheet.require(column, ~rows, problem)
        return label

    def _axes(self) -> Iterator[Column | None]:
        return (self._axis(name, turn) for turn, name in enumerate(self.grid.names))

    def _axis(self, name: str, turn: int) -> Column | None:
        """Find a coordinate's column: by its own name, by its role, or on a plane as x or y."""
        if (place := self.sheet.find(name)) is not None:
            return self.sheet.columns[place]
        if self.grid.space.sphere:
            return self._column(("longitude", "latitude")[turn])
        is_pair = len(self.grid.names) == 2 and not set(self.grid.names) & set(self.grid.dimensions)
        return self._column(headings.keyword(name)) or (
            self._column("xy"[turn]) if is_pair else None
        )

    def _place(self, name: str, turn: int) -> Array:
        role = ("longitude", "latitude")[turn] if self.grid.space.sphere else headings.keyword(name)
        if (column := self._axis(name, turn)) is None:
            raise self.sheet.fail(f"no column gives the {role}. See {self.request.group}.columns.")
        values = self._read(column)
        if role == "latitude":
            self.sheet.require(column, ~(np.abs(values) > 90), "this latitude is past 90.")
        if role == "longitude":
            self.sheet.require(column, ~(np.abs(values) > 720), "this is no longitude in degrees.")
        return values

    def _vertical(self) -> Column | None:
        places = [
            self.sheet.find(field.vertical) for field in self.fields.values() if field.vertical
        ]
        found = [self.sheet.columns[place] for place in places if place is not None]
        has_levels = any(field.column.source for field in self.fields.values())
        return found[0] if found else self._column("vertical") if has_levels else None

    def _with_levels(self, records: Records, rows: Array) -> Records:
        """Add the levels. By default, an observation of a single level lies at that."""
        column, levels, unit = (
            self._vertical(),
            records.levels.copy(),
            radius_unit(self.fields.values()),
        )
        if column is not None:
            given = Levels(self._read(column)[rows], self._plain_name(column), self._units(column))
            try:
                levels, unit = given.as_those_of(self.fields, records)
            except ValueError as error:
                raise self.sheet.fail(str(error), None, column.name) from None
        for name, field in self.fields.items():
            lacking = (records.names == name) & np.isnan(levels)
            if len(field.levels) > 1 and lacking.any() and column is None:
                word = (
                    field.column.kind
                    if field.column.kind in ("depth", "pressure")
                    else field.vertical
                )
                problem = f"'{name}' has levels, so this observation needs its '{word}'."
                raise self.sheet.fail(problem, int(rows[lacking.argmax()]))
            levels[lacking] = field.levels[0] if len(field.levels) == 1 else np.nan
        return replace(records, levels=levels, level_unit=unit)

    def _stamps(self) -> Stamps | None:
        request = self.request
        if request.time_column is None and "time" in self.stated.roles:
            sheet = replace(
                self.sheet,
                columns=[self.sheet.columns[self.sheet.header.index(self.stated.roles["time"])]],
            )
            return read_stamps(sheet, {"time": 0}, self.numbers)
        columns = [
            column for column in self.sheet.columns if self.offered.find(self._role(column)) is None
        ]
        timed = [
            column
            for column in columns
            if headings.speaks_of_time(column.name) or self._role(column) == "time"
        ]
        if request.time_column is None and not (
            timed := [column for column in timed if self._role(column)]
        ):
            return None
        sheet = replace(
            self.sheet,
            columns=columns
            if request.time_column is not None
            else timed
            + [
                column
                for column in columns
                if headings.keyword(column.name) in headings.ZONES and column not in timed
            ],
        )
        return read_stamps(sheet, find_time(sheet), self.numbers)

    def _deviations(
        self, variance: Any, rows: Array, names: Array, read: Array, factors: Array
    ) -> Array:
        """Return each observation's deviation, or else that from its variable's `variance`.

        Both are given in the table's units, which the `factors` convert.
        """
        column = self._column("deviation", self.request.deviation)
        deviations = np.full(len(rows), np.nan) if column is None else self._read(column)[rows]
        for name in np.unique(names[np.isnan(deviations)]).tolist() if variance is not None else ():
            given = variance.get(name, np.nan) if isinstance(variance, Mapping) else variance
            if np.ndim(given) or given < 0:
                raise SettingError(
                    "observations.variance", variance, "use a number for each field."
                )
            deviations[np.isnan(deviations) & (names == name)] = np.sqrt(given)
        if (bad := read & ~(deviations > 0)).any():
            problem = (
                "this observation needs an error above 0: a 'deviation', or observations.variance."
            )
            raise self.sheet.fail(problem, int(rows[bad.argmax()]))
        return factors * deviations

    def _held_out(self, wanted: Sequence[Any], rows: Array, names: Array) -> tuple[Array, set[str]]:
        """Mark the observations held out by a column, or by a `wanted` variable or station."""
        held, column = np.zeros(len(rows), bool), self._column("held_out")
        if column is not None:
            cells, codes = column.factorised
            words = [re.sub(r"[.,]0+$", "", fold(cell)) for cell in cells]
            is_known = np.array([word in (*_YES, *_NO) for word in words])
            self.sheet.require(column, is_known[codes], "write 1, true or yes; or 0, false or no.")
            held |= np.array([word in _YES for word in words])[codes][rows]
        labelled = [
            column
            for column in self.sheet.columns
            if headings.may_tell_series_apart(column.name) or not holds_numbers(column)
        ]
        labels = [
            names,
            *(
                np.array(labelling.factorised[0])[labelling.factorised[1]][rows]
                for labelling in labelled
                if wanted
            ),
        ]
        matches = {
            str(name): np.any([label == str(name) for label in labels], axis=0) for name in wanted
        }
        return np.any([held, *matches.values()], axis=0), {
            name for name in matches if matches[name].any()
        }

    def _as_came(self, column: Column) -> Any:
        if (stamps := column.stamps) is not None:
            return stamps.values.astype("datetime64[us]")
        if column.numbers is not None:
            return column.numbers
        placed = (
            self._role(column) in ("longitude", "latitude", "vertical")
            or column.name in self.grid.names
        )
        return self._read(column) if placed and holds_numbers(column) else column.cells.to_pylist()
