"""A table as it stands in a file of any kind: named columns whose cells are not yet understood."""

from dataclasses import dataclass
from functools import cached_property

from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, suggest
from vfp_cli.support.names import fold
from vfp_cli.tables.cells import Cells
from vfp_cli.tables.headings import without_unit
from vfp_cli.tables.request import Request

SAMPLE = 200


class Column:
    """Its `cells` of text, or from a binary file its `numbers`.

    Numbers that are dates are microseconds from 1970, in the `calendar`.
    """

    def __init__(
        self,
        name: str,
        cells: Cells | None = None,
        numbers: Array | None = None,
        calendar: str = "",
    ) -> None:
        self.name, self._cells, self.numbers, self.calendar = name, cells, numbers, calendar

    @property
    def cells(self) -> Cells:
        if self._cells is None:
            self._cells = Cells.of(_spelt(self.numbers))
        return self._cells

    @cached_property
    def sample(self) -> list[str]:
        """The first cells that are not empty."""
        if self.numbers is not None:
            return [cell for cell in _spelt(self.numbers[:SAMPLE]) if cell]
        first = self.cells[:SAMPLE]
        return list(first if first.lengths.all() else self.cells[self.cells.lengths > 0][:SAMPLE])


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

    def require(self, column: Column, holds: Array, problem: str) -> None:
        """Fail at the first row for which `holds` is false."""
        if not holds.all():
            raise self.fail(problem, int(holds.argmin()), column.name)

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
