"""Columns that are not read may still change what an observation means.

Each such doubt is refused.
"""

import numpy as np

from vfp_cli.observations.tables import headings
from vfp_cli.observations.tables.sheet import Column, Sheet
from vfp_cli.observations.tables.time_columns import may_be_finer
from vfp_cli.support.arrays import Array
from vfp_cli.support.names import fold


class Unread:
    """The columns that are neither `used`, nor left out on purpose. `time_name` heads the time."""

    def __init__(self, sheet: Sheet, used: set[int], time_name: str) -> None:
        self.sheet, self.time_name, self.group = sheet, time_name, sheet.request.group
        dropped = set(map(fold, sheet.request.columns))
        self.columns = [
            column
            for place, column in enumerate(sheet.columns)
            if place not in used and fold(column.name) not in dropped and column.sample
        ]

    def require_one_series(self, rows: Array, repeated: Array) -> None:
        """Refuse one quantity's `rows` if they hold several series.

        `repeated` marks each repeated time.
        """
        in_order = bool((rows[1:] > rows[:-1]).all())
        for column in self.columns:
            word = headings.keyword(column.name)
            if headings.STATIONS.fullmatch(word) and self.sheet.request.station is None:
                choose = f"Choose one, as in {self.group}.station={column.sample[0]}"
                self._require_same(column, rows, f"the file holds several stations. {choose}")
            elif word in headings.UNITS:
                problem = "one quantity has several units. Convert them to one"
                self._require_same(column, rows[column.filled[rows]], problem)
            elif repeated.any() and may_be_finer(column, self.time_name):
                problem = (
                    "it is ambiguous whether this is part of the time: rows that differ in it "
                    f"share their '{self.time_name}'. Put the whole time in one column"
                )
                self._require_same(column, rows, problem, among=repeated)
            elif word in headings.LEVELS and repeated.any():
                choose = f"as in +{self.group}.select.{column.name}={column.sample[0]}"
                problem = f"one time has observations at several levels. Choose one, {choose}"
                self._require_same(column, rows, problem, among=repeated)
            elif (named := headings.SUBJECTS.fullmatch(word)) or not in_order:
                self._require_one_subject(column, rows, named=bool(named))

    def _require_one_subject(self, column: Column, rows: Array, named: bool) -> None:
        """Refuse a column whose values each have several rows, and overlap in time, as subjects do.

        Unless it is `named` like a subject, each series must also be one block of the file.
        """
        codes = column.factorised[1]
        count = len(np.unique(codes[rows]))
        by_time, by_line = (
            np.count_nonzero(np.diff(codes[order])) for order in (rows, np.sort(rows))
        )
        overlap = 2 * count <= len(rows) and by_time >= count
        repeats = headings.keyword(column.name) in headings.REPEATS
        if overlap and (named or by_line < count) and not repeats:
            problem = (
                f"it tells {count} series apart. For `vfp infer` or `vfp fit`, set "
                f"{self.group}.subject_column={column.name}. To read one, add "
                f"+{self.group}.select.{column.name}={column.sample[0]}"
            )
            self._require_same(column, rows, problem)

    def _require_same(
        self, column: Column, rows: Array, problem: str, among: Array | bool = True
    ) -> None:
        cells, codes = column.factorised
        spellings = np.unique([fold(cell) for cell in cells], return_inverse=True)[1]
        if (differs := among & (np.diff(spellings[codes[rows]]) != 0)).any():
            advice = f"or if it does not matter, set '{self.group}.columns.{column.name}=null'."
            raise self.sheet.fail(f"{problem}; {advice}", rows[1:][differs].min(), column.name)
