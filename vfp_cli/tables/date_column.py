"""Read a column of dates. They must all have one form, and the whole column settles which."""

import re
from collections.abc import Callable
from datetime import datetime

import numpy as np

from vfp_cli.support.arrays import Array
from vfp_cli.support.clock import STANDARD
from vfp_cli.tables.date_digits import days_and_clocks, shape_of
from vfp_cli.tables.dates import ORDERS, SERIAL, depends_on_order, read_date
from vfp_cli.tables.numbers import MISSING
from vfp_cli.tables.sheet import Column, Sheet
from vfp_cli.tables.stamps import Stamps, ticks_of

SERIAL_DAY = re.compile(r"[2-4]\d{4}([.,]\d+)?")
"""A spreadsheet's count of days, for the years 1954 to 2036."""

_EARLIEST, _LATEST = ticks_of(datetime(2, 1, 1)), ticks_of(datetime(9999, 1, 1))
_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d")


def read_dates(sheet: Sheet, column: Column) -> Stamps:
    quick = _dates_of_one_shape(sheet, column) if sheet.request.date_format is None else None
    return quick or _any_dates(sheet, column)


def read_each(
    sheet: Sheet, column: Column, read: Callable[[str], int | None], wanted: str
) -> Array:
    """`read` of each row's cell, which gives None for one that is not what is `wanted`."""
    cells, codes = column.cells.factorised
    values = [read(cell) for cell in cells]
    if None in values:
        cell = cells[code := values.index(None)]
        problem = f"'{cell:.60}' is not {wanted}."
        problem = "the time is missing." if cell.casefold() in MISSING else problem
        sheet.require(column, codes != code, problem)
    return np.array(values, np.int64)[codes]


def _dates_of_one_shape(sheet: Sheet, column: Column) -> Stamps | None:
    """The quick way, where only the digits differ. `_any_dates` gives the same, or says why not."""
    cells = column.cells
    if (shape := shape_of(cells)) is None or (read := days_and_clocks(cells, shape)) is None:
        return None
    days, ticks = read
    runs = np.flatnonzero(np.append(True, days[1:] != days[:-1]))  # of rows on one day
    _, firsts, which = np.unique(days[runs], return_index=True, return_inverse=True)
    try:
        distinct = Column(column.name, cells[runs[firsts]].part(*shape.span("day")))
        ticks += _midnights(sheet, distinct)[which].repeat(np.diff(runs, append=len(days)))
        if not shape["zone"]:
            return Stamps(ticks, STANDARD)
        offsets, codes = cells.part(*shape.span("zone")).factorised
        epochs = [datetime.fromisoformat(f"1970-01-01T00:00{offset}") for offset in offsets]
    except ValueError:
        return None
    ticks += np.array([ticks_of(epoch) for epoch in epochs])[codes]
    return Stamps(ticks, STANDARD, epochs[codes[ticks.argmin()]].tzinfo)


def _midnights(sheet: Sheet, days: Column) -> Array:
    if not _ISO_DAY.fullmatch(days.sample[0]):
        return _any_dates(sheet, days).values
    # Through a list, since NumPy's cast of a long array of bytes crashes on an impossible date.
    ticks = np.array(list(days.cells), "datetime64[us]").view(np.int64)
    if ticks.min() < _EARLIEST or ticks.max() >= _LATEST:
        raise ValueError("a year is out of range")
    return ticks


def _any_dates(sheet: Sheet, column: Column) -> Stamps:
    request, (cells, codes) = sheet.request, column.cells.factorised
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
    """The one order of day, month and year that fits every cell."""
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
