"""Fields as the columns of an ensemble.

They follow one another, each in its own C order, with the masked values left out.
"""

import tempfile
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from vfp_cli.numerics.grids.field import Field
from vfp_cli.numerics.grids.finding import fields_of
from vfp_cli.numerics.grids.grids import SLACK
from vfp_cli.numerics.grids.records import Records, interpolation
from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.errors import InputError, suggest

FILL = 1e19
"""A value from this size on is a fill value, whether or not its file says so."""


def unmasked(values: Array) -> Array:
    return np.abs(values) < FILL


class FieldState:
    """A state made of fields. `columns` has the ensemble's column for each value of each field.

    It is −1 where the value is masked.
    """

    def __init__(self, member: Any, fields: Mapping[str, Field]) -> None:
        self.member, self.fields, self.size = member, fields, 0
        self.columns: dict[str, Array] = {}
        self.space = next(iter(fields.values())).grid.space
        for name, field in fields.items():
            valid = unmasked(member[name].values)
            numbers = np.where(valid, self.size + valid.cumsum().reshape(valid.shape) - 1, -1)
            self.columns[name], self.size = field.held(numbers), self.size + int(valid.sum())

    @classmethod
    def of(cls, member: Any, label: str) -> "FieldState":
        """Describe the state of a model, whose fields are at one time."""
        state = cls(member, fields_of(member, None, label))
        if any(field.times is not None and field.times.size > 1 for field in state.fields.values()):
            raise InputError(f"{label} has several times. Give it the fields of one.")
        return state

    @cached_property
    def packed(self) -> bytes:
        """The member as a NetCDF file, from which a stored result knows its fields."""
        scalars = [name for name, variable in self.member.data_vars.items() if not variable.ndim]
        with tempfile.TemporaryDirectory() as folder:
            self.member[[*self.fields, *scalars]].assign_coords(self._places).to_netcdf(
                path := Path(folder, "fields.nc")
            )
            return path.read_bytes()

    @classmethod
    def unpacked(cls, packed: Array) -> "FieldState":
        import xarray as xr

        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "fields.nc")).write_bytes(packed.tobytes())
            return cls.of(xr.load_dataset(path), "the result")

    @property
    def _places(self) -> dict[str, Any]:
        names = {name for field in self.fields.values() for name in field.grid.names}
        return {name: self.member[name] for name in names if name in self.member.data_vars}

    def flat(self, held: Mapping[str, Array]) -> Ensemble:
        """Make an ensemble from each field's (members, times, levels, points)."""
        ensemble = np.empty((len(next(iter(held.values()))), self.size))
        for name, columns in self.columns.items():
            ensemble[:, columns[columns >= 0]] = held[name][:, columns >= 0]
        return ensemble

    def held(self, ensemble: Array, name: str) -> Array:
        """Return one field of the ensemble as the field holds it, with NaN where it is masked."""
        columns = self.columns[name]
        return np.where(columns >= 0, ensemble[..., columns], np.nan)

    def values(self, ensemble: Array, name: str) -> Array:
        """Return one field of the ensemble in the variable's own shape."""
        return self.fields[name].restored(self.held(ensemble, name), self.member[name].shape)

    @cached_property
    def sites(self) -> tuple[Array, Array, Array]:
        """The name of each column's field, its point in the `space`, and its level."""
        count = 3 if self.space.sphere else len(self.space.period)
        names, points = np.empty(self.size, object), np.empty((self.size, count))
        levels = np.empty(self.size)
        for name, field in self.fields.items():
            *_, point = where = np.nonzero(self.columns[name] >= 0)
            columns = self.columns[name][where]
            heights = np.broadcast_to(field.levels_at(), self.columns[name].shape)
            names[columns], levels[columns] = name, np.nan_to_num(heights[where])
            points[columns] = self.space.points(field.grid.places())[point]
        return names, points, levels

    def operator(self, records: Records) -> Any:
        """Return the sparse matrix that reads a member.

        The row of an observation that is outside is empty.
        """
        matrix = scipy.sparse.csr_array((len(records), self.size))
        for name in set(records.names.tolist()) & set(self.fields):
            weights = interpolation(self.fields[name], records).tocoo()
            point, level = np.divmod(weights.col, len(self.fields[name].levels))
            columns = self.columns[name][0, level, point]
            dry = np.bincount(weights.row, weights.data * (columns < 0), len(records))[weights.row]
            kept = (columns >= 0) & (dry <= SLACK)
            entries = (
                (weights.data / (1 - dry.clip(max=0.5)))[kept],
                (weights.row[kept], columns[kept]),
            )
            matrix += scipy.sparse.csr_array(entries, matrix.shape)
        return matrix

    def bounds(self, given: Any) -> Any:
        """Convert bounds that are given by the fields' names to one pair for all the columns."""
        if not isinstance(given, Mapping):
            return given
        sides = np.array([[-np.inf], [np.inf]]).repeat(self.size, axis=1)
        for name, pair in field_bounds(given, self.fields, self.member).items():
            columns = self.columns[name]
            for side, bound in zip(sides, pair, strict=True):
                side[columns[columns >= 0]] = np.broadcast_to(bound, columns.shape)[columns >= 0]
        return tuple(sides)


def field_bounds(
    given: Any, fields: Mapping[str, Field], member: Any
) -> dict[str, tuple[Array, Array]]:
    """Return each field's bounds, from one (lower, upper) for all or a mapping of those by name.

    A bound that varies by place is an array, a DataArray or the name of one of the `member`'s
    variables. It is returned as the field holds its values.
    """
    pairs, found = given if isinstance(given, Mapping) else dict.fromkeys(fields, given), {}
    for name, pair in pairs.items():
        if name not in fields:
            raise InputError(f"the model's bounds name '{name}', no field. {suggest(name, fields)}")
        try:
            low, high = (
                _held_bound(
                    member[bound] if isinstance(bound, str) else bound, free, fields[name], member
                )
                for bound, free in zip(pair, (-np.inf, np.inf), strict=True)
            )
        except (TypeError, ValueError, KeyError):
            low = high = np.array(np.nan)
        if not (low <= high).all():
            raise InputError(
                f"the model's bounds of '{name}' must be (lower, upper); got {pair!r:.200}."
            )
        found[name] = low, high
    return found


def _held_bound(bound: Any, free: float, field: Field, member: Any) -> Array:
    if bound is None or not np.ndim(bound):
        return np.array(free if bound is None else float(bound))
    sizes = dict(member[field.name].sizes)
    values = bound.variable.set_dims(sizes).values if hasattr(bound, "variable") else bound
    held = field.held(np.broadcast_to(np.array(values, float), tuple(sizes.values())))
    return np.where(np.isnan(held), free, held)
