"""Read observations of fields from one table or many, and set aside the rows not selected."""

import glob
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vfp_cli.numerics.grids.field import Field
from vfp_cli.numerics.grids.finding import Placing
from vfp_cli.numerics.grids.records import Records
from vfp_cli.observations.tables.choice import chosen_rows
from vfp_cli.observations.tables.records import RecordReader, RecordTable, sheet_of_records
from vfp_cli.observations.tables.request import Request
from vfp_cli.observations.tables.sheet import Sheet
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, SettingError, suggest

LINES = 2**40
"""More lines than a file has, so that a file's number and a line make one index."""


def read_records(
    request: Request,
    fields: Mapping[str, Field],
    variance: Any,
    held_out: Sequence[Any],
    any_name: bool,
    reads_levels: bool = True,
    placed: Callable[[Placing], Mapping[str, Field]] | None = None,
) -> RecordTable:
    """Read the observations of a table, a list of tables, or a pattern of files.

    Args:
        any_name: Whether an observation need not be of one of the `fields`.
        placed: Describes the fields anew, once it is known how the observations give their places.
    """
    sources, tables, unselected, found = _sources(request), list[RecordTable](), [], set()
    for number, source in enumerate(sources):
        sheet, stated = sheet_of_records(replace(request, source=source), fields)
        if not len(sheet.lines) and len(sources) == 1:
            raise request.fail("there are no rows below the header.")
        kept = chosen_rows(sheet, may_be_none=len(sources) > 1)[0]
        if not kept.all():
            frame = RecordReader(_part(sheet, ~kept), stated, fields).as_they_came()
            unselected.append(frame.set_axis(frame.index + number * LINES))
        if kept.any():
            if placed is not None and not tables:
                fields = placed(RecordReader(sheet, stated, fields).placing())
            reader = RecordReader(_part(sheet, kept), stated, fields)
            table, names = reader.table(variance, held_out, any_name, reads_levels)
            tables.append(
                replace(table, frame=table.frame.set_axis(table.frame.index + number * LINES))
            )
            found |= names
    label = request.name if len(sources) == 1 else f"{len(sources)} files"
    if not tables:
        raise InputError(f"none of the {label} has a row that observations.select allows.")
    table = _joined(tables, label)
    for name in set(map(str, held_out)) - found:
        advice = suggest(name, np.unique(table.records.names).tolist())
        raise SettingError("observations.held_out", name, f"no observation has this name. {advice}")
    if not unselected:
        return replace(table, frame=table.frame.reset_index(drop=True))
    return replace(table, unselected=pd.concat(unselected))


def _sources(request: Request) -> list[Any]:
    sources = []
    for given in request.source if isinstance(request.source, list) else [request.source]:
        if not isinstance(given, str | Path):
            sources.append(given)
        elif (path := Path(given).expanduser()).exists() or not glob.has_magic(str(path)):
            sources.append(path)
        elif matches := sorted(map(Path, glob.glob(str(path)))):  # noqa: PTH207
            sources += matches
        else:
            raise SettingError("observations.path", str(given), "no file matches this.")
    if not sources:
        raise SettingError("observations.path", [], "name a file.")
    return list({each if isinstance(each, Path) else id(each): each for each in sources}.values())


def _part(sheet: Sheet, kept: Array) -> Sheet:
    if kept.all():
        return sheet
    rows = np.flatnonzero(kept)
    return replace(
        sheet, columns=[column.rows(rows) for column in sheet.columns], lines=sheet.lines[rows]
    )


def _joined(tables: Sequence[RecordTable], label: str) -> RecordTable:
    table, stamps = tables[0], [each.stamps for each in tables]
    if len({each and each.calendar for each in stamps}) > 1:
        raise InputError(f"the {label} of observations do not give their times in one way.")
    if len(tables) > 1:
        ticks = [each.values for each in stamps if each is not None]
        table = replace(
            table,
            frame=pd.concat([each.frame for each in tables]),
            records=Records.joined([each.records for each in tables]),
            stamps=table.stamps and replace(table.stamps, values=np.concatenate(ticks)),
            held_out=np.concatenate([each.held_out for each in tables]),
        )
    counts = ", ".join(
        f"{n:,} of {name}" for name, n in pd.Series(table.records.names).value_counts().items()
    )
    return replace(
        table, understood=f"{label}: {counts}; {'with' if table.stamps else 'without'} times"
    )
