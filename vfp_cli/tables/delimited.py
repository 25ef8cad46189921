"""Split the text of a CSV, TSV or white-space table into a sheet."""

import csv
from collections.abc import Iterator, Sequence
from functools import cache, partial

import numpy as np

from vfp_cli.tables.cells import Cells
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
from vfp_cli.tables.regular import split_regular
from vfp_cli.tables.request import Request
from vfp_cli.tables.sheet import Column, Sheet

BLOCK = 2**18
"""Bytes that are split at a time."""
EDGE = 2**14
"""Bytes at each end, which are read row by row for subheadings and footers."""

UNREADABLE = "\N{REPLACEMENT CHARACTER}".encode()
"""For the zero bytes that a power cut leaves, which NumPy would take for the end of a cell."""

Row = tuple[int, list[str]]
"""A line's number, and its cells."""


def layout_of(
    text: bytearray, request: Request, delimiters: Sequence[str] = DELIMITERS
) -> Layout | None:
    head = [line.decode(errors="replace") for line in text[: 2**22].split(b"\n", HEAD)[:HEAD]]
    return find_layout(head, cache(partial(is_familiar, request=request)), delimiters)


def split_text(text: bytearray, request: Request, layout: Layout | None) -> Sheet:
    if layout is None:
        raise request.fail(
            "no header was found. The table needs a line of column names, the time first, "
            "and rows of values below it."
        )
    try:
        return _Splitter(request, layout).sheet(
            text.replace(b"\0", UNREADABLE) if 0 in text else text
        )
    except csv.Error as error:
        raise request.fail(f"this is not a readable table: {error}.") from None


class _Splitter:
    def __init__(self, request: Request, layout: Layout) -> None:
        self.request, self.layout, self.header = request, layout, layout.header
        self.first_row: list[str] = []
        self.warned = False

    def sheet(self, text: bytearray) -> Sheet:
        """The cells stay in `text`. Those of an irregular block are written over its lines."""
        number, width = self.layout.line + 1, len(self.header)
        kind = np.int32 if len(text) < 2**30 else np.int64
        starts, lengths, lines = [], [], []
        for span, last in self._blocks(text):
            block = text[span]
            if self.first_row and not last and (cells := self._regular(block)):
                count = len(cells) // width
                lines.append(np.arange(number, number + count))
            else:
                count = block.count(b"\n") + 1
                rows = self._trimmed(list(self._rows(block.decode(), number)), last)
                lines.append(np.array([line for line, _ in rows], int))
                cells = self._checked(rows)
                text[span.start : span.start + len(cells.text)] = cells.text
            starts.append(cells.starts.astype(kind) + span.start)
            lengths.append(cells.lengths.astype(kind))
            number += count
        cells = Cells(text, np.concatenate(starts), np.concatenate(lengths))
        columns = [Column(name, cells[place::width]) for place, name in enumerate(self.header)]
        layout = self.layout
        return Sheet(self.request, columns, np.concatenate(lines), layout.line, layout.delimiter)

    def _blocks(self, text: bytearray) -> Iterator[tuple[slice, bool]]:
        """Whole lines below the header, not cut inside quotes; and whether they are the last."""
        start, end, length = 0, len(text), EDGE
        for _ in range(self.layout.line):
            start = text.find(b"\n", start) + 1 or len(text)
        blank = (PADDING + self.layout.delimiter).encode()
        while end > start and text[end - 1] in blank:  # a spreadsheet's empty rows
            end -= 1
        end = len(text) if (line_end := text.find(b"\n", end)) < 0 else line_end
        while end - start > 2 * EDGE:
            stop = text.find(b"\n", min(start + length, end - EDGE), end)
            for _ in range(100 if text.find(b'"', start, stop) >= 0 else 0):
                if stop < 0 or text.count(b'"', start, stop) % 2 == 0:
                    break
                stop = text.find(b"\n", stop + 1, end)
            if stop < 0:
                break
            yield slice(start, stop), False
            start, length = stop + 1, BLOCK
        yield slice(start, end), True

    def _regular(self, block: bytearray) -> Cells | None:
        """The quick way, for lines that `_rows` and `_checked` would have nothing to say about."""
        width = len(self.header)
        if (cells := split_regular(block, self.layout.delimiter, width)) is None:
            return None
        if any(cells.lengths[place::width].any() for place in self._unnamed()):
            return None
        first, heading = cells[::width], self.header[0].encode()
        alike = first[first.lengths == len(heading)]
        if not first.lengths.all() or any((own == heading).any() for own in alike.blocks()):
            return None  # perhaps an empty row, or the header again
        return cells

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

    def _checked(self, rows: list[Row]) -> Cells:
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
        return Cells.of([cell for _, cells in rows for cell in cells[:width]])
