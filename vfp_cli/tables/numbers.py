"""Numbers as they are typed: either decimal mark, grouped digits, and words for "missing"."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

MISSING = frozenset(
    ["", "na", "nan", "n/a", "n.a.", "#n/a", "#na", "<na>", "null", "none", "missing", "-", "--"]
) | {"–", "—", "?", "."}

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_SPACED = re.compile(r"[+-]?\d{1,3}([ '’\u00a0\u202f\u2009]\d{3})+([.,]\d*)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_SPELLING = str.maketrans({"−": "-", "D": "e", "d": "e"})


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


@dataclass
class MarkEvidence:
    """What one column shows of its decimal mark. Each entry is a (line, cell)."""

    proof: dict[str, tuple[int, str]] = field(default_factory=dict)
    doubtful: tuple[int, str] | None = None
    has_integers: bool = False

    def see(self, line: int, cell: str) -> None:
        if "." not in cell and "," not in cell:
            self.has_integers = True
        elif "," in cell or "." not in self.proof:
            marks = [mark for mark in ".," if read_number(cell, mark) is not None]
            if len(marks) == 1:
                self.proof.setdefault(marks[0], (line, cell))
            elif marks:
                self.doubtful = self.doubtful or (line, cell)

    def mark(self, columns: Iterable["MarkEvidence"], delimiter: str) -> str | None:
        """The column's own proof, else the file's, else convention. None: 1,234 or 1.234."""
        if self.proof:
            return min(self.proof, key=self.proof.__getitem__)
        if self.doubtful is None:
            return "."
        if len(proven := {mark for column in columns for mark in column.proof}) == 1:
            return proven.pop()
        written = "," if "," in self.doubtful[1] else "."
        if delimiter == ";":
            return None if self.has_integers else written
        return "." if written == "." else None
