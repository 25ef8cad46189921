"""Columns that are not read may still change what a reading means. Each such doubt is refused."""

import numpy as np

from vfp_cli.support.arrays import Array
from vfp_cli.support.names import fold
from vfp_cli.tables import headings
from vfp_cli.tables.sheet import Column, Sheet
from vfp_cli.tables.time_columns import may_be_finer


class Unread:
    """Those that are neither `used`, nor left out on purpose. `time_name` heads the time."""

    def __init__(self, sheet: Sheet, used: set[int], time_name: str) -> None:
        self.sheet, self.time_name, self.group = sheet, time_name, sheet.request.group
        dropped = set(map(fold, sheet.request.columns))
        self.columns = [
            column
            for place, column in enumerate(sheet.columns)
            if place not in used and fold(column.name) not in dropped and column.sample
        ]

    def require_one_series(self, rows: Array, repeated: Array) -> None:
        """`rows` are one quantity's, by time; `repeated` marks each that has the last one's."""
        for column in self.columns:
            word = headings.keyword(column.name)
            if headings.STATIONS.fullmatch(word) and self.sheet.request.station is None:
                choose = f"Choose one, as in {self.group}.station={column.sample[0]}"
                self._require_same(column, rows, f"the file holds several stations. {choose}")
            elif word in headings.UNITS:
                problem = "one quantity has several units. Convert them to one"
                self._require_same(column, rows[column.cells.lengths[rows] > 0], problem)
            elif repeated.any() and may_be_finer(column, self.time_name):
                problem = (
                    "it is ambiguous whether this is part of the time: rows that differ in it "
                    f"share their '{self.time_name}'. Put the whole time in one column"
                )
                self._require_same(column, rows, problem, among=repeated)

    def _require_same(
        self, column: Column, rows: Array, problem: str, among: Array | bool = True
    ) -> None:
        cells, codes = column.cells.factorised
        spellings = np.unique([fold(cell) for cell in cells], return_inverse=True)[1]
        if (differs := among & (np.diff(spellings[codes[rows]]) != 0)).any():
            advice = f"or if it does not matter, set '{self.group}.columns.{column.name}=null'."
            raise self.sheet.fail(f"{problem}; {advice}", rows[1:][differs].min(), column.name)
