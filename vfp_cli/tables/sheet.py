"""A table as it stands in a file of any kind: named columns whose cells are not yet understood."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, suggest
from vfp_cli.support.names import fold
from vfp_cli.tables.headings import without_unit
from vfp_cli.tables.request import Request

JOINT = "\x1f"


@dataclass
class Column:
    """The cells in blocks, each joined into one string: a million small ones would fill memory.

    A binary file gives its `numbers` instead. Those that are dates are microseconds from 1970, in
    the `calendar`.
    """

    name: str
    joined: list[str] = field(default_factory=list)
    numbers: Array | None = None
    calendar: str = ""

    def append(self, cells: list[str]) -> None:
        if cells:
            self.joined.append(JOINT.join(cells))

    def blocks(self) -> Iterator[tuple[int, list[str]]]:
        """The cells of each block, with the row of its first."""
        row = 0
        for block in self.joined or [JOINT.join(_spelt(self.numbers))] * (self.numbers is not None):
            yield row, (cells := block.split(JOINT))
            row += len(cells)

    def sample(self) -> list[str]:
        """The first cells that are not empty."""
        if self.numbers is not None:
            return [cell for cell in _spelt(self.numbers[:200]) if cell]
        filled = ([cell for cell in cells if cell] for _, cells in self.blocks())
        return next((cells[:200] for cells in filled if cells), [])

    def factorised(self) -> tuple[list[str], Array]:
        """The distinct cells in the order in which they appear, and which of them each row has."""
        codes: dict[str, int] = {}
        parts = [np.empty(0, int)]
        for _, cells in self.blocks():
            for cell in dict.fromkeys(cells):
                codes.setdefault(cell, len(codes))
            parts.append(np.fromiter(map(codes.__getitem__, cells), int, len(cells)))
        return list(codes), np.concatenate(parts)


def _spelt(numbers: Array | None) -> list[str]:
    values = [] if numbers is None else numbers.tolist()
    return ["" if value != value else repr(value).removesuffix(".0") for value in values]


@dataclass
class Sheet:
    """`lines` holds each row's line in the file, and `line` is the header's, or 0 without one."""

    request: Request
    columns: list[Column]
    lines: Array
    line: int = 0
    delimiter: str = ","

    @property
    def header(self) -> list[str]:
        return [column.name for column in self.columns]

    def where(self, row: int | None) -> int | str:
        if not self.line:
            return "" if row is None else f"row {self.lines[row]}"
        return self.line if row is None else int(self.lines[row])

    def fail(self, problem: str, row: int | None = None, column: str = "") -> InputError:
        """About a row, or else about the header."""
        return self.request.fail(problem, self.where(row), column)

    def find(self, wanted: object) -> int | None:
        """Where the column of this name is: spelt exactly, in another case, or with a unit."""
        for word, names in (
            (str(wanted).strip(), self.header),
            (fold(wanted), map(fold, self.header)),
            (fold(wanted), map(fold, map(without_unit, self.header))),
        ):
            found = [place for place, name in enumerate(names) if name == word]
            if len(found) > 1:
                raise self.fail("this name stands twice in the header.", None, str(wanted))
            if found:
                return found[0]
        return None

    def position(self, key: str, wanted: object) -> int:
        """Where the column is that the setting `key` names."""
        if (place := self.find(wanted)) is None:
            advice = suggest(str(wanted), filter(None, self.header))
            raise self.fail(f"{key} names the column '{wanted}', which is missing. {advice}")
        return place
