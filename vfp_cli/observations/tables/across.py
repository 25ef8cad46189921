"""A table that has its times in the header, and a row for each quantity."""

import numpy as np

from vfp_cli.observations.tables.cells import cells_of
from vfp_cli.observations.tables.headings import is_models
from vfp_cli.observations.tables.rows import is_value
from vfp_cli.observations.tables.sheet import Column, Sheet


def transposed(sheet: Sheet) -> Sheet:
    """Return the table with a row for each time."""
    request = sheet.request
    named = [
        column
        for column in sheet.columns
        if any(is_models(cell, request) for cell in column.sample)
    ]
    names = (named or sheet.columns)[0]
    timed = [column for column in sheet.columns if column is not names and is_value(column.name)]
    if others := [
        column.name for column in sheet.columns if column.name and column not in (names, *timed)
    ]:
        request.warn(f"these columns were not read: {', '.join(map(repr, others))}.")
    rows = zip(
        names.cells.to_pylist(), *(column.cells.to_pylist() for column in timed), strict=True
    )
    columns = [Column("time", cells_of(column.name for column in timed))]
    columns += [Column(name, cells_of(cells)) for name, *cells in rows]
    return Sheet(request, columns, np.arange(1, len(timed) + 1), None, sheet.delimiter)
