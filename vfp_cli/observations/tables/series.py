"""Take the observations and the inputs out of a sheet, whether it is wide or long."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vfp_cli.observations.tables import headings
from vfp_cli.observations.tables.matching import Match, match_names
from vfp_cli.observations.tables.numbers import holds_numbers, holds_sides
from vfp_cli.observations.tables.sheet import Sheet
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import SettingError
from vfp_cli.support.names import fold


@dataclass(frozen=True)
class Quantity:
    """One thing that is read, and where its cells are.

    Attributes:
        label: The file's name for it; `index` is the model's.
        column: The place of its values, and `deviation` that of their errors.
        qualifier: The place of a column whose '<' or '>' makes its value a limit.
        rows: Its own rows of a long table, in the order of the file. In a wide table all are.
    """

    label: str
    index: int
    column: int
    deviation: int | None = None
    qualifier: int | None = None
    rows: Array | None = None
    is_input: bool = False


@dataclass(frozen=True)
class Contents:
    """What a sheet holds. `used` are the places of all the columns that are read."""

    readings: list[Quantity]
    inputs: list[Quantity]
    long: bool
    used: set[int]


def find_contents(sheet: Sheet, used: set[int]) -> Contents:
    """Find the observations and the inputs.

    `used` are the places of the columns that give the time or the station.
    """
    request, given = sheet.request, sheet.request.deviation
    errors = given.values() if isinstance(given, Mapping) else [given]
    key = f"{request.group}.deviation"
    used = used | {sheet.position(key, name) for name in errors if name is not None}
    qualifiers = _qualifiers(sheet, used)
    used |= qualifiers
    names = _name_column(sheet, used)
    if names is None:
        labels, match = sheet.header, match_names(sheet, sheet.header, used)

        def quantity(place: int, index: int) -> Quantity:
            return Quantity(labels[place], index, place)

    else:
        values = _value_column(sheet, used | {names})
        labels, codes = sheet.columns[names].factorised
        match = _match_long(sheet, labels, {*used, names, values})
        rows = _rows_by_code(codes)

        def quantity(place: int, index: int) -> Quantity:
            return Quantity(labels[place], index, values, rows=rows[place])

    readings = [quantity(*pair) for pair in match.readings.items()]
    inputs = [replace(quantity(*pair), is_input=True) for pair in match.inputs.items()]
    if names is not None:
        readings, inputs, used = _merged(readings), _merged(inputs), used | {names}
    readings = _with_qualifiers(sheet, _with_deviations(sheet, readings), qualifiers)
    used |= {quantity.column for quantity in (*readings, *inputs)}
    return Contents(readings, inputs, long=names is not None, used=used)


def _name_column(sheet: Sheet, used: set[int]) -> int | None:
    """Return the column of a long table that holds the model's names, if none is headed by one."""
    request = sheet.request
    if request.name_column is not None:
        return sheet.position(f"{request.group}.name_column", request.name_column)
    free = {place: column for place, column in enumerate(sheet.columns) if place not in used}
    headed = [
        name
        for name in (column.name for column in free.values())
        if headings.is_models(name, request) and name != request.value_column
    ]
    if any({**request.columns, **request.input_columns}.get(name, True) for name in headed):
        return None
    found = [
        place
        for place, column in free.items()
        if not holds_numbers(column)
        and any(headings.is_models(cell, request) for cell in column.factorised[0][:1000])
    ]
    if len(found) > 1 or (request.value_column is not None and not found):
        raise sheet.fail(
            f"it is not clear which column holds names. Set {request.group}.name_column."
        )
    named = [p for p, column in free.items() if headings.keyword(column.name) in headings.NAMES]
    return next(iter(found or named), None)


def _value_column(sheet: Sheet, used: set[int]) -> int:
    request = sheet.request
    if request.value_column is not None:
        return sheet.position(f"{request.group}.value_column", request.value_column)
    free = [place for place in range(len(sheet.columns)) if place not in used]
    named = [place for place in free if headings.keyword(sheet.header[place]) in headings.VALUES]
    numeric = [
        place
        for place in free
        if holds_numbers(sheet.columns[place])
        and headings.keyword(sheet.header[place]) not in headings.COUNTERS
    ]
    if len(found := [place for place in named if place in numeric] or named or numeric) != 1:
        choices = " or ".join(f"'{sheet.header[place]}'" for place in found or free)
        raise sheet.fail(
            f"it is ambiguous which column holds the values. Set {request.group}.value_column"
            f"{choices and f' to {choices}'}."
        )
    return found[0]


def _rows_by_code(codes: Array) -> list[Array]:
    small = codes.astype(np.min_scalar_type(codes.max()))  # NumPy sorts these in linear time
    return np.split(np.argsort(small, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def _match_long(sheet: Sheet, labels: list[str], used: set[int]) -> Match:
    request = sheet.request
    others = [
        f"'{name}'"
        for place, name in enumerate(sheet.header)
        if name and place not in used and name not in request.columns
    ]
    if others:
        request.warn(f"these columns were not read: {', '.join(others)}.")
    return match_names(sheet, labels, set(), long=True)


def _merged(quantities: list[Quantity]) -> list[Quantity]:
    """Put the quantities in the model's order, counting the spellings of one name as one."""
    merged: dict[tuple[int, str], Quantity] = {}
    for quantity in quantities:
        first = merged.setdefault(key := (quantity.index, fold(quantity.label)), quantity)
        if first is not quantity and first.rows is not None and quantity.rows is not None:
            merged[key] = replace(first, rows=np.union1d(first.rows, quantity.rows))
    return [merged[key] for key in sorted(merged)]


def _with_deviations(sheet: Sheet, readings: list[Quantity]) -> list[Quantity]:
    """Attach the errors.

    `deviation` is one column for all, or a mapping by the file's names or by the model's.
    """
    request, given = sheet.request, sheet.request.deviation
    key, columns = f"{request.group}.deviation", dict[int, Any]()
    if isinstance(given, Mapping):
        for name, column in given.items():
            matches = [
                n for n, quantity in enumerate(readings) if fold(quantity.label) == fold(name)
            ] or [
                n
                for n, quantity in enumerate(readings)
                if quantity.index == request.offered.find(name)
            ]
            if not matches:
                listed = ", ".join(quantity.label for quantity in readings)
                raise SettingError(
                    f"{key}.{name}", column, f"no such observation. There are: {listed}."
                )
            columns |= dict.fromkeys(matches, column)
    else:
        columns = dict.fromkeys(range(len(readings)), given)
    places = {n: sheet.position(key, name) for n, name in columns.items() if name is not None}
    return [replace(quantity, deviation=places.get(n)) for n, quantity in enumerate(readings)]


def _qualifiers(sheet: Sheet, used: set[int]) -> set[int]:
    return {
        place
        for place, column in enumerate(sheet.columns)
        if place not in used and not headings.is_models(column.name, sheet.request)
        if holds_sides(column)
    }


def _with_qualifiers(sheet: Sheet, readings: list[Quantity], places: set[int]) -> list[Quantity]:
    """Attach each column of '<' to the column that it is named after, or else to the only one."""
    owners: dict[int, int] = {}
    numeric = {quantity.column for quantity in readings}
    numeric |= {n for n, column in enumerate(sheet.columns) if places and holds_numbers(column)}
    for place in sorted(places):
        name = sheet.header[place]
        namesakes = {n for n in numeric if headings.is_named_after(name, sheet.header[n])}
        found = namesakes or {quantity.column for quantity in readings}
        if len(found) > 1 or not found.isdisjoint(owners):
            raise sheet.fail(
                "it is ambiguous whose values the '<' or '>' here belong to. Name this column "
                f"after theirs, as in '{sheet.header[min(found)]}_remark'; or leave it out with "
                f"'{sheet.request.group}.columns.{name}=null'.",
                None,
                name,
            )
        owners |= dict.fromkeys(found, place)
    return [replace(quantity, qualifier=owners.get(quantity.column)) for quantity in readings]
