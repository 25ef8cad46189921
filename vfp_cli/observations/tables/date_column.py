"""Read a column of dates. They must all have one form, and the whole column settles which."""

import re
from collections.abc import Callable
from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vfp_cli.observations.tables.cells import converted, factorised
from vfp_cli.observations.tables.dates import (
    ORDERS,
    SERIAL,
    depends_on_order,
    read_clock,
    read_date,
)
from vfp_cli.observations.tables.numbers import MISSING
from vfp_cli.observations.tables.sheet import Column, Sheet
from vfp_cli.observations.tables.stamps import DAY, TICK, Stamps, ticks_of
from vfp_cli.support.arrays import Array
from vfp_cli.support.clock import STANDARD
from vfp_cli.support.errors import InputError

SERIAL_DAY = re.compile(r"[2-4]\d{4}([.,]\d+)?")
"""A spreadsheet's count of days, for the years 1954 to 2036."""

_EARLIEST, _LATEST = ticks_of(datetime(2, 1, 1)), ticks_of(datetime(9999, 1, 1))
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?(?P<zone>Z|[+-]\d\d:?\d\d)?)?")
_DAY_AND_CLOCK = re.compile(r"\d+([./-])\w+\1\d+ \d+:\d\d.*")


def read_dates(sheet: Sheet, column: Column) -> Stamps:
    """Read a column of dates.

    The quick ways give what `_any_dates` would, or else leave it to say why not.
    """
    plain = sheet.request.date_format is None
    quick = plain and (_iso_dates(column) or _days_and_clocks(sheet, column))
    return quick or _any_dates(sheet, column)


def read_each(
    sheet: Sheet, column: Column, read: Callable[[str], int | None], wanted: str
) -> Array:
    """Apply `read` to each row's cell. It gives None for one that is not what is `wanted`."""
    cells, codes = column.factorised
    values = [read(cell) for cell in cells]
    if None in values:
        cell = cells[code := values.index(None)]
        problem = f"'{cell:.60}' is not {wanted}."
        problem = "the time is missing." if cell.casefold() in MISSING else problem
        sheet.require(column, codes != code, problem)
    return np.array(values, np.int64)[codes]


def _iso_dates(column: Column) -> Stamps | None:
    if (form := _ISO.fullmatch(column.sample[0])) is None:
        return None
    kind = pa.timestamp("us", "UTC" if form["zone"] else None)
    try:
        ticks = converted(column.cells, lambda chunk: chunk.cast(kind).view(pa.int64()), np.int64)
    except pa.ArrowInvalid:
        return None
    if ticks.min() < _EARLIEST or ticks.max() >= _LATEST:
        return None
    earliest = datetime.fromisoformat(column.cells[ticks.argmin()].as_py())
    return Stamps(ticks, STANDARD, earliest.tzinfo)


def _days_and_clocks(sheet: Sheet, column: Column) -> Stamps | None:
    """Read each distinct day and time of day once, since a long record has few of both."""
    if not _DAY_AND_CLOCK.fullmatch(column.sample[0]):
        return None
    pairs = pc.split_pattern(column.cells, " ", max_splits=1)
    try:
        days = _any_dates(sheet, Column(column.name, pc.list_element(pairs, 0)))
        words, codes = factorised(pc.list_element(pairs, 1))
    except (pa.ArrowInvalid, InputError):
        return None
    clocks = [
        2 * DAY if (seconds := read_clock(word)) is None else seconds // TICK for word in words
    ]
    return Stamps(days.values + np.array(clocks)[codes], STANDARD) if max(clocks) <= DAY else None


def _any_dates(sheet: Sheet, column: Column) -> Stamps:
    request, (cells, codes) = sheet.request, column.factorised
    form = request.date_format or _settled_form(sheet, column, cells, codes)
    dates = {cell: read_date(cell, form) for cell in cells}

    def read(cell: str) -> int | None:
        date = dates[cell]
        return ticks_of(date) if date is not None and 1 < date.year < 9999 else None

    wanted = "a number, nor a date in the column's form. Correct it, or give the form, as in "
    ticks = read_each(sheet, column, read, f"{wanted}{request.group}.date_format='%d/%m/%Y'")
    zones = [date.tzinfo for date in dates.values() if date is not None]
    alike = np.array([(zone is None) == (zones[0] is None) for zone in zones])[codes]
    sheet.require(column, alike, "ambiguous: some times have a time zone and some have none.")
    return Stamps(ticks, STANDARD, zones[codes[ticks.argmin()]])


def _settled_form(sheet: Sheet, column: Column, cells: list[str], codes: Array) -> str:
    """Return the one order of day, month and year that fits every cell."""
    group = sheet.request.group
    if SERIAL_DAY.fullmatch(cells[0]):
        sheet.request.warn(
            f"'{cells[0]}' is read as a spreadsheet's date, {read_date(cells[0], SERIAL)}. If it "
            f"is not, set {group}.date_format=number."
        )
        return SERIAL
    forms, days = list(ORDERS), dict[str, int]()
    for code, cell in enumerate(cells):
        if depends_on_order(cell):
            days.setdefault(re.sub(r"[ T,]+\d+:.*", "", cell), code)
    for day in days:
        forms = [form for form in forms if read_date(day, form)] or forms[:1]
    for day, code in days.items():
        if len({read_date(day, form) for form in forms}) > 1:
            mark = re.sub(r"\d", "", day)[0]
            examples = " or ".join(ORDERS[form].replace("/", mark) for form in forms)
            raise sheet.fail(
                f"the date '{cells[code]}' is ambiguous: the order of day and month is not clear. "
                f"Set {group}.date_format to its form, such as {examples}.",
                int((codes == code).argmax()),
                column.name,
            )
    return forms[0]
