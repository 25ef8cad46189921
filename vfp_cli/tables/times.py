"""A column of times: numbers, or dates that count as days from the first."""

import re
from datetime import datetime

from vfp_cli.errors import log
from vfp_cli.tables.dates import ORDERS, SERIAL, DateEvidence, read_date
from vfp_cli.tables.numbers import MISSING, read_number
from vfp_cli.tables.request import Request

TIME_NAMES = ("time", "times", "t", "date", "dates", "datetime")
_COMPACT = re.compile(r"(1[89]|2[01])\d\d(0[1-9]|1[0-2])([0-2]\d|3[01])")


_SERIAL = re.compile(r"[2-4]\d{4}([.,]\d+)?")


class TimeColumn:
    """`see` every cell, `settle`, then `read` every cell. The first cell decides the kind."""

    def __init__(self, request: Request, name: str) -> None:
        self.request, self.name = request, name
        form = request.date_format
        self.is_date: bool | None = None if form is None else form != "number"
        self._dates = DateEvidence([form] if form else list(ORDERS))
        self._first: datetime | None = None
        self._last = -float("inf")

    @property
    def origin(self) -> str:
        return self._first.isoformat(sep=" ") if self._first else ""

    def see(self, line: int, cell: str) -> None:
        if cell.casefold() in MISSING:
            raise self.request.fail("the time is missing.", line, self.name)
        if self.is_date is None:
            self.is_date = self._starts_dates(line, cell)
        if self.is_date and not self._dates.see(line, cell):
            raise self.request.fail(
                f"'{cell}' is neither a number nor a date in the column's form. Correct it, or "
                "give the form, as in observations.date_format='%d/%m/%Y'.",
                line,
                self.name,
            )

    def settle(self) -> None:
        if doubt := self._dates.doubt():
            line, cell = doubt
            mark = re.sub(r"\d", "", cell)[0]
            forms = " or ".join(ORDERS[form].replace("/", mark) for form in self._dates.forms)
            raise self.request.fail(
                f"the date '{cell}' is ambiguous: the order of day and month is not clear. "
                f"Set observations.date_format to its form, such as {forms}.",
                line,
                self.name,
            )

    def read(self, line: int, cell: str, mark: str) -> float:
        time = self._days(line, cell) if self.is_date else read_number(cell, mark)
        if time is None:
            raise self.request.fail(f"'{cell}' is not a number.", line, self.name)
        self.request.require_order(self._last, time, line, self.name)
        self._last = time
        return time

    def _starts_dates(self, line: int, cell: str) -> bool:
        if _SERIAL.fullmatch(cell) and self.name.casefold().startswith("dat"):
            self._dates = DateEvidence([SERIAL])
            log.warning(
                f"{self.request.path}: '{cell}' is read as a spreadsheet's date, "
                f"{read_date(cell, SERIAL)}. If it is not, set observations.date_format=number."
            )
            return True
        if _COMPACT.fullmatch(cell):
            if "dat" in self.name.casefold():
                return True
            raise self.request.fail(
                f"'{cell}' is ambiguous: a date or a number. Set observations.date_format to "
                "'%Y%m%d' or to 'number'.",
                line,
                self.name,
            )
        return all(read_number(cell, mark) is None for mark in ".,")

    def _days(self, line: int, cell: str) -> float:
        date = read_date(cell, self._dates.forms[0])
        assert date is not None
        self._first = self._first or date
        if (date.tzinfo is None) != (self._first.tzinfo is None):
            problem = f"'{cell}' is ambiguous: some times have a time zone and some have none."
            raise self.request.fail(problem, line, self.name)
        return (date - self._first).total_seconds() / 86400
