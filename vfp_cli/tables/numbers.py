"""Numbers as they are typed: either decimal mark, grouped digits, and words for "missing"."""

import math
import re
from collections.abc import Sequence

import numpy as np

from vfp_cli.support.arrays import Array
from vfp_cli.tables.sheet import JOINT, Column, Sheet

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
_SPELLING = str.maketrans("−Dd０１２３４５６７８９．－", "-ee0123456789.-")


def read_number(cell: str, mark: str) -> float | None:
    """The cell's value if `mark` is the decimal mark, or None if it is no finite number then."""
    if mark != "." or not _PLAIN.fullmatch(cell):
        cell = cell.translate(_SPELLING)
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
    """The side and the number of a reading such as '<0.5'; the side is 0 for any other."""
    limit = _LIMIT.fullmatch(cell)
    return (0, cell) if limit is None else (-1 if limit[1] in "<≤" else 1, limit[2])


def holds_numbers(column: Column) -> bool:
    """Whether most of its first cells are numbers."""
    cells = [split_limit(cell)[1] for cell in column.sample() if cell.casefold() not in MISSING]
    read = sum(any(read_number(cell, mark) is not None for mark in ".,") for cell in cells)
    return 2 * read > len(cells)


class NumberReader:
    """Reads a sheet's columns of numbers. Together, `columns` show which mark is the decimal."""

    def __init__(self, sheet: Sheet, columns: Sequence[Column]) -> None:
        self.sheet, self.columns = sheet, columns
        self.missing = MISSING | {str(word).casefold() for word in sheet.request.missing}
        self._proofs: dict[int, str | None] = {}

    def read(self, column: Column, wanted: Array | None = None) -> tuple[Array, Array]:
        """Each row's number or NaN, and its side. Rows that are not `wanted` may hold anything."""
        sides = np.zeros(len(self.sheet.lines), np.int8)
        if column.numbers is not None:
            values = column.numbers.astype(float)
            for row in np.flatnonzero(np.isinf(values))[:1].tolist():
                raise self.sheet.fail("the value is infinite.", row, column.name)
            return values, sides
        values, mark = np.empty(len(sides)), self._mark(column)
        for joined, (first, cells) in zip(column.joined, column.blocks(), strict=True):
            values[first : first + len(cells)] = block = _plain_numbers(joined, cells, mark)
            for row in (first + np.flatnonzero(~np.isfinite(block))).tolist():
                cell, values[row] = cells[row - first], np.nan
                if cell.casefold() not in self.missing and (wanted is None or wanted[row]):
                    values[row], sides[row] = self._unusual(cell, mark, row, column)
        return values, sides

    def _unusual(self, cell: str, mark: str, row: int, column: Column) -> tuple[float, int]:
        side, number = split_limit(cell)
        if (value := read_number(number, mark)) is None:
            raise self.sheet.fail(
                f"'{cell:.60}' is not a finite number with the column's decimal mark '{mark}'. "
                f"Correct it, or list it in {self.sheet.request.group}.missing.",
                row,
                column.name,
            )
        return value, side

    def _mark(self, column: Column) -> str:
        """The column's own proof, else the file's, else convention. 1,234 may stay ambiguous."""
        sheet = self.sheet
        commas = any("," in block for other in self.columns for block in other.joined)
        if sheet.request.decimal or not (commas or sheet.delimiter == ";"):
            return sheet.request.decimal or "."
        if proof := self._proof(column):
            return proof
        marked = (
            (first + place, cell)
            for first, cells in column.blocks()
            for place, cell in enumerate(cells)
            if read_number(split_limit(cell)[1], ".") is not None and ("." in cell or "," in cell)
        )
        if (doubtful := next(marked, None)) is None:
            return "."
        if len(proven := {self._proof(other) for other in self.columns} - {None}) == 1:
            return str(proven.pop())
        written = "," if "," in doubtful[1] else "."
        whole = any(cell.isdecimal() for _, cells in column.blocks() for cell in cells)
        if not whole if sheet.delimiter == ";" else written == ".":
            return written
        raise sheet.fail(
            f"'{doubtful[1]}' is ambiguous: the mark may be a decimal mark or may group "
            f"thousands. Set {sheet.request.group}.decimal to 'point' or 'comma'.",
            doubtful[0],
            column.name,
        )

    def _proof(self, column: Column) -> str | None:
        """The mark of the first cell that is a number with one mark only."""
        if id(column) not in self._proofs:
            cells = (
                split_limit(cell)[1]
                for block in column.joined
                if "." in block or "," in block
                for cell in block.split(JOINT)
                if cell.casefold() not in self.missing
            )
            fits = ([mark for mark in ".," if read_number(c, mark) is not None] for c in cells)
            self._proofs[id(column)] = next((marks[0] for marks in fits if len(marks) == 1), None)
        return self._proofs[id(column)]


def _plain_numbers(joined: str, cells: list[str], mark: str) -> Array:
    """The cells that Python reads as they stand, and NaN for the others."""
    if "_" in joined or not joined.isascii() or (mark == "," and "." in joined):
        return np.full(len(cells), np.nan)
    if mark == ",":
        cells = joined.replace(",", ".").split(JOINT)
    try:
        return np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        return np.fromiter(map(_float_or_nan, cells), float, len(cells))


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell) if cell else math.nan
    except ValueError:
        return math.nan
