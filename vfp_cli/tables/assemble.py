"""Turn a sheet into a table: numbers in order of time, a row for each cycle."""

from dataclasses import replace

import numpy as np

from vfp_cli.dynamics.inputs import Series
from vfp_cli.support.arrays import Array
from vfp_cli.support.clock import Clock
from vfp_cli.support.names import fold
from vfp_cli.tables import headings
from vfp_cli.tables.numbers import NumberReader, sides_in
from vfp_cli.tables.request import Table
from vfp_cli.tables.series import Contents, Quantity, find_contents
from vfp_cli.tables.sheet import Sheet
from vfp_cli.tables.time_columns import find_time
from vfp_cli.tables.times import holds_plain_numbers, read_stamps
from vfp_cli.tables.unread import Unread

MOST_VALUES = 250_000_000
MOST_SUBJECTS = 10_000
SENTINELS = (-999.0, -9999.0, -999.9, -99999.0)


def assemble(sheet: Sheet) -> dict[str, Table]:
    """A table for each subject, in the order of the file. Without subjects there is one, for ""."""
    if not len(sheet.lines):
        raise sheet.request.fail("there are no rows below the header.")
    return _Assembler(sheet).tables()


class _Assembler:
    def __init__(self, sheet: Sheet) -> None:
        self.sheet, self.request = sheet, sheet.request
        roles, self.station = find_time(sheet), _station_column(sheet)
        chosen = {self.station} if self.station is not None and self.request.station else set()
        self.subjects = None
        if (name := self.request.subject_column) is not None:
            self.subjects = sheet.position("observations.subject_column", name)
            chosen.add(self.subjects)
        self.contents: Contents = find_contents(sheet, {*roles.values(), *chosen})
        quantities = (*self.contents.readings, *self.contents.inputs)
        places = {place for one in quantities for place in (one.column, one.deviation)}
        if holds_plain_numbers(sheet, roles):
            places.add(roles["time"])
        numeric = [sheet.columns[place] for place in places if place is not None]
        self.numbers = NumberReader(sheet, numeric)
        self.stamps = read_stamps(sheet, roles, self.numbers)
        self.time_name = sheet.header[next(iter(roles.values()))]
        self.unread = Unread(sheet, self.contents.used, self.time_name)
        self.kept = self._of_station()
        self.wanted = self.kept & _any_of([one.rows for one in quantities], len(sheet.lines))
        self._read: dict[int, tuple[Array, Array]] = {}

    def tables(self) -> dict[str, Table]:
        clock, everyone = self._clock(), self.kept
        if self.subjects is None:
            return {"": self._table(clock)}
        column, tables = self.sheet.columns[self.subjects], {}
        names, codes = column.cells.factorised
        self.sheet.require(
            column, (column.cells.lengths > 0) | ~everyone, "the subject is missing."
        )
        if len(names) > MOST_SUBJECTS:
            raise self.sheet.fail(
                f"past the limit of {MOST_SUBJECTS:,} subjects.", None, column.name
            )
        for code in dict.fromkeys(codes[everyone].tolist()):
            self.kept = everyone & (codes == code)
            tables[names[code]] = self._table(clock)
        return tables

    def _clock(self) -> Clock:
        """The one that `times` count by, which it sets."""
        readings, clock = self.contents.readings, self.request.clock
        own = self.kept & _any_of([one.rows for one in readings], len(self.kept))
        if not clock.origin and (self.request.group == "observations" or not clock.calendar):
            start = self.stamps.values[own if own.any() else self.kept].min()
            clock = self.stamps.clock(start, clock.unit)
        if (times := self.stamps.on(clock)) is None:
            problem = "these times are of another kind than the observations': dates, zones or not."
            raise self.sheet.fail(problem, 0, self.time_name)
        self.times = times
        return clock

    def _table(self, clock: Clock) -> Table:
        readings = self.contents.readings
        quantities = readings or self.contents.inputs
        if self.contents.long:
            rows = [self._in_order(one) for one in quantities]
        else:
            rows = [self._in_order(one) for one in quantities[:1]] * len(quantities)
        if any((own[1:] < own[:-1]).any() for own in rows):
            self.request.warn("the rows are not in order of time, and were sorted.")
        inputs = {
            self.request.inputs.name(one.index): self._input(one) for one in self.contents.inputs
        }
        table = self._readings(rows[: len(readings)], clock)
        return replace(
            table, inputs=inputs, inputs_beside=bool(readings) and not self.contents.long
        )

    def _readings(self, rows: list[Array], clock: Clock) -> Table:
        readings = self.contents.readings
        times, cycles = _cycles([self.times[own] for own in rows], self.contents.long)
        shape = len(times), len(readings)
        if shape[0] * shape[1] > MOST_VALUES:
            raise self.request.fail(
                f"more than the limit of {MOST_VALUES:,} values. Split the file."
            )
        values, own_errors = np.full(shape, np.nan), any(o.deviation is not None for o in readings)
        deviations = np.full(shape, np.nan) if own_errors else None
        sides, lines = np.zeros(shape, np.int8), np.zeros(shape, np.int32)
        for sensor, (one, own, cycle) in enumerate(zip(readings, rows, cycles, strict=True)):
            numbers, limits = (array[own] for array in self._numbers(one.column))
            if one.qualifier is not None:
                limits = np.where(limits, limits, sides_in(self.sheet.columns[one.qualifier])[own])
                limits[np.isnan(numbers)] = 0
            values[:, sensor][cycle], sides[:, sensor][cycle] = numbers, limits
            lines[:, sensor][cycle] = self.sheet.lines[own]
            if deviations is not None and one.deviation is not None:
                deviations[cycle, sensor] = self._errors(one.deviation, own, ~np.isnan(numbers))
        for own in rows if self.contents.long else rows[:1]:
            self._check_series(own)
        return Table(
            times,
            values,
            deviations,
            sides if sides.any() else None,
            labels=[one.label for one in readings],
            indices=[one.index for one in readings],
            lines=lines,
            clock=clock,
        )

    def _in_order(self, one: Quantity) -> Array:
        """Its rows, by time."""
        rows = np.flatnonzero(self.kept) if one.rows is None else one.rows[self.kept[one.rows]]
        times = self.times[rows]
        return rows if (times[1:] >= times[:-1]).all() else rows[np.argsort(times, kind="stable")]

    def _numbers(self, place: int) -> tuple[Array, Array]:
        if place not in self._read:
            values, sides = self.numbers.read(self.sheet.columns[place], self.wanted)
            marks = [mark for mark in self.request.missing if not isinstance(mark, str)]
            values[np.isin(values, marks)] = np.nan
            low = values[self.wanted & (values <= max(SENTINELS))]
            for value in (value for value in SENTINELS if value in low):
                self.request.warn(
                    f"{value:g} is read as a measurement. If it marks a missing value, set "
                    f"{self.request.group}.missing=[{value:g}]."
                )
            self._read[place] = values, sides
        return self._read[place]

    def _errors(self, place: int, rows: Array, read: Array) -> Array:
        errors, sides = (array[rows] for array in self._numbers(place))
        for bad, problem in (
            (
                np.isnan(errors),
                "the error is missing beside a reading.",
            ),
            (errors < 0, "the error is negative. It is a standard deviation."),
            (sides != 0, "an error cannot be a limit."),
        ):
            if (bad := bad & read).any():
                problem += f" See {self.request.group}.deviation."
                raise self.sheet.fail(problem, rows[bad].min(), self.sheet.header[place])
        return np.where(read, errors, np.nan)

    def _input(self, one: Quantity) -> Series:
        rows, name = self._in_order(one), self.sheet.header[one.column]
        if not rows.size:
            raise self.sheet.fail(f"this station has no row of the input '{one.label}'.")
        times, (values, sides) = self.times[rows], (a[rows] for a in self._numbers(one.column))
        if sides.any():
            raise self.sheet.fail("an input cannot be a limit.", rows[sides != 0].min(), name)
        if (repeated := np.diff(times) == 0).any():
            starts = np.flatnonzero(np.append(True, ~repeated))
            shared = np.repeat(np.fmax.reduceat(values, starts), np.diff(starts, append=len(rows)))
            values = np.where(np.isnan(values), shared, values)
            own_rows = self.contents.readings and not self.contents.long
            if not own_rows and (differs := np.abs(values - shared) > 0).any():
                problem = "the input has two values at this time. Keep one."
                raise self.sheet.fail(problem, rows[differs].max(), name)
        places = _Places(self.sheet, rows, name)
        return Series(times, values, places)

    def _check_series(self, rows: Array) -> None:
        """Several readings at one time all count, unless another column tells them apart."""
        sheet, times = self.sheet, self.times[rows]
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

    def _of_station(self) -> Array:
        wanted, sheet = self.request.station, self.sheet
        if wanted is None or not sheet.line:  # a NetCDF file's station is chosen already
            return np.ones(len(sheet.lines), bool)
        if self.station is None:
            raise sheet.fail(f"{self.request.group}.station is set, but no column names stations.")
        names, codes = sheet.columns[self.station].cells.factorised
        found = [
            n for n, name in enumerate(names) if fold(wanted).lstrip("0") == fold(name).lstrip("0")
        ]
        if not found:
            problem = f"there is no station '{wanted}'. There are: {', '.join(names[:10])}."
            raise sheet.fail(problem, None, sheet.header[self.station])
        return np.isin(codes, found)


class _Places:
    """Says where each row of an input stands, without holding on to the whole sheet."""

    def __init__(self, sheet: Sheet, rows: Array, column: str) -> None:
        self.sheet = Sheet(sheet.request, [], sheet.lines[rows], sheet.line)
        self.column = column

    def __call__(self, row: int) -> str:
        return self.sheet.request.place(self.sheet.where(row), self.column)


def _station_column(sheet: Sheet) -> int | None:
    found = (
        place
        for place, name in enumerate(sheet.header)
        if headings.STATIONS.fullmatch(headings.keyword(name))
        and not headings.is_models(name, sheet.request)
    )
    return next(found, None)


def _any_of(rows: list[Array | None], count: int) -> Array:
    """The rows that belong to any of some quantities; None stands for all."""
    marked = np.zeros(count, bool)
    for own in rows:
        marked[slice(None) if own is None else own] = True
    return marked


def _cycles(times: list[Array], long: bool) -> tuple[Array, list[Array]]:
    """The time of each cycle, and the cycle of each reading, from each sensor's sorted times.

    In a long table, the readings at one time share a cycle, and a sensor's second has another.
    """
    if not times:
        return np.empty(0), []
    if not long:
        return times[0], [np.arange(len(times[0]))] * len(times)
    merged = np.concatenate(times)
    order = np.argsort(merged, kind="stable")
    in_order = merged[order]
    is_new = _differs_from_last(in_order)
    distinct, places = in_order[is_new], np.empty_like(order)
    places[order] = np.cumsum(is_new) - 1
    places_by_sensor = np.split(places, np.cumsum([len(own) for own in times])[:-1])
    if all(_differs_from_last(own).all() for own in times):
        return distinct, places_by_sensor

    counts = np.ones(len(distinct), int)
    turns = [np.arange(len(own)) - np.searchsorted(own, own) for own in times]
    for place, turn in zip(places_by_sensor, turns, strict=True):
        counts[place] = np.maximum(counts[place], turn + 1)  # the last of a time is its highest
    first = np.cumsum(counts) - counts
    cycles = [first[place] + turn for place, turn in zip(places_by_sensor, turns, strict=True)]
    return np.repeat(distinct, counts), cycles


def _differs_from_last(times: Array) -> Array:
    differs = np.ones(len(times), bool)
    differs[1:] = times[1:] != times[:-1]
    return differs
