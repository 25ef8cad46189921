"""A table of observations that each have their own place, or a gridded file of them with gaps."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vfp_cli.numerics.grids.axes import role_of
from vfp_cli.numerics.grids.field import Field
from vfp_cli.numerics.grids.records import Records
from vfp_cli.observations.tables import headings
from vfp_cli.observations.tables.choice import chosen_rows
from vfp_cli.observations.tables.markers import is_marker, suspects
from vfp_cli.observations.tables.numbers import NumberReader, holds_numbers
from vfp_cli.observations.tables.read import is_netcdf, read_sheet
from vfp_cli.observations.tables.request import Request
from vfp_cli.observations.tables.sheet import Column, Sheet
from vfp_cli.observations.tables.stamps import Stamps
from vfp_cli.observations.tables.time_columns import find_time
from vfp_cli.observations.tables.times import read_stamps
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import SettingError, suggest
from vfp_cli.support.names import Names, fold

_WORDS = {
    "variable": headings.NAMES,
    "value": headings.VALUES,
    "deviation": ("deviation", "std", "sd", "sigma", "error"),
    "held_out": ("heldout",),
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


def read_records(
    request: Request,
    fields: Mapping[str, Field],
    variance: Any,
    held_out: Sequence[Any],
    any_name: bool,
) -> RecordTable:
    """Read a table of observations with places.

    With `any_name`, an observation need not be of one of the `fields`.
    """
    grid = next(iter(fields.values())).grid
    known = [*fields, *grid.names, "lon", "lat", "deviation"]
    asked = replace(request, offered=Names(list(dict.fromkeys(known))))
    source = request.source
    if hasattr(source, "dims") or (isinstance(source, Path) and is_netcdf(source)):
        from vfp_cli.observations.tables.gridded import frame_of_points

        asked = replace(asked, source=frame_of_points(asked), label=request.name)
    sheet = read_sheet(asked)
    if not len(sheet.lines):
        raise request.fail("there are no rows below the header.")
    if not (kept := chosen_rows(sheet)[0]).all():
        rows = np.flatnonzero(kept)
        columns = [column.rows(rows) for column in sheet.columns]
        sheet = replace(sheet, columns=columns, lines=sheet.lines[rows])
    return _Reader(
        replace(sheet, request=replace(asked, offered=Names(list(fields)))), fields
    ).table(variance, held_out, any_name)


class _Reader:
    def __init__(self, sheet: Sheet, fields: Mapping[str, Field]) -> None:
        self.sheet, self.request, self.fields = sheet, sheet.request, fields
        self.grid, self.offered = next(iter(fields.values())).grid, Names(list(fields))
        self.renamed = {fold(name): target for name, target in self.request.columns.items()}
        self.numbers = NumberReader(
            sheet, {column: [] for column in sheet.columns if holds_numbers(column)}
        )

    def table(self, variance: Any, held_out: Sequence[Any], any_name: bool) -> RecordTable:
        rows, names, values = self._readings(any_name)
        places = np.column_stack(
            [self._place(name, turn) for turn, name in enumerate(self.grid.names)]
        )
        stamps, vertical = self._stamps(), self._vertical()
        levels = np.full(len(places), np.nan) if vertical is None else self._read(vertical)
        levels = self._with_surface(levels[rows], names, rows)
        deviations = self._deviations(variance, rows, names, ~np.isnan(values))
        records = Records(
            names, values, deviations, places[rows], levels, np.full(len(rows), np.nan)
        )
        if stamps is not None:
            stamps = replace(stamps, values=stamps.values[rows])
        frame = pd.DataFrame(
            {n: self._as_came(column) for n, column in enumerate(self.sheet.columns)}
        )
        frame = frame.set_axis(self.sheet.header, axis=1).iloc[rows].reset_index(drop=True)
        frame = frame.assign(variable=names, value=values, deviation=deviations)
        counts = ", ".join(
            f"{n:,} of {name}" for name, n in pd.Series(names).value_counts().items()
        )
        understood = f"{self.request.name}: {counts}; {'with' if stamps else 'without'} times"
        return RecordTable(
            frame, records, stamps, self._held_out(held_out, rows, names), understood
        )

    def _role(self, column: Column) -> str:
        name = self.renamed.get(fold(column.name), column.name)
        if name is None:
            return ""
        word = headings.keyword(name)
        known_role = next((role for role, words in _WORDS.items() if word in words), "")
        return name if self.offered.find(name) is not None else known_role or role_of(word) or word

    def _column(self, role: str, named: Any = None) -> Column | None:
        if isinstance(named, str):
            return self.sheet.columns[self.sheet.position(f"{self.request.group}.{role}", named)]
        found = [column for column in self.sheet.columns if self._role(column) == role]
        exact = [
            column
            for column in found
            if fold(column.name) == role or fold(column.name) in self.renamed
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
        named = self._column("variable", request.name_column)
        given = self._column("value", request.value_column)
        if given is not None and (named is not None or len(self.fields) == 1):
            labels, codes = named.factorised if named else (list(self.fields), np.zeros(count, int))
            label_names = [
                self._name(label, named, codes == n, any_name) for n, label in enumerate(labels)
            ]
            rows, names, values = np.arange(count), np.array(label_names)[codes], self._read(given)
        else:
            wide = [
                column
                for column in self.sheet.columns
                if self.offered.find(self._role(column)) is not None
            ]
            if not wide:
                raise self.sheet.fail(
                    "it needs the columns 'variable' and 'value', or one named after a field. "
                    f"The fields are: {', '.join(self.fields)}. See {request.group}.columns."
                )
            values = np.concatenate([self._read(column) for column in wide])
            names = np.repeat([self._name(self._role(column)) for column in wide], count)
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

    def _place(self, name: str, turn: int) -> Array:
        role = ("longitude", "latitude")[turn] if self.grid.space.sphere else headings.keyword(name)
        place = self.sheet.find(name)
        if (column := self._column(role) if place is None else self.sheet.columns[place]) is None:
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
        return found[0] if found else self._column("vertical") if places else None

    def _with_surface(self, levels: Array, names: Array, rows: Array) -> Array:
        """Place an observation of a field with one level at that, unless it says otherwise."""
        for name, field in self.fields.items():
            lacking = (names == name) & np.isnan(levels)
            if len(field.levels) > 1 and lacking.any():
                problem = f"'{name}' has levels, so this observation needs its '{field.vertical}'."
                raise self.sheet.fail(problem, int(rows[lacking.argmax()]))
            levels[lacking] = field.levels[0]
        return levels

    def _stamps(self) -> Stamps | None:
        request = self.request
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

    def _deviations(self, variance: Any, rows: Array, names: Array, read: Array) -> Array:
        """Return each observation's deviation, or else that from its variable's `variance`."""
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
        return deviations

    def _held_out(self, wanted: Sequence[Any], rows: Array, names: Array) -> Array:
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
        for name in wanted:
            if not (matches := np.any([label == str(name) for label in labels], axis=0)).any():
                advice = suggest(str(name), np.unique(names).tolist())
                raise SettingError(
                    "observations.held_out", name, f"no observation has this name. {advice}"
                )
            held |= matches
        return held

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
