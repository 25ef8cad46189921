"""A pandas DataFrame or Series, or a Parquet file, as a sheet."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from vfp_cli.observations.tables.cells import cells_of
from vfp_cli.observations.tables.headings import is_models, speaks_of_time
from vfp_cli.observations.tables.layout import PADDING
from vfp_cli.observations.tables.request import Request
from vfp_cli.observations.tables.sheet import Column, Sheet
from vfp_cli.observations.tables.stamps import SINCE_EPOCH, Stamps, calendar_of
from vfp_cli.support.arrays import Array
from vfp_cli.support.clock import STANDARD, TIME_OF_DAY
from vfp_cli.support.errors import InputError


def read_parquet(request: Request) -> Sheet:
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(request.source) as file:
            request.require_room(file.metadata.num_rows * file.metadata.num_columns)
            frame = file.read(use_pandas_metadata=True).to_pandas()
    except InputError:
        raise
    except (pa.ArrowException, ValueError, TypeError, LookupError) as error:
        raise request.fail(f"this Parquet file is damaged: {error}") from None
    return sheet_of_frame(frame, request)


def sheet_of_frame(frame: Any, request: Request) -> Sheet:
    """Make a sheet of a frame. The index comes first, unless it only counts the rows."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame(request.sole_name if frame.name is None else frame.name)
    request.require_room(frame.size)
    index, names = frame.index, list(map(label_of, frame.columns))
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    if index.names == [None] and index.dtype.kind in "iu":
        unread = [name for name in names if not is_models(name, request)]
        timed = request.time_column is not None or any(map(speaks_of_time, unread))
        levels = [] if timed or unread or pd.RangeIndex(len(index)).equals(index) else levels
    columns = [
        column_of(label_of(level.name), level) for level in levels if level.name not in names
    ]
    for column in columns[:1]:
        column.name = column.name or ("index" if any(map(speaks_of_time, names)) else "time")
    columns += [column_of(name, frame.iloc[:, place]) for place, name in enumerate(names)]
    if not columns:
        raise request.fail("it has no columns.")
    return Sheet(request, columns, np.arange(1, len(frame) + 1))


def label_of(name: object) -> str:
    """Return a column's name.

    Of several levels it is the first, since the others mostly give a unit.
    """
    name = name[0] if isinstance(name, tuple) and name else name
    return "" if name is None else str(name).strip(PADDING)


def column_of(name: str, values: Any) -> Column:
    """Make a column.

    Dates and numbers stay what they are. Anything else is read as its text would be.
    """
    values = pd.Series(values, copy=False)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if isinstance((values := values.infer_objects()).dtype, pd.PeriodDtype):
        values = values.dt.start_time
    if values.dtype.kind == "M":
        dates = pd.DatetimeIndex(values).as_unit("us")
        return Column(name, stamps=Stamps(dates.asi8, STANDARD, dates.tz))
    if values.dtype.kind == "m":
        spans = pd.TimedeltaIndex(values).as_unit("us")
        return Column(name, stamps=Stamps(spans.asi8, TIME_OF_DAY))
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiu":
        return Column(name, numbers=values.to_numpy())
    if values.dtype.kind in "fiub":
        return Column(name, numbers=values.to_numpy(float, na_value=np.nan))
    if isinstance(values.dtype, pd.StringDtype):
        cells = pa.table({"": pa.array(values.fillna(""))})[""].cast(pa.string())
        return Column(name, pc.utf8_trim(cells, PADDING))
    if len(values) and all(hasattr(value, "calendar") for value in values):
        return Column(name, stamps=_model_dates(values.to_numpy()))
    return Column(name, cells_of(map(_spelt, values.astype(object).where(values.notna(), ""))))


def _spelt(value: object) -> str:
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return text.strip(PADDING)


def _model_dates(dates: Array) -> Stamps:
    """Convert cftime's dates."""
    import cftime

    ticks = np.asarray(cftime.date2num(dates, SINCE_EPOCH, dates[0].calendar), np.int64)
    return Stamps(ticks, calendar_of(dates.min()))
