"""Turn a sheet into a table: numbers in order of time, a row for each cycle."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from vfp_cli.observations.readings import Series
from vfp_cli.observations.tables.choice import chosen_rows
from vfp_cli.observations.tables.cycles import cycles_of
from vfp_cli.observations.tables.headings import without_unit
from vfp_cli.observations.tables.markers import is_marker, suspects
from vfp_cli.observations.tables.numbers import NumberReader, sides_in
from vfp_cli.observations.tables.request import Table
from vfp_cli.observations.tables.series import Contents, Quantity, find_contents
from vfp_cli.observations.tables.sheet import Sheet
from vfp_cli.observations.tables.time_columns import find_time
from vfp_cli.observations.tables.times import holds_plain_numbers, read_stamps
from vfp_cli.observations.tables.unread import Unread
from vfp_cli.support.arrays import Array
from vfp_cli.support.clock import Clock
from vfp_cli.support.errors import suggest
from vfp_cli.support.names import fold

MAX_SUBJECTS = 10_000


def assemble(sheet: Sheet) -> dict[str, Table]:
    """Return a table for each subject, in the order of the file.

    Without subjects there is one, for "".
    """
    if not len(sheet.lines):
        raise sheet.request.fail("there are no rows below the header.")
    return _Assembler(sheet).tables()


class _Assembler:
    def __init__(self, sheet: Sheet) -> None:
        self.sheet, self.request = sheet, sheet.request
        roles, (self.kept, chosen) = find_time(sheet), chosen_rows(sheet)
        self.subjects = None
        name = self.request.subject_column
        if name is not None and not (self.request.may_lack_subjects and sheet.find(name) is None):
            self.subjects = sheet.position(f"{self.request.group}.subject_column", name)
            chosen.add(self.subjects)
        self.contents: Contents = find_contents(sheet, {*roles.values(), *chosen})
        quantities = (*self.contents.readings, *self.contents.inputs)
        labels: dict[int, list[str]] = {}
        for quantity in quantities:
            labels.setdefault(quantity.column, []).extend(self._names(quantity))
            if quantity.deviation is not None:
                labels.setdefault(quantity.deviation, [])
        if holds_plain_numbers(sheet, roles):
            labels.setdefault(roles["time"], [])
        self.numbers = NumberReader(sheet, {sheet.columns[n]: names for n, names in labels.items()})
        self._require_known_markers()
        self.stamps = read_stamps(sheet, roles, self.numbers)
        self.time_names = [sheet.header[place] for place in roles.values()]
        self.time_name = self.time_names[0]
        self.unread = Unread(sheet, self.contents.used, self.time_name)
        self.wanted = self.kept & _any_of(
            [quantity.rows for quantity in quantities], len(sheet.lines)
        )
        self._read: dict[int, tuple[Array, Array]] = {}

    def tables(self) -> dict[str, Table]:
        clock, everyone = self._clock(), self.kept
        if self.subjects is None:
            return {"": self._table(clock)}
        column, tables = self.sheet.columns[self.subjects], {}
        names, codes = column.factorised
        self.sheet.require(column, column.filled | ~everyone, "the subject is missing.")
        if len(names) > MAX_SUBJECTS:
            raise self.sheet.fail(
                f"past the limit of {MAX_SUBJECTS:,} subjects.", None, column.name
            )
        for code in dict.fromkeys(codes[everyone].tolist()):
            self.kept = everyone & (codes == code)
            tables[names[code]] = self._table(clock)
        return tables

    def _clock(self) -> Clock:
        """Set `times`, and return the clock by which they count."""
        readings, clock = self.contents.readings, self.request.clock
        observed_rows = self.kept & _any_of(
            [quantity.rows for quantity in readings], len(self.kept)
        )
        if not clock.origin and (self.request.group == "observations" or not clock.calendar):
            start = self.stamps.values[observed_rows if observed_rows.any() else self.kept].min()
            clock = self.stamps.clock(start, clock.unit)
        if (times := self.stamps.on(clock)) is None:
            problem = "these times are of another kind than the observations': dates, zones or not."
            raise self.sheet.fail(problem, 0, self.time_name)
        self.times = times
        return clock

    def _table(self, clock: Clock) -> Table:
        readings = self.contents.readings
        if not (self.kept & self.wanted).any():
            raise self.sheet.fail("the rows that were chosen hold none of the model's names.")
        quantities = readings or self.contents.inputs
        if self.contents.long:
            rows = [self._in_order(quantity) for quantity in quantities]
        else:
            rows = [self._in_order(quantity) for quantity in quantities[:1]] * len(quantities)
        if any((row[1:] < row[:-1]).any() for row in rows):
            self.request.warn("the rows are not in order of time, and were sorted.")
        inputs = {
            self.request.inputs.name(quantity.index): self._input(quantity)
            for quantity in self.contents.inputs
        }
        table = self._readings(rows[: len(readings)], clock)
        beside, understood = bool(readings) and not self.contents.long, self._understood(clock)
        return replace(table, inputs=inputs, inputs_beside=beside, understood=understood)

    def _understood(self, clock: Clock) -> str:
        times, contents = self.times[self.kept & self.wanted], self.contents
        ends = (clock.date(time) or f"{time:.10g}" for time in (times.min(), times.max()))
        parts = [
            f"{len(times):,} rows, from {' to '.join(ends)}",
            "time: " + ", ".join(f"'{name}'" for name in self.time_names),
        ]
        for kind, quantities in (("observations", contents.readings), ("inputs", contents.inputs)):
            pairs = [(quantity.label, self._names(quantity)[-1]) for quantity in quantities[:10]]
            named = [f"'{label}'" + f" as {name}" * (label != name) for label, name in pairs]
            parts += [f"{kind}: {', '.join(named)}" + ", ..." * (len(quantities) > 10)] * bool(
                quantities
            )
        return f"{self.request.name}: {'; '.join(parts)}"

    def _names(self, quantity: Quantity) -> list[str]:
        """Return a quantity's names: the file's, with and without its unit, and the model's."""
        offered = self.request.inputs if quantity.is_input else self.request.offered
        return [quantity.label, without_unit(quantity.label), offered.name(quantity.index)]

    def _require_known_markers(self) -> None:
        known = [*self.sheet.header, *(n for label in self.numbers.labels.values() for n in label)]
        for name in self.request.missing if isinstance(self.request.missing, Mapping) else ():
            if fold(name) not in map(fold, known):
                key, advice = f"{self.request.group}.missing", suggest(str(name), known)
                raise self.sheet.fail(f"{key} names the column '{name}', which is absent. {advice}")

    def _readings(self, rows: list[Array], clock: Clock) -> Table:
        readings = self.contents.readings
        times, cycles = cycles_of([self.times[_run_of(row)] for row in rows], self.contents.long)
        shape = len(times), len(readings)
        self.request.require_room(shape[0] * shape[1])
        values, has_errors = np.full(shape, np.nan), any(o.deviation is not None for o in readings)
        deviations = np.full(shape, np.nan) if has_errors else None
        sides, lines = np.zeros(shape, np.int8), np.zeros(shape, np.int32)
        for sensor, (quantity, sensor_rows, cycle) in enumerate(
            zip(readings, rows, cycles, strict=True)
        ):
            numbers, limits = self._values(quantity.column, sensor_rows, self._names(quantity))
            if quantity.qualifier is not None:
                limits = np.where(
                    limits, limits, sides_in(self.sheet.columns[quantity.qualifier])[sensor_rows]
                )
                limits[np.isnan(numbers)] = 0
            values[:, sensor][cycle] = numbers
            lines[:, sensor][cycle] = self.sheet.lines[_run_of(sensor_rows)]
            if limits.any():
                sides[:, sensor][cycle] = limits
            if deviations is not None and quantity.deviation is not None:
                deviations[cycle, sensor] = self._errors(
                    quantity.deviation, sensor_rows, ~np.isnan(numbers)
                )
        for sensor_rows in rows if self.contents.long else rows[:1]:
            self._check_series(sensor_rows)
        return Table(
            times,
            values,
            deviations,
            sides if sides.any() else None,
            labels=[quantity.label for quantity in readings],
            indices=[quantity.index for quantity in readings],
            lines=lines,
            has_lines=self.sheet.line is not None,
            clock=clock,
        )

    def _in_order(self, quantity: Quantity) -> Array:
        """Return a quantity's rows, in order of time."""
        rows = (
            np.flatnonzero(self.kept)
            if quantity.rows is None
            else quantity.rows[self.kept[quantity.rows]]
        )
        times = self.times[_run_of(rows)]
        return rows if (times[1:] >= times[:-1]).all() else rows[np.argsort(times, kind="stable")]

    def _values(self, place: int, rows: Array, names: list[str]) -> tuple[Array, Array]:
        """Return the numbers and the sides in some `rows` of the column with these `names`."""
        column = self.sheet.columns[place]
        if place not in self._read:
            self._read[place] = self.numbers.read(column, self.wanted)
        values, sides = (array[_run_of(rows)] for array in self._read[place])
        if markers := self.request.markers(column.name, *names):
            stored = values.dtype if column.numbers is None else column.numbers.dtype
            values = np.where(is_marker(values, markers, stored), np.nan, values)
        for value in suspects(values):
            self.request.warn(
                f"{value:g} is read as a measurement of '{names[0]}'. If it marks a missing value, "
                f"set '{self.request.group}.missing={{{names[-1]}:[{value:g}]}}'."
            )
        return values, sides

    def _errors(self, place: int, rows: Array, read: Array) -> Array:
        errors, sides = self._values(place, rows, [self.sheet.header[place]])
        for bad, problem in (
            (
                np.isnan(errors),
                "the error is missing beside an observation.",
            ),
            (errors < 0, "the error is negative. It is a standard deviation."),
            (sides != 0, "an error cannot be a limit."),
        ):
            if (bad := bad & read).any():
                problem += f" See {self.request.group}.deviation."
                raise self.sheet.fail(problem, rows[bad].min(), self.sheet.header[place])
        return np.where(read, errors, np.nan)

    def _input(self, quantity: Quantity) -> Series:
        rows, name = self._in_order(quantity), self.sheet.header[quantity.column]
        if not rows.size:
            raise self.sheet.fail(f"this station has no row of the input '{quantity.label}'.")
        times, (values, sides) = (
            self.times[rows],
            self._values(quantity.column, rows, self._names(quantity)),
        )
        if sides.any():
            raise self.sheet.fail("an input cannot be a limit.", rows[sides != 0].min(), name)
        if (repeated := np.diff(times) == 0).any():
            starts = np.flatnonzero(np.append(True, ~repeated))
            shared = np.repeat(np.fmax.reduceat(values, starts), np.diff(starts, append=len(rows)))
            if self.request.inputs.name(quantity.index) not in self.request.impulses:
                values = np.where(np.isnan(values), shared, values)  # an impulse acts only once
            own_rows = self.contents.readings and not self.contents.long
            if not own_rows and (differs := np.abs(values - shared) > 0).any():
                problem = "the input has two values at this time. Keep one."
                raise self.sheet.fail(problem, rows[differs].max(), name)
        places = _Places(self.sheet, rows, name)
        return Series(times, values, places)

    def _check_series(self, rows: Array) -> None:
        """Refuse several observations at one time that another column tells apart.

        Otherwise all count.
        """
        sheet, times = self.sheet, self.times[_run_of(rows)]
        repeated = times[1:] == times[:-1]
        self.unread.require_one_series(rows, repeated)
        if not repeated.any():
            return
        cells = np.column_stack([times, *(values[rows] for values, _ in self._read.values())])
        cells = np.nan_to_num(cells, nan=np.inf)
        order = np.lexsort(cells.T)
        if (same := (cells[order[1:]] == cells[order[:-1]]).all(axis=1)).any():
            where = sheet.where(rows[order[1:][same]].min())
            self.request.warn("this row is a duplicate of an earlier one. Both count.", where)


class _Places:
    """Says where each row of an input stands, without holding on to the whole sheet."""

    def __init__(self, sheet: Sheet, rows: Array, column: str) -> None:
        self.sheet = Sheet(sheet.request, [], sheet.lines[rows], sheet.line)
        self.column = column

    def __call__(self, row: int) -> str:
        return self.sheet.request.place(self.sheet.where(row), self.column)


def _run_of(rows: Array) -> Array | slice:
    """Return a slice, which copies nothing, if the `rows` are evenly spaced."""
    if len(rows) < 2 or (step := int(rows[1] - rows[0])) < 1 or (np.diff(rows) != step).any():
        return rows
    return slice(int(rows[0]), int(rows[-1]) + 1, step)


def _any_of(rows: list[Array | None], count: int) -> Array:
    """Return the rows that belong to any of some quantities; None stands for all."""
    marked = np.zeros(count, bool)
    for row in rows:
        marked[slice(None) if row is None else row] = True
    return marked
