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


def frame_of_points(request: Request) -> pd.DataFrame:
    if not isinstance(source := request.source, Path):
        return _frame(source.to_dataset() if isinstance(source, xr.DataArray) else source, request)

    def read() -> pd.DataFrame:
        try:
            with xr.open_dataset(source, engine="netcdf4", decode_timedelta=False) as dataset:
                return _frame(dataset, request)
        except (OSError, RuntimeError, OverflowError) as error:
            raise request.fail(f"this NetCDF file cannot be read: {error}.") from None

    return read_apart(read, request, source.stat().st_size)


def _frame(dataset: xr.Dataset, request: Request) -> pd.DataFrame:
    """Return a row for each point that has a value, with all that lies along its dimensions."""
    variables: dict[str, Any] = {
        str(name): variable for name, variable in dataset.variables.items()
    }
    read = [
        variable
        for name, variable in variables.items()
        if (name == "value" or is_models(name, request)) and name != "deviation"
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
    return pd.concat(parts, ignore_index=True)


def _named(name: str, variable: Any) -> str:
    """Return a variable's name, or its kind if only its attributes mark it as a coordinate."""
    role = role_of(name, variable)
    return role if role in ("longitude", "latitude", "time") and role_of(name) != role else name
