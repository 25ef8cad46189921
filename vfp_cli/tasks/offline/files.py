"""Write an analysis: copies of the members' files with their new values, and the statistics."""

import os
import shutil
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from vfp_cli.numerics.grids.field import Field
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import log
from vfp_cli.tasks.offline.analysis import STATISTICS, Analysed
from vfp_cli.tasks.offline.members import Members, is_zarr


def copies_of(paths: Sequence[Path], folder: Path) -> list[Path]:
    """Copy the files below the `folder`, as they lie below the folder that they share."""
    shared = Path(os.path.commonpath([path.absolute().parent for path in paths]))
    copies = [folder / path.absolute().relative_to(shared) for path in paths]
    for path, copy in zip(paths, copies, strict=True):
        copy.parent.mkdir(parents=True, exist_ok=True)
        (shutil.copytree if is_zarr(path) else shutil.copyfile)(path, copy)
    return copies


class Writer(ExitStack):
    """Writes the analysed tiles.

    It skips masked values, so every mask and attribute stays as it was.
    """

    def __init__(
        self,
        copies: Sequence[Path],
        statistics: Path,
        members: Members,
        fields: Mapping[str, Field],
    ) -> None:
        super().__init__()
        self._members, self._files = members, [self._opened(path) for path in copies]
        first = members[0]
        self._shapes = {name: first[name].shape for name in fields}
        wanted = {name for f in fields.values() for name in (*f.dimensions, *f.grid.names)}
        grid = first[
            [variable for variable in first.variables if variable in wanted]
        ].drop_encoding()
        grid.set_coords(list(grid.data_vars)).drop_attrs(deep=False).to_netcdf(
            statistics, engine="netcdf4"
        )
        self._statistics = self.enter_context(netCDF4.Dataset(statistics, "a"))
        for field in fields.values():
            self._add_statistics(field, first[field.name])

    def write(self, made: Analysed) -> None:
        for field in made.tile.fields:
            shape = made.tile.shape(field, self._shapes[field.name])
            rows = {field.grid.dimensions[0]: made.tile.rows}
            members = field.restored(made.blocks[field.name], shape)
            if (along := self._members.dimension) is None:
                for file, member in zip(self._files, members, strict=True):
                    _put(file[field.name], field.dimensions, rows, member)
            else:
                dimensions = self._members.datasets[0][field.name].dims
                _put(
                    self._files[0][field.name],
                    dimensions,
                    rows,
                    np.moveaxis(members, 0, dimensions.index(along)),
                )
            index = tuple(rows.get(dimension, slice(None)) for dimension in field.dimensions)
            statistics = field.restored(made.statistics[field.name], shape)
            for kind, values in zip(STATISTICS, statistics, strict=True):
                self._statistics[f"{field.name}_{kind}"][index] = values

    def _opened(self, path: Path) -> Any:
        if is_zarr(path):
            import zarr

            return zarr.open_group(path, mode="r+")
        file = self.enter_context(netCDF4.Dataset(path, "r+"))
        file.set_auto_maskandscale(False)
        return file

    def _add_statistics(self, field: Field, variable: Any) -> None:
        file = self._statistics
        for name in set(field.dimensions) - set(file.dimensions):
            file.createDimension(name, variable.sizes[name])
        stated = {"units": variable.attrs["units"]} if "units" in variable.attrs else {}
        stated |= {
            "coordinates": " ".join(name for name in field.grid.names if name in file.variables)
        }
        for kind in STATISTICS:
            statistic = file.createVariable(
                f"{field.name}_{kind}", "f8", field.dimensions, fill_value=np.nan
            )
            statistic.setncatts(stated | {"long_name": f"{kind.replace('_', ' ')} of {field.name}"})


def _put(
    variable: Any, dimensions: Sequence[Any], rows: Mapping[str, slice], values: Array
) -> None:
    """Write values into a NetCDF or Zarr variable, packed as that is."""
    index = tuple(rows.get(dimension, slice(None)) for dimension in dimensions)
    stated = dict(variable.attrs) if hasattr(variable, "attrs") else variable.__dict__
    kind, masked = np.dtype(variable.dtype), np.isnan(values)
    if stated.keys() & {"scale_factor", "add_offset"}:
        values = (values.astype(float) - stated.get("add_offset", 0)) / stated.get(
            "scale_factor", 1
        )
    low, high = _valid_range(stated, kind)
    values = values if kind.kind == "f" else np.rint(values)
    if ((values < low) | (values > high)).any():
        log.warning(
            f"some analysed values of '{variable.name}' lay outside the range that its files "
            "can hold, and were cut to that."
        )
        values = values.clip(low, high)
    variable[index] = (
        np.where(masked, variable[index], values) if masked.any() else values
    ).astype(kind)


def _valid_range(stated: Mapping[str, Any], kind: np.dtype) -> tuple[float, float]:
    """Return the range that a variable can hold, without a marker at an end of its integers."""
    low, high = -np.inf, np.inf
    if kind.kind != "f":
        limits = np.iinfo(kind.str.replace("i", "u") if "_Unsigned" in stated else kind)
        marks = [
            *np.ravel(stated.get("_FillValue", [])),
            *np.ravel(stated.get("missing_value", [])),
        ]
        low = max([limits.min, *(int(mark) + 1 for mark in marks if mark <= limits.min + 1)])
        high = min([limits.max, *(int(mark) - 1 for mark in marks if mark >= limits.max - 1)])
    valid = stated.get("valid_range", (stated.get("valid_min", low), stated.get("valid_max", high)))
    return max(low, float(valid[0])), min(high, float(valid[1]))
