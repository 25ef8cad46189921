"""What the labels from pandas or xarray say: which are dates, and which column is what."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vfp_cli.support.arrays import Array
from vfp_cli.support.clock import Clock, is_date
from vfp_cli.support.errors import InputError, log
from vfp_cli.support.names import Names


def is_table(given: Any) -> bool:
    return hasattr(given, "to_parquet") or hasattr(given, "dims") or hasattr(given, "to_frame")


def as_times(given: Any, unit: str) -> tuple[Array, Clock]:
    """Return the times and their clock.

    Dates count in the `unit` from the earliest, as in a file.
    """
    cells = np.asarray(given) if np.ndim(given) == 1 else np.empty(0)
    if cells.size and (cells.dtype.kind in "Mm" or is_date(cells[0]) or _is_word(cells[0])):
        import pandas as pd

        from vfp_cli.observations.tables.read import read_times

        return read_times(pd.Series(getattr(given, "array", given)), unit)
    try:
        times = np.array(cells, float)
    except (TypeError, ValueError):
        times = np.array([np.nan])
    if not times.size or not np.isfinite(times).all():
        raise InputError("times must be finite numbers or dates, one for each row of values.")
    return times, Clock(unit=unit)


def _is_word(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return isinstance(cell, str)
    return False


def named_columns(given: Any) -> dict[str, Any] | None:
    """Return the columns of a table, a mapping or a Series; None if they lack names."""
    if hasattr(given, "to_frame") or hasattr(given, "to_dataset"):
        if given.ndim == 1:
            return {given.name: given} if isinstance(given.name, str) else None
        given = given.to_pandas() if given.ndim == 2 else None
    if getattr(getattr(given, "dtype", None), "names", None):
        return {name: given[name] for name in given.dtype.names}
    if not (isinstance(given, Mapping) or hasattr(given, "columns")):
        return None
    names = list(getattr(given, "columns", given))
    if not all(isinstance(name, str) for name in names):
        return None
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"values, column '{twice[0]}': this name stands twice in the header.")
    return {name: given[name] for name in names}


def in_order(columns: Mapping[str, Any], offered: Names, indices: Sequence[int]) -> list[Any]:
    """Return the column for each of `indices`.

    Those of unknown names fill the other places in turn.
    """
    left, places = dict(columns), list[Any]()
    for index in indices:
        matches = [name for name in left if offered.find(name) == index]
        places.append(left.pop(matches[0]) if matches else None)
    absent = [
        offered.name(index) for index, column in zip(indices, places, strict=True) if column is None
    ]
    unknown = [name for name in left if offered.find(name) is None]
    if absent and len(unknown) != len(absent):
        raise InputError(f"values has no column '{absent[0]}'. It has: {', '.join(columns)}.")
    if absent and len(columns) > 1:
        pairs = ", ".join(
            f"'{given}' as {name}" for given, name in zip(unknown, absent, strict=True)
        )
        log.warning(f"some names are not the model's, so those columns go by position: {pairs}.")
    elif left and not absent:
        log.warning(f"these columns were not read: {', '.join(map(repr, left))}.")
    others = (left[name] for name in unknown)
    return [next(others) if place is None else place for place in places]


def stacked(columns: Sequence[Any]) -> Array:
    """Stack the columns side by side, with None for pandas' own marks of a missing value."""
    arrays = [
        column.to_numpy(object, na_value=None) if hasattr(column, "iloc") else column
        for column in columns
    ]
    return np.array([np.ravel(np.asarray(array, object)) for array in arrays]).T
