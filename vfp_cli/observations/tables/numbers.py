"""Numbers as they are typed: either decimal mark, grouped digits, and words for "missing"."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, cached_property

import numpy as np

from vfp_cli.observations.tables.cells import factorised, holding, lengths, plain_numbers
from vfp_cli.observations.tables.sheet import SAMPLE, Column, Sheet
from vfp_cli.support.arrays import Array

MISSING = frozenset(
    ["", "na", "nan", "n/a", "n.a.", "#n/a", "#na", "<na>", "null", "none", "missing", "-", "--"]
) | {"–", "—", "?", "."}

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_SPACED = re.compile(r"[+-]?\d{1,3}([ '’\u00a0\u202f\u2009]\d{3})+([.,]\d*)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_LIMIT = re.compile(r"([<≤>≥])=?\s*(.*)")
_SIDES = {"<": -1, "<=": -1, "≤": -1, ">": 1, ">=": 1, "≥": 1}
_SPELLING = str.maketrans("−Dd０１２３４５６７８９．－", "-ee0123456789.-")


def read_number(cell: str, mark: str) -> float | None:
    """Return the cell's value with this decimal `mark`, or None if it is no finite number."""
    if mark != "." or not _PLAIN.fullmatch(cell):
        cell = cell.translate(_SPELLING).strip()
        other = "," if mark == "." else "."
        if _SPACED.fullmatch(cell):
            cell = re.sub(r"[^\d.,+-]", "", cell)
        elif _GROUPED[mark].fullmatch(cell):
            cell = cell.replace(other, "")
        if other in cell or not _PLAIN.fullmatch(cell := cell.replace(",", ".")):
            return None
    value = float(cell)
    return value if math.isfinite(value) else None


def split_limit(cell: str) -> tuple[int, str]:
    """Return the side and the number of a cell such as '<0.5'; the side is 0 for any other."""
    limit = _LIMIT.fullmatch(cell)
    return (0, cell) if limit is None else (-1 if limit[1] in "<≤" else 1, limit[2])


def holds_sides(column: Column) -> bool:
    """Tell whether it qualifies another column's values, as a laboratory's column of '<' does."""
    if column.numbers is not None or holds_numbers(column):
        return False
    short = lengths(column.cells).min(initial=9) <= len("≤".encode())
    return bool(short) and not _SIDES.keys().isdisjoint(column.factorised[0])


def sides_in(column: Column) -> Array:
    cells, codes = column.factorised
    return np.array([_SIDES.get(cell, 0) for cell in cells], np.int8)[codes]


def holds_numbers(column: Column, first: int = SAMPLE) -> bool:
    """Tell whether most of its `first` cells are numbers."""
    cells = [
        split_limit(cell)[1] for cell in column.sample[:first] if cell.casefold() not in MISSING
    ]
    read = sum(any(read_number(cell, mark) is not None for mark in ".,") for cell in cells)
    return 2 * read > len(cells)


class NumberReader:
    """Reads a sheet's columns of numbers. Together they show which mark is the decimal.

    `labels` has each of them, with the names of the quantities that it holds.
    """

    def __init__(self, sheet: Sheet, labels: Mapping[Column, Sequence[str]]) -> None:
        self.sheet, self.labels, self.columns = sheet, labels, list(labels)
        self._proof = cache(self._find_proof)
        self._plain = cache(lambda column, mark: plain_numbers(column.cells, mark))

    def read(self, column: Column, wanted: Array | None = None) -> tuple[Array, Array]:
        """Return each row's number or NaN, and its side.

        Rows that are not `wanted` may hold anything.
        """
        sides = np.zeros(len(self.sheet.lines), np.int8)
        if column.stamps is not None:
            raise self.sheet.fail("it holds dates or durations, not numbers.", None, column.name)
        if column.numbers is not None:
            values = column.numbers.astype(float)
            for row in np.flatnonzero(np.isinf(values))[:1].tolist():
                raise self.sheet.fail("the value is infinite.", row, column.name)
            return values, sides
        mark = self._mark(column)
        values = self._plain(column, mark)
        if (rows := np.flatnonzero(~np.isfinite(values))).size:
            values = values.copy()
            values[rows] = np.nan
        rows = rows if wanted is None else rows[wanted[rows]]
        if rows.size:
            cells, codes = factorised(column.cells.take(rows))
            firsts = rows[np.unique(codes, return_index=True)[1]].tolist()
            read = [self._unusual(*pair, mark, column) for pair in zip(cells, firsts, strict=True)]
            values[rows], sides[rows] = np.array(read)[codes].T
        return values, sides

    def _unusual(self, cell: str, row: int, mark: str, column: Column) -> tuple[float, int]:
        if self._is_missing(cell, column):
            return math.nan, 0
        side, number = split_limit(cell)
        if (value := read_number(number, mark)) is None:
            raise self.sheet.fail(
                f"'{cell:.60}' is not a finite number with the column's decimal mark '{mark}'. "
                f"Correct it, or list it in {self.sheet.request.group}.missing.",
                row,
                column.name,
            )
        return value, side

    def _is_missing(self, cell: str, column: Column) -> bool:
        markers = self.sheet.request.markers(column.name, *self.labels.get(column, ()))
        return cell.casefold() in MISSING or cell.casefold() in (
            str(marker).casefold() for marker in markers
        )

    @cached_property
    def _any_comma(self) -> bool:
        spelt = (column for column in self.columns if column.numbers is None)
        others = (column.cells.filter(np.isnan(self._plain(column, "."))) for column in spelt)
        return any(holding(cells, ",").any() for cells in others)

    def _mark(self, column: Column) -> str:
        """Find the decimal mark from the column, the file or convention. 1,234 may stay open."""
        sheet = self.sheet
        if sheet.request.decimal or not (sheet.delimiter == ";" or self._any_comma):
            return sheet.request.decimal or "."
        if proof := self._proof(column):
            return proof
        marked = (
            (row, cell)
            for row, cell in _marked(column)
            if read_number(split_limit(cell)[1], ".") is not None
        )
        if (doubtful := next(marked, None)) is None:
            return "."
        if len(proven := {self._proof(other) for other in self.columns} - {None}) == 1:
            return str(proven.pop())
        written = "," if "," in doubtful[1] else "."
        whole = holding(column.cells, r"^\d+$").any()
        if not whole if sheet.delimiter == ";" else written == ".":
            return written
        raise sheet.fail(
            f"'{doubtful[1]}' is ambiguous: the mark may be a decimal mark or may group "
            f"thousands. Set {sheet.request.group}.decimal to 'point' or 'comma'.",
            doubtful[0],
            column.name,
        )

    def _find_proof(self, column: Column) -> str | None:
        """Return the mark of the first cell that is a number with one mark only."""
        cells = (cell for _, cell in _marked(column) if not self._is_missing(cell, column))
        for cell in cells:
            fits = [mark for mark in ".," if read_number(split_limit(cell)[1], mark) is not None]
            if len(fits) == 1:
                return fits[0]
        return None


def _marked(column: Column) -> Iterator[tuple[int, str]]:
    """Return the cells that hold a point or a comma, each with its row."""
    if column.numbers is None:
        for row in map(int, np.flatnonzero(holding(column.cells, "[.,]"))):
            yield row, column.cells[row].as_py()
