"""The members of an ensemble of fields, of which only a tile is read at a time."""

import glob
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from vfp_cli.numerics.grids.axes import MEMBERS
from vfp_cli.numerics.grids.field import Field, fields_of
from vfp_cli.numerics.grids.state import unmasked
from vfp_cli.observations.tables.conventions import valid_values
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, SettingError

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

    def fields(self, wanted: Sequence[str] | None) -> dict[str, Field]:
        """Return the fields of the first member, which the others must have too."""
        first, label = self[0], self.labels[0]
        if self.dimension is not None:
            shared = [
                name
                for name in first.data_vars
                if self.dimension not in self.datasets[0][name].dims
            ]
            if fixed := [name for name in wanted or () if name in shared]:
                raise InputError(f"{label}: '{fixed[0]}' does not run along '{self.dimension}'.")
            first = first.set_coords(shared)
        fields = fields_of(first, wanted, label)
        for other, other_label in zip(self.datasets[1:], self.labels[1:], strict=False):
            for field in fields.values():
                _require_alike(first, other, field, other_label, label)
        return fields

    def block(self, field: Field, rows: slice) -> Any:
        """Select these `rows` of the first dimension of the field's grid. Nothing is read yet."""
        chosen = {field.grid.dimensions[0]: rows}
        parts = [dataset.variables[field.name].isel(chosen) for dataset in self.datasets]
        if self.dimension is None:
            return Block(parts, self.labels)
        whole = parts[0].transpose(self.dimension, ...)
        return whole.data if whole.chunks is not None else Block([whole], self.labels, stacked=True)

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


def loaded(block: Any, field: Field, labels: Sequence[str]) -> Array:
    """Load a block as the field holds its values, with NaN where they are masked."""
    values = field.held(np.asarray(block))
    values = np.array(values, values.dtype if values.dtype.kind == "f" else float, order="C")
    valid = unmasked(values)
    for member, mask in enumerate(valid):
        if (mask != valid[0]).any():
            raise InputError(
                f"{labels[member]}: the mask of '{field.name}' differs from that of {labels[0]}. "
                "One of them is not finite, or is missing, where the other has a value."
            )
    values[:, ~valid[0]] = np.nan
    return values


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


def _opened(path: Path) -> xr.Dataset:
    import netCDF4

    from vfp_cli.observations.tables.netcdf import is_cut_off

    netCDF4.set_chunk_cache(CHUNK_CACHE)
    try:
        if is_zarr(path):
            return xr.open_dataset(path, engine="zarr", decode_times=False, cache=False)
        dataset = xr.open_dataset(path, engine="netcdf4", decode_times=False, cache=False)
    except (OSError, ValueError, RuntimeError, ImportError) as error:
        advice = " It needs the package: pip install zarr" * is_zarr(path)
        raise InputError(
            f"{path} cannot be read as an ensemble's member: {error}.{advice}"
        ) from None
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
