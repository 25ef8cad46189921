"""Split the text of a CSV, TSV or white-space table into a sheet."""

import csv
from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import chain, repeat

import numpy as np

from vfp_cli.tables.headings import is_familiar
from vfp_cli.tables.layout import (
    COMMENT,
    DELIMITERS,
    HEAD,
    PADDING,
    Layout,
    find_layout,
    is_footer,
    is_subheading,
    split,
)
from vfp_cli.tables.request import Request
from vfp_cli.tables.sheet import JOINT, Column, Sheet

BLOCK = 2**18
"""Characters that are split at a time."""
EDGE = 2**14
"""Characters at each end, which are read row by row for subheadings and footers."""

Row = tuple[int, list[str]]
"""A line's number, and its cells."""


def layout_of(text: str, request: Request, delimiters: Sequence[str] = DELIMITERS) -> Layout | None:
    head = text[: 2**22].split("\n", HEAD)[:HEAD]
    return find_layout(head, cache(partial(is_familiar, request=request)), delimiters)


def split_text(text: str, request: Request, layout: Layout | None) -> Sheet:
    if layout is None:
        raise request.fail(
            "no header was found. The table needs a line of column names, the time first, "
            "and rows of values below it."
        )
    try:
        return _Splitter(request, layout).sheet(text.replace(JOINT, " "))
    except csv.Error as error:
        raise request.fail(f"this is not a readable table: {error}.") from None


class _Splitter:
    def __init__(self, request: Request, layout: Layout) -> None:
        self.request, self.layout, self.header = request, layout, layout.header
        self.columns = [Column(name) for name in self.header]
        self.lines = [np.empty(0, int)]
        self.first_row: list[str] = []
        self.warned = False

    def sheet(self, text: str) -> Sheet:
        number = self.layout.line + 1
        for block, last in self._blocks(text):
            if last or not self.first_row or not self._add_plain(block, number):
                self._add_rows(self._trimmed(list(self._rows(block, number)), last))
            number += block.count("\n") + 1
        lines = np.concatenate(self.lines)
        return Sheet(self.request, self.columns, lines, self.layout.line, self.layout.delimiter)

    def _blocks(self, text: str) -> Iterator[tuple[str, bool]]:
        """Whole lines below the header, not cut inside quotes; and whether they are the last."""
        start = 0
        for _ in range(self.layout.line):
            start = text.find("\n", start) + 1 or len(text)
        end, length = len(text.rstrip(PADDING + self.layout.delimiter)), EDGE
        end = len(text) if (line_end := text.find("\n", end)) < 0 else line_end
        while end - start > 2 * EDGE:
            stop = text.find("\n", min(start + length, end - EDGE), end)
            for _ in range(100):
                if stop < 0 or text.count('"', start, stop) % 2 == 0:
                    break
                stop = text.find("\n", stop + 1, end)
            if stop < 0:
                break
            yield text[start:stop], False
            start, length = stop + 1, BLOCK
        yield text[start:end], True

    def _add_plain(self, block: str, number: int) -> bool:
        """The quick way, for lines that all have the header's cells and nothing else."""
        delimiter, width, lines = self.layout.delimiter, len(self.header), block.split("\n")
        if delimiter == " " or any(mark in block for mark in ("#", "%", "!", "//")):
            return False
        if '"' in block:
            rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
            if len(rows) != len(lines) or set(map(len, rows)) != {width}:
                return False
            cells = list(chain.from_iterable(rows))
        elif set(map(str.count, lines, repeat(delimiter))) == {width - 1}:
            cells = delimiter.join(lines).split(delimiter)
        else:
            return False
        flat = block.replace("\n", delimiter).replace('"', "")
        padded = (f" {delimiter}", f"{delimiter} ", "\t" if delimiter != "\t" else "\x1a")
        if not block.isascii() or flat != flat.strip(" ") or any(pad in flat for pad in padded):
            cells = list(map(str.strip, cells, repeat(PADDING)))
        columns = [cells[place::width] for place in range(width)]
        if "" in columns[0] or self.header[0] in columns[0]:
            return False  # an empty row, or the header again
        if any(any(columns[place]) for place in self._unnamed()):
            return False
        for column, own in zip(self.columns, columns, strict=True):
            column.append(own)
        self.lines.append(np.arange(number, number + len(lines)))
        return True

    def _rows(self, block: str, first: int) -> Iterator[Row]:
        """Less comments, empty rows, and repeats of the header."""
        delimiter, numbered = self.layout.delimiter, enumerate(block.split("\n"), first)
        for number, line in numbered:
            if COMMENT.match(line):
                continue
            while line.count('"') % 2 and f'{delimiter}"' in line:  # a cell of several lines
                if (following := next(numbered, None)) is None:
                    raise csv.Error(f"the quotation mark on line {number} is never closed")
                line += " " + following[1]
            cells = split(line if '"' in line else line.partition(" # ")[0], delimiter)
            if any(cells) and cells != self.header:
                yield number, cells

    def _trimmed(self, rows: list[Row], last: bool) -> list[Row]:
        """Without the subheadings above the values, and the footer below them."""
        if not self.first_row:
            start = next((n for n, row in enumerate(rows) if not is_subheading(row[1])), len(rows))
            rows = rows[start:]
            self.first_row = rows[0][1] if rows else []
        kept = len(rows)
        while last and kept and is_footer(rows[kept - 1][1], self.first_row):
            kept -= 1
        if kept < len(rows):
            self.request.warn("from here on is a footer, and was not read.", rows[kept][0])
        return rows[:kept]

    def _unnamed(self) -> list[int]:
        """The columns without a name; but not the first ones, which may be a data frame's index."""
        first = next(place for place, name in enumerate(self.header) if name)
        return [place for place, name in enumerate(self.header) if not name and place > first]

    def _add_rows(self, rows: list[Row]) -> None:
        request, width, unnamed = self.request, len(self.header), self._unnamed()
        for line, cells in rows:
            short = any(self.header[len(cells) :])
            if any(cells[width:]) or (self.layout.delimiter == " " and short and len(cells) > 1):
                raise request.fail(
                    f"{len(cells)} cells under a header of {width}, so it is ambiguous which is "
                    "which. Write NaN for a missing value, and quote cells with a separator.",
                    line,
                )
            cells += [""] * (width - len(cells))
            if any(cells[place] for place in unnamed):
                raise request.fail("a value stands in a column without a name.", line)
            if short and not self.warned:
                self.warned = True
                request.warn("a short row; its end is missing.", line)
        for place, column in enumerate(self.columns):
            column.append([cells[place] for _, cells in rows])
        self.lines.append(np.array([line for line, _ in rows], int))
