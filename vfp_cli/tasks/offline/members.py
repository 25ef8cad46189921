"""The members of an ensemble of fields, of which only a tile is read at a time."""

import glob
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from vfp_cli.numerics.grids.axes import MEMBERS
from vfp_cli.numerics.grids.catalogue import Catalogue
from vfp_cli.numerics.grids.field import Field
from vfp_cli.numerics.grids.finding import FieldFinder, Placing
from vfp_cli.numerics.grids.state import unmasked
from vfp_cli.observations.tables.conventions import valid_values
from vfp_cli.runs.schema import Ensemble
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, SettingError, suggest

CHUNK_CACHE = 2**20
"""Bytes that NetCDF keeps of a variable in each open file. Its default would hold them whole."""


@dataclass(frozen=True)
class Members:
    """A Dataset for each, or one along the `dimension`. `labels` name them in messages."""

    datasets: Sequence[xr.Dataset]
    labels: Sequence[str]
    dimension: str | None

    @classmethod
    def of(cls, dataset: xr.Dataset, label: str) -> "Members":
        dimension = next(
            (str(dimension) for dimension in dataset.dims if str(dimension).lower() in MEMBERS),
            None,
        )
        if dimension is None or dataset.sizes[dimension] < 2:
            raise InputError(
                f"{label}: an ensemble needs two members or more, along a dimension 'member' or "
                "in a file each."
            )
        labels = [f"{label}, member {number}" for number in range(dataset.sizes[dimension])]
        return cls([dataset], labels, dimension)

    @classmethod
    def opened(cls, paths: Sequence[Path]) -> "Members":
        datasets = list(map(_opened, paths))
        if len(paths) == 1:
            return cls.of(datasets[0], str(paths[0]))
        return cls(datasets, list(map(str, paths)), None)

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, number: int) -> xr.Dataset:
        if self.dimension is None:
            return self.datasets[number]
        return self.datasets[0].isel({self.dimension: number}, drop=True)

    @property
    def chunked(self) -> bool:
        return any(variable.chunks is not None for variable in self.datasets[0].variables.values())

    def fields(self, keys: Ensemble, placing: Placing) -> dict[str, Field]:
        """Describe the first member's fields: those to update, and then those only to read."""
        first, label, along = self[0], self.labels[0], self.dimension
        names = list(map(str, first.data_vars))
        varying = [name for name in names if along is None or along in self.datasets[0][name].dims]
        if fixed := [
            name for name in keys.variables or () if name in names and name not in varying
        ]:
            raise InputError(f"{label}: '{fixed[0]}' does not run along '{along}'.")
        grid = (
            _opened(Path(keys.grid).expanduser(), "ensemble.grid")
            if isinstance(keys.grid, str)
            else keys.grid
        )
        finder = FieldFinder(Catalogue(first, label, grid, self._mean_of), placing, keys.mask)
        if isinstance(keys.mask, dict) and (
            unknown := [name for name in keys.mask if name not in names]
        ):
            raise SettingError(
                "ensemble.mask", unknown[0], f"no such field. {suggest(unknown[0], names)}"
            )
        return finder.others(finder.fields(keys.variables, varying), names)

    def require_alike(self, fields: Iterable[Field]) -> None:
        """Refuse members that lack one of the first's `fields`, or have it on another grid."""
        for field in fields:
            for other, label in zip(self.datasets[1:], self.labels[1:], strict=False):
                _require_alike(self[0], other, field, label, self.labels[0])

    def block(self, field: Field, rows: slice) -> Any:
        """Select these `rows` of the first dimension of the field's grid. Nothing is read yet."""
        chosen = {field.grid.dimensions[0]: rows}
        parts = [dataset.variables[field.name].isel(chosen) for dataset in self.datasets]
        if self.dimension is None or self.dimension not in parts[0].dims:
            return Block(parts * (len(self) // len(parts)), self.labels)
        whole = parts[0].transpose(self.dimension, ...)
        return whole.data if whole.chunks is not None else Block([whole], self.labels, stacked=True)

    def _mean_of(self, name: str) -> Any:
        """Return a variable's mean over the members, reading one at a time."""
        if self.dimension is not None and self.dimension not in self.datasets[0][name].dims:
            return self.datasets[0].variables[name]
        first = self[0].variables[name].to_base_variable()
        total = sum(valid_values(self[n].variables[name]).astype(float) for n in range(len(self)))
        return first.copy(data=np.asarray(total / len(self)))

    def close(self) -> None:
        for dataset in self.datasets:
            dataset.close()


@dataclass(frozen=True)
class Block:
    """xarray's variables, which read their files when they are asked for their values."""

    parts: Sequence[Any]
    labels: Sequence[str]
    stacked: bool = False

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        values = []
        for part, label in zip(self.parts, self.labels, strict=False):
            try:
                values.append(valid_values(part.copy(deep=False)))  # the copy keeps them, not we
            except (OSError, RuntimeError) as error:
                raise InputError(f"{label} is damaged: {error}.") from None
        return values[0] if self.stacked else np.stack(values)


def loaded(block: Any, field: Field, points: slice) -> tuple[Array, Array]:
    """Load a block as the field holds its values, with NaN where any member has none.

    With it comes each member's count of the values that it lacks and another has, and last the
    count of those that some member has.
    """
    values = field.held(np.asarray(block))
    values = np.array(values, values.dtype if values.dtype.kind == "f" else float, order="C")
    valid = unmasked(values)
    if field.mask is not None:
        valid &= field.mask[..., points]
    if field.grid.placed is not None:
        valid &= field.grid.placed[points]
    somewhere = np.count_nonzero(valid.any(axis=0))
    values[:, ~valid.all(axis=0)] = np.nan
    return values, np.append(somewhere - np.count_nonzero(valid, axis=(1, 2, 3)), somewhere)


def member_paths(given: str | Sequence[str]) -> list[Path]:
    """Return the files that the patterns match, with numbers in their names in order."""
    found: dict[Path, None] = {}
    for pattern in [given] if isinstance(given, str) else given:
        path = Path(pattern).expanduser()
        matches = [path] if path.exists() else list(map(Path, glob.glob(str(path))))  # noqa: PTH207
        if path.is_dir() and not is_zarr(path):
            matches = list(path.glob("*.nc"))
        if not matches:
            raise SettingError("ensemble.path", pattern, "no file matches this.")
        found |= dict.fromkeys(sorted(matches, key=lambda match: (len(str(match)), match)))
    return list(found)


def is_zarr(path: Path) -> bool:
    return any((path / name).exists() for name in ("zarr.json", ".zgroup"))


def _opened(path: Path, what: str = "an ensemble's member") -> xr.Dataset:
    import netCDF4

    from vfp_cli.observations.tables.netcdf import is_cut_off

    netCDF4.set_chunk_cache(CHUNK_CACHE)
    try:
        if is_zarr(path):
            return xr.open_dataset(path, engine="zarr", decode_times=False, cache=False)
        dataset = xr.open_dataset(path, engine="netcdf4", decode_times=False, cache=False)
    except (OSError, ValueError, RuntimeError, ImportError) as error:
        advice = " It needs the package: pip install zarr" * is_zarr(path)
        raise InputError(f"{path} cannot be read as {what}: {error}.{advice}") from None
    if is_cut_off(path, dataset):
        raise InputError(f"{path} is cut off: it is shorter than its header says.")
    return dataset


def _require_alike(first: Any, other: Any, field: Field, label: str, original: str) -> None:
    if field.name not in other.variables:
        raise InputError(f"{label}: there is no variable '{field.name}', as {original} has.")
    ours, theirs = first[field.name], other[field.name]
    if (ours.dims, ours.shape) != (theirs.dims, theirs.shape):
        raise InputError(
            f"{label}: the grid of '{field.name}' is {dict(theirs.sizes)}, but in {original} it is "
            f"{dict(ours.sizes)}."
        )
    for name in (*field.grid.names, field.vertical, field.time):
        if name in first.variables and not first.variables[name].equals(other.variables.get(name)):
            raise InputError(f"{label}: its grid differs from that of {original}, in '{name}'.")
