"""Write an analysis: copies of the members' files with their new values, and the statistics."""

import os
import shutil
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from vfp_cli.numerics.grids.field import Field
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import log
from vfp_cli.tasks.offline.analysis import STATISTICS, Analysed
from vfp_cli.tasks.offline.members import Members, is_zarr
from vfp_cli.tasks.offline.packing import Packing, write_packed
from vfp_cli.tasks.offline.tiles import Blocks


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
        first, self._cut = members[0], set[str]()
        self._shapes = {name: first[name].shape for name in fields}
        wanted = {name for f in fields.values() for name in (*f.dimensions, *f.grid.names)}
        grid = first[
            [variable for variable in first.variables if variable in wanted]
        ].drop_encoding()
        stated = {
            name
            for name in grid.variables
            if name in grid.dims or "deg" in str(grid[name].attrs.get("units"))
        }
        derived = {
            name: each for name, each in _grid_variables(fields).items() if name not in stated
        }
        grid.set_coords(list(grid.data_vars)).assign_coords(derived).drop_attrs(
            deep=False
        ).to_netcdf(statistics, engine="netcdf4")
        self._statistics = self.enter_context(netCDF4.Dataset(statistics, "a"))
        for field in fields.values():
            self._add_statistics(field, first[field.name])

    def storable(self, blocks: Blocks) -> Blocks:
        """Return the blocks as the files can hold them; the same object if nothing had to change.

        Packed integers can hold any value, since they are packed anew.
        """
        for name in self._shapes.keys() & blocks.keys():
            packing = Packing.of(self._files[0][name])
            if (held := packing.storable(blocks[name])) is not blocks[name]:
                if (
                    not np.array_equal(held, np.rint(blocks[name]), equal_nan=True)
                    and name not in self._cut
                ):
                    self._cut.add(name)
                    log.warning(
                        f"some analysed values of '{name}' lay outside the range that its files "
                        "can hold, and were cut to that."
                    )
                blocks = {**blocks, name: held}
        return blocks

    def write(self, made: Analysed) -> None:
        for field in made.tile.updated:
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

            self.callback(_consolidate, path)
            return zarr.open_group(path, mode="r+", use_consolidated=False)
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


def _consolidate(path: Path) -> None:
    """Bring a Zarr store's summary of its attributes up to date, if it has one."""
    import zarr

    if zarr.open_group(path, mode="r").metadata.consolidated_metadata is not None:
        with warnings.catch_warnings(action="ignore"):
            zarr.consolidate_metadata(path)


def _put(
    variable: Any, dimensions: Sequence[Any], rows: Mapping[str, slice], values: Array
) -> None:
    write_packed(
        variable, tuple(rows.get(dimension, slice(None)) for dimension in dimensions), values
    )


def _grid_variables(fields: Mapping[str, Field]) -> dict[str, xr.Variable]:
    """Return the coordinates of the fields' grids, as they were understood."""
    variables = {}
    for grid in dict.fromkeys(field.grid for field in fields.values()):
        for turn, (name, values) in enumerate(zip(grid.names, grid.coordinates, strict=True)):
            if grid.placed is not None:
                values = np.where(grid.placed.reshape(grid.shape), values, np.nan)
            stated = (
                {"units": ("degrees_east", "degrees_north")[turn]}
                if grid.space.sphere
                else {"standard_name": f"projection_{'xy'[turn % 2]}_coordinate"}
            )
            variable = xr.Variable(grid.dimensions, values, stated)
            variables[name] = variable.squeeze(
                [each for each, size in variable.sizes.items() if size == 1]
            )
    return variables
