"""Read CSV, TSV and white-space tables.

The file is read twice, first for how it spells numbers and dates and then for its values, so
memory holds no more than the resulting table.
"""

import csv
from collections.abc import Iterator

import numpy as np

from vfp_cli.errors import log
from vfp_cli.tables.layout import Layout, find_layout, rows
from vfp_cli.tables.numbers import MISSING, MarkEvidence, read_number
from vfp_cli.tables.request import Request, Table
from vfp_cli.tables.times import TIME_NAMES, TimeColumn
from vfp_cli.text import detect_encoding


def read_delimited(request: Request) -> Table:
    try:
        return _Reader(request).read()
    except csv.Error as error:
        raise request.fail(f"this is not a readable table: {error}.") from None


class _Reader:
    def __init__(self, request: Request) -> None:
        self.request = request
        self.encoding = request.encoding or detect_encoding(request.path, request.names())
        layout = find_layout(self._lines(), request.knows)
        if layout is None:
            raise request.fail(
                "no header was found. The table needs a line of column names, the time first, "
                "and rows of values below it."
            )
        self.layout: Layout = layout
        self.header = layout.header
        self.time = self._time_position()
        self.chosen = request.choose(self.header, self.time, layout.line)
        self.missing = MISSING | {str(word).casefold() for word in request.missing}

    def read(self) -> Table:
        times = TimeColumn(self.request, self.header[self.time])
        count, marks = self._survey(times)
        time, values = np.empty(count), np.full((count, len(self.chosen)), np.nan)
        for row, (line, cells) in zip(range(count), self._rows(), strict=False):
            time[row] = times.read(line, cells[self.time], marks[self.time])
            for column, place in enumerate(self.chosen):
                if (cell := cells[place]).casefold() in self.missing:
                    continue
                if (value := read_number(cell, marks[place])) is None:
                    raise self.request.fail(
                        f"'{cell}' is not a finite number with the column's decimal mark "
                        f"'{marks[place]}'. Correct it, or leave the cell empty.",
                        line,
                        self.header[place],
                    )
                values[row, column] = value
        labels = [self.header[place] for place in self.chosen]
        return Table(time, values, labels, list(self.chosen.values()), times.origin)

    def _survey(self, times: TimeColumn) -> tuple[int, dict[int, str]]:
        """The number of rows, and the decimal mark of each column."""
        evidence = {place: MarkEvidence() for place in (self.time, *self.chosen)}
        count = 0
        for line, cells in self._rows(warn=True):
            count += 1
            times.see(line, cells[self.time])
            for place, column in evidence.items():
                dated = place == self.time and times.is_date
                if not dated and cells[place].casefold() not in self.missing:
                    column.see(line, cells[place])
        times.settle()
        marks = {}
        for place, column in evidence.items():
            mark = self.request.decimal or column.mark(evidence.values(), self.layout.delimiter)
            if mark is None:
                assert column.doubtful is not None
                raise self.request.fail(
                    f"'{column.doubtful[1]}' is ambiguous: the mark may be a decimal mark or may "
                    "group thousands. Set observations.decimal to 'point' or 'comma'.",
                    column.doubtful[0],
                    self.header[place],
                )
            marks[place] = mark
        return count, marks

    def _lines(self) -> Iterator[str]:
        with self.request.path.open(encoding=self.encoding, errors="replace") as file:
            yield from file

    def _rows(self, warn: bool = False) -> Iterator[tuple[int, list[str]]]:
        width = len(self.header)
        unnamed = [p for p, name in enumerate(self.header) if not name and p > self.time]
        for line, cells in rows(self._lines(), self.layout):
            short = any(self.header[len(cells) :])
            if any(cells[width:]) or (self.layout.delimiter == " " and short and len(cells) > 1):
                raise self.request.fail(
                    f"{len(cells)} cells under a header of {width}, so it is ambiguous which is "
                    "which. Write NaN for a missing value, and quote cells with a separator.",
                    line,
                )
            cells += [""] * (width - len(cells))
            if any(cells[place] for place in unnamed):
                raise self.request.fail("a value stands in a column without a name.", line)
            if short and warn:
                warn = False
                log.warning(f"{self.request.path}, line {line}: a short row; its end is missing.")
            yield line, cells

    def _time_position(self) -> int:
        request, header = self.request, self.header
        wanted = request.time_column
        if isinstance(wanted, int) and str(wanted) not in header and 0 <= wanted < len(header):
            return wanted
        if wanted is not None:
            return request.position("observations.time_column", wanted, header, self.layout.line)
        first = next(place for place, name in enumerate(header) if name)
        if not request.knows(header[first]):
            return first
        if first:
            return first - 1  # a data frame's unnamed index
        if named := [place for place, name in enumerate(header) if name.casefold() in TIME_NAMES]:
            return named[0]
        raise request.fail(
            "the first column is taken as the time, but this is a name of the model's. Name the "
            "time column with observations.time_column.",
            self.layout.line,
            header[0],
        )
