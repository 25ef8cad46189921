"""A Dataset of observations, on a grid with gaps or along a list of points, as a DataFrame."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from vfp_cli.numerics.grids.axes import role_of
from vfp_cli.observations.tables.apart import read_apart
from vfp_cli.observations.tables.conventions import valid_values
from vfp_cli.observations.tables.headings import is_models
from vfp_cli.observations.tables.request import Request
from vfp_cli.observations.tables.stated import Stated
from vfp_cli.support.names import fold


def frame_of_points(request: Request) -> tuple[pd.DataFrame, Stated]:
    if not isinstance(source := request.source, Path):
        return _frame(source.to_dataset() if isinstance(source, xr.DataArray) else source, request)

    def read() -> tuple[pd.DataFrame, Stated]:
        try:
            with xr.open_dataset(source, engine="netcdf4", decode_timedelta=False) as dataset:
                return _frame(dataset, request)
        except (OSError, RuntimeError, OverflowError) as error:
            raise request.fail(f"this NetCDF file cannot be read: {error}.") from None

    return read_apart(read, request, source.stat().st_size)


def _frame(dataset: xr.Dataset, request: Request) -> tuple[pd.DataFrame, Stated]:
    """Return a row for each point that has a value, with all that lies along its dimensions."""
    variables: dict[str, Any] = {
        str(name): variable for name, variable in dataset.variables.items()
    }
    read = [
        variable
        for name, variable in variables.items()
        if (name == "value" or is_models(name, request)) and name != "deviation"
        if fold(name) not in map(fold, [*request.select, request.deviation])
        if name not in dataset.coords and role_of(name, variable) in ("", "vertical")
    ]
    if not read:
        raise request.fail(f"no variable is named after a field. See {request.group}.columns.")
    parts = []
    for dimensions in dict.fromkeys(variable.dims for variable in read):
        alike = [variable for variable in read if variable.dims == dimensions]
        request.require_room(alike[0].size * len(alike))
        there = np.nonzero(np.any([pd.notna(valid_values(variable)) for variable in alike], axis=0))
        places = dict(zip(dimensions, there, strict=True))
        others = [variable for variable in read if variable.dims != dimensions]
        columns = {
            _named(name, variable): valid_values(variable)[
                tuple(places[axis] for axis in variable.dims)
            ]
            for name, variable in variables.items()
            if set(variable.dims) <= set(dimensions)
            and not any(variable is other for other in others)
        }
        parts.append(pd.DataFrame(columns, range(len(there[0]))))
    frame = pd.concat(parts, ignore_index=True)
    return frame, _stated(
        {name: each for name, each in variables.items() if _named(name, each) in frame}
    )


def _stated(variables: dict[str, Any]) -> Stated:
    """Read the units, and of several variables with one role take the first that CF marks as it."""
    stated = Stated()
    for name, variable in variables.items():
        column, role = _named(name, variable), role_of(name, variable)
        stated.units[column] = str(variable.attrs.get("units", ""))
        is_marked = "axis" in variable.attrs or variable.attrs.get("standard_name") == role
        if role and is_marked and (role != "time" or variable.dtype.kind in "MO"):
            stated.roles.setdefault(role, column)
    return stated


def _named(name: str, variable: Any) -> str:
    """Return a variable's name, or its kind if only its attributes mark it as a coordinate."""
    role = role_of(name, variable)
    if role == "time" and name.upper().startswith("JULD"):  # Argo has several
        return name
    return role if role in ("longitude", "latitude", "time") and role_of(name) != role else name
