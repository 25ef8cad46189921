"""The fields of a Dataset: for each variable, its grid, its levels and its times."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vfp_cli.numerics.grids.axes import is_pressure, role_of
from vfp_cli.numerics.grids.grids import Grid
from vfp_cli.numerics.grids.space import Space
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, suggest


@dataclass(frozen=True, eq=False)
class Field:
    """A variable on a grid.

    Its values are held as (times, levels, points), with 1 for a missing axis.

    Attributes:
        dimensions: Those of the variable, in its own order.
        time, vertical: The names of those two, if it has them.
        levels: Its vertical coordinates. A field without any lies at the surface.
    """

    name: str
    dimensions: tuple[str, ...]
    grid: Grid
    time: str | None
    vertical: str | None
    times: Any = field(repr=False)
    levels: Array = field(repr=False)

    @property
    def count(self) -> int:
        """The number of its values at one point."""
        return (1 if self.times is None else len(self.times.values)) * len(self.levels)

    def held(self, values: Array) -> Array:
        """Reorder a variable's values as the field holds them, behind any leading axes."""
        front = values.ndim - len(self.dimensions)
        ordered = values.transpose(*range(front), *(front + place for place in self._order))
        points = int(np.prod(ordered.shape[-len(self.grid.shape) :]))
        return ordered.reshape(*values.shape[:front], -1, len(self.levels), points)

    def restored(self, held: Array, shape: Sequence[int]) -> Array:
        """Put held values back in the variable's order, whose last axes have this `shape`."""
        front = held.ndim - 3
        ordered = held.reshape(*held.shape[:front], *(shape[place] for place in self._order))
        return ordered.transpose(*range(front), *(front + np.argsort(self._order)))

    @property
    def _order(self) -> list[int]:
        last = [
            dimension
            for dimension in (self.time, self.vertical, *self.grid.dimensions)
            if dimension
        ]
        others = [dimension for dimension in self.dimensions if dimension not in last]
        return [self.dimensions.index(dimension) for dimension in (*others, *last)]


def fields_of(member: Any, wanted: Sequence[str] | None, label: str) -> dict[str, Field]:
    """Find a member's `wanted` fields; by default each variable of real numbers on a grid."""
    finder, names = _Finder(member, label), list(map(str, member.data_vars))
    for name in wanted or ():
        if name not in names:
            raise InputError(f"{label}: there is no variable '{name}'. {suggest(name, names)}")
    found = {name: finder.field(name) for name in wanted or filter(finder.may_be_field, names)}
    if wanted and (lacking := [name for name, field in found.items() if field is None]):
        raise InputError(f"{label}: the variable '{lacking[0]}' lies on no horizontal grid.")
    fields = {name: field for name, field in found.items() if field is not None}
    if not fields:
        raise InputError(f"{label}: there is no field of real numbers on a grid.")
    if len({field.grid.space for field in fields.values()}) > 1:
        raise InputError(f"{label}: the fields lie in different spaces. See ensemble.variables.")
    return fields


class _Finder:
    def __init__(self, member: Any, label: str) -> None:
        self.variables, self.sizes, self.label = member.variables, member.sizes, label
        self.member, self._grids = member, dict[tuple[Any, ...], Grid]()
        self.roles = {
            str(name): role_of(name, variable)
            for name, variable in self.variables.items()
            if name in member.coords or role_of(name, variable) in ("longitude", "latitude")
        }
        self.edges = {variable.attrs.get("bounds") for variable in self.variables.values()}
        self.sphere = {"longitude", "latitude"} <= set(self.roles.values())
        levels = [name for name, role in self.roles.items() if role == "vertical"]
        pressures = [level for level in levels if is_pressure(level, self.variables[level])]
        self.surface = max(
            (float(self.variables[pressure].max()) for pressure in pressures), default=0.0
        )

    def may_be_field(self, name: str) -> bool:
        variable = self.variables[name]
        whole = np.dtype(variable.encoding.get("dtype", variable.dtype)).kind != "f"
        real = variable.dtype.kind == "f" and not (
            whole and "scale_factor" not in variable.encoding
        )
        return real and name not in self.roles and name not in self.edges

    def field(self, name: str) -> Field | None:
        field_dimensions = tuple(map(str, self.variables[name].dims))
        roles = {
            dimension: self.roles.get(dimension) or role_of(dimension)
            for dimension in field_dimensions
        }
        time = next(
            (dimension for dimension in field_dimensions if roles[dimension] == "time"), None
        )
        rest = [dimension for dimension in field_dimensions if dimension != time]
        if (grid := self._grid(name, rest, roles)) is None:
            return None
        others = [dimension for dimension in rest if dimension not in grid.dimensions]
        deep = [other for other in others if self.sizes[other] > 1]
        if len(deep) > 1:
            raise InputError(
                f"{self.label}: '{name}' has the dimensions {', '.join(deep)} beside its grid, and "
                "can have one. Leave it out with ensemble.variables."
            )
        vertical = next(
            iter(deep or [other for other in others if roles[other] == "vertical"]), None
        )
        levels = np.array([self.surface]) if vertical is None else self._values(vertical)
        times = None if time is None else self.member[time].variable.load()
        return Field(name, field_dimensions, grid, time, vertical, times, levels)

    def _grid(self, name: str, dimensions: list[str], roles: dict[str, str]) -> Grid | None:
        names = self._spherical(name, dimensions) if self.sphere else self._flat(dimensions, roles)
        spanned = {dimension for name in names for dimension in self._dimensions(name)}
        if not (horizontal := tuple(dimension for dimension in dimensions if dimension in spanned)):
            return None
        if (key := (horizontal, *names)) not in self._grids:
            coordinates = tuple(self._along(name, horizontal) for name in names)
            if not all(np.isfinite(coordinate).all() for coordinate in coordinates):
                raise InputError(f"{self.label}: the coordinates of '{name}' have a gap.")
            if self.sphere and (worst := np.abs(coordinates[1]).max()) > 90 + 1e-4:
                raise InputError(
                    f"{self.label}: '{names[1]}' has a latitude of {worst:g}, past 90."
                )
            stated = (getattr(self.variables.get(name), "attrs", {}) for name in names)
            period = (
                ()
                if self.sphere
                else tuple(float(attributes.get("period", 0)) for attributes in stated)
            )
            shape = tuple(self.sizes[dimension] for dimension in horizontal)
            self._grids[key] = Grid(
                horizontal, shape, names, coordinates, Space(self.sphere, period)
            )
        return self._grids[key]

    def _spherical(self, name: str, dimensions: list[str]) -> tuple[str, ...]:
        stated = str(self.variables[name].encoding.get("coordinates", "")).split()
        within = [
            candidate
            for candidate in sorted(self.roles, key=lambda coordinate: coordinate not in stated)
            if self._dimensions(candidate) and set(self._dimensions(candidate)) <= set(dimensions)
        ]
        pair = [
            [coordinate for coordinate in within if self.roles[coordinate] == role]
            for role in ("longitude", "latitude")
        ]
        return (pair[0][0], pair[1][0]) if all(pair) else ()

    def _flat(self, dimensions: list[str], roles: dict[str, str]) -> tuple[str, ...]:
        """Find a flat grid.

        A mesh has its x and y beside its points. Else each dimension is an axis.
        """
        along = [
            dimension for dimension in dimensions if roles[dimension] != "vertical"
        ] or dimensions
        if {"x", "y"} <= set(self.variables) and set(self._dimensions("x")) <= set(along):
            return "x", "y"
        return tuple(along)

    def _dimensions(self, name: str) -> tuple[str, ...]:
        """Return a variable's dimensions, without any time of length 1."""
        along = self.variables[name].dims if name in self.variables else (name,)
        return tuple(
            dimension
            for dimension in along
            if self.sizes[dimension] > 1 or role_of(dimension) != "time"
        )

    def _values(self, name: str) -> Array:
        known = name in self.variables and self.variables[name].dtype.kind in "fiu"
        return np.array(self.variables[name].values if known else range(self.sizes[name]), float)

    def _along(self, name: str, dimensions: tuple[str, ...]) -> Array:
        along = self._dimensions(name)
        values = self._values(name).reshape([self.sizes[dimension] for dimension in along])
        ordered = values.transpose(
            [along.index(dimension) for dimension in dimensions if dimension in along]
        )
        return ordered.reshape(
            [self.sizes[dimension] if dimension in along else 1 for dimension in dimensions]
        )
