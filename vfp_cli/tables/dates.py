"""Dates in any ordinary spelling. Nothing ambiguous is guessed."""

import re
import warnings
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from dateutil import parser

_NUMERIC = re.compile(r"(\d{1,4})([./-]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:[ T,]+(\d.*))?")
_YEAR_FIRST = re.compile(r"\d{4}(?!\d)|\d{8}")
_WORDED = re.compile(r"[A-Za-z]{3}")
ORDERS = {"dmy": "%d/%m/%Y", "mdy": "%m/%d/%Y", "ymd": "%y/%m/%d"}
SERIAL = "serial"
"""A spreadsheet's count of days."""


def read_date(cell: str, form: str) -> datetime | None:
    """`form` is a strptime format, `SERIAL`, or the order of a date such as 01/02/03."""
    try:
        if form == SERIAL:
            return datetime(1899, 12, 30) + timedelta(float(cell.replace(",", ".")))
        if form not in ORDERS:
            return datetime.strptime(cell, form)
        if _YEAR_FIRST.match(cell):
            try:
                return datetime.fromisoformat(cell)
            except ValueError:
                return _parse(cell)
        if match := _NUMERIC.fullmatch(cell):
            parts = dict(zip(form, match.group(1, 3, 4), strict=True))
            year = datetime.strptime(parts["y"], "%Y" if len(parts["y"]) > 2 else "%y").year
            day = datetime(year, int(parts["m"]), int(parts["d"]))
            return _parse(f"{day:%Y-%m-%d} {match[5]}") if match[5] else day
        return _parse(cell) if _WORDED.search(cell) else None
    except (ValueError, OverflowError, parser.UnknownTimezoneWarning):
        return None


def _parse(cell: str) -> datetime | None:
    """Parsing with two different defaults shows whether the year and the month were given."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", parser.UnknownTimezoneWarning)
        one, other = (parser.parse(cell, default=datetime(2000 + n, n, 1)) for n in (4, 8))
    return one if one == other else None


@dataclass
class DateEvidence:
    """The forms that fit every date so far, and the first cell on which they disagree."""

    forms: list[str] = field(default_factory=lambda: list(ORDERS))
    doubts: dict[tuple[str, str], tuple[int, str]] = field(default_factory=dict)

    def see(self, line: int, cell: str) -> bool:
        """False if no form fits this cell too."""
        if self.forms[0] in ORDERS and (_YEAR_FIRST.match(cell) or not _NUMERIC.fullmatch(cell)):
            return read_date(cell, self.forms[0]) is not None
        dates = {form: date for form in self.forms if (date := read_date(cell, form))}
        for form, date in dates.items():
            for other in dates:
                if dates[other] != date:
                    self.doubts.setdefault((form, other), (line, cell))
        self.forms = list(dates) or self.forms
        return bool(dates)

    def doubt(self) -> tuple[int, str] | None:
        open_pairs = [place for pair, place in self.doubts.items() if set(pair) <= set(self.forms)]
        return min(open_pairs, default=None)
