"""The fields of a Dataset: for each variable, its grid, its levels and its times."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vfp_cli.fields.axes import is_pressure, role_of
from vfp_cli.fields.grids import Grid
from vfp_cli.fields.space import Space
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, suggest


@dataclass(frozen=True, eq=False)
class Field:
    """Its values are held as (times, levels, points of the grid), with 1 for an axis that it lacks.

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
        """Of its values at one point."""
        return (1 if self.times is None else len(self.times.values)) * len(self.levels)

    def held(self, values: Array) -> Array:
        """From the variable's own order, behind any further axes such as the members'."""
        front = values.ndim - len(self.dimensions)
        ordered = values.transpose(*range(front), *(front + place for place in self._order))
        points = int(np.prod(ordered.shape[-len(self.grid.shape) :]))
        return ordered.reshape(*values.shape[:front], -1, len(self.levels), points)

    def restored(self, held: Array, shape: Sequence[int]) -> Array:
        """Back in the variable's own order, in which its last axes have this `shape`."""
        front = held.ndim - 3
        ordered = held.reshape(*held.shape[:front], *(shape[place] for place in self._order))
        return ordered.transpose(*range(front), *(front + np.argsort(self._order)))

    @property
    def _order(self) -> list[int]:
        last = [one for one in (self.time, self.vertical, *self.grid.dimensions) if one]
        others = [one for one in self.dimensions if one not in last]
        return [self.dimensions.index(one) for one in (*others, *last)]


def fields_of(member: Any, wanted: Sequence[str] | None, label: str) -> dict[str, Field]:
    """Those `wanted` of one `member`; by default each variable of real numbers on a grid."""
    finder, names = _Finder(member, label), list(map(str, member.data_vars))
    for name in wanted or ():
        if name not in names:
            raise InputError(f"{label}: there is no variable '{name}'. {suggest(name, names)}")
    found = {name: finder.field(name) for name in wanted or filter(finder.may_be_field, names)}
    if wanted and (lacking := [name for name, one in found.items() if one is None]):
        raise InputError(f"{label}: the variable '{lacking[0]}' lies on no horizontal grid.")
    fields = {name: one for name, one in found.items() if one is not None}
    if not fields:
        raise InputError(f"{label}: there is no field of real numbers on a grid.")
    if len({one.grid.space for one in fields.values()}) > 1:
        raise InputError(f"{label}: the fields lie in different spaces. See ensemble.variables.")
    return fields


class _Finder:
    def __init__(self, member: Any, label: str) -> None:
        self.variables, self.sizes, self.label = member.variables, member.sizes, label
        self.member, self._grids = member, dict[tuple[Any, ...], Grid]()
        self.roles = {
            str(name): role_of(name, one)
            for name, one in self.variables.items()
            if name in member.coords or role_of(name, one) in ("longitude", "latitude")
        }
        self.edges = {one.attrs.get("bounds") for one in self.variables.values()}
        self.sphere = {"longitude", "latitude"} <= set(self.roles.values())
        levels = [name for name, role in self.roles.items() if role == "vertical"]
        pressures = [one for one in levels if is_pressure(one, self.variables[one])]
        self.surface = max((float(self.variables[one].max()) for one in pressures), default=0.0)

    def may_be_field(self, name: str) -> bool:
        variable = self.variables[name]
        whole = np.dtype(variable.encoding.get("dtype", variable.dtype)).kind != "f"
        real = variable.dtype.kind == "f" and not (
            whole and "scale_factor" not in variable.encoding
        )
        return real and name not in self.roles and name not in self.edges

    def field(self, name: str) -> Field | None:
        own = tuple(map(str, self.variables[name].dims))
        roles = {one: self.roles.get(one) or role_of(one) for one in own}
        time = next((one for one in own if roles[one] == "time"), None)
        rest = [one for one in own if one != time]
        if (grid := self._grid(name, rest, roles)) is None:
            return None
        others = [one for one in rest if one not in grid.dimensions]
        deep = [one for one in others if self.sizes[one] > 1]
        if len(deep) > 1:
            raise InputError(
                f"{self.label}: '{name}' has the dimensions {', '.join(deep)} beside its grid, and "
                "can have one. Leave it out with ensemble.variables."
            )
        vertical = next(iter(deep or [one for one in others if roles[one] == "vertical"]), None)
        levels = np.array([self.surface]) if vertical is None else self._values(vertical)
        times = None if time is None else self.member[time].variable.load()
        return Field(name, own, grid, time, vertical, times, levels)

    def _grid(self, name: str, dimensions: list[str], roles: dict[str, str]) -> Grid | None:
        names = self._spherical(name, dimensions) if self.sphere else self._flat(dimensions, roles)
        spanned = {one for own in names for one in self._dimensions(own)}
        if not (horizontal := tuple(one for one in dimensions if one in spanned)):
            return None
        if (key := (horizontal, *names)) not in self._grids:
            coordinates = tuple(self._along(one, horizontal) for one in names)
            if not all(np.isfinite(one).all() for one in coordinates):
                raise InputError(f"{self.label}: the coordinates of '{name}' have a gap.")
            if self.sphere and (worst := np.abs(coordinates[1]).max()) > 90 + 1e-4:
                raise InputError(
                    f"{self.label}: '{names[1]}' has a latitude of {worst:g}, past 90."
                )
            stated = (getattr(self.variables.get(one), "attrs", {}) for one in names)
            period = () if self.sphere else tuple(float(own.get("period", 0)) for own in stated)
            shape = tuple(self.sizes[one] for one in horizontal)
            self._grids[key] = Grid(
                horizontal, shape, names, coordinates, Space(self.sphere, period)
            )
        return self._grids[key]

    def _spherical(self, name: str, dimensions: list[str]) -> tuple[str, ...]:
        stated = str(self.variables[name].encoding.get("coordinates", "")).split()
        within = [
            one
            for one in sorted(self.roles, key=lambda one: one not in stated)
            if self._dimensions(one) and set(self._dimensions(one)) <= set(dimensions)
        ]
        pair = [
            [one for one in within if self.roles[one] == role] for role in ("longitude", "latitude")
        ]
        return (pair[0][0], pair[1][0]) if all(pair) else ()

    def _flat(self, dimensions: list[str], roles: dict[str, str]) -> tuple[str, ...]:
        """A mesh has its x and y beside its points. Else each dimension is an axis."""
        own = [one for one in dimensions if roles[one] != "vertical"] or dimensions
        if {"x", "y"} <= set(self.variables) and set(self._dimensions("x")) <= set(own):
            return "x", "y"
        return tuple(own)

    def _dimensions(self, name: str) -> tuple[str, ...]:
        """Without a time of length 1, along which some models store their grid."""
        own = self.variables[name].dims if name in self.variables else (name,)
        return tuple(one for one in own if self.sizes[one] > 1 or role_of(one) != "time")

    def _values(self, name: str) -> Array:
        known = name in self.variables and self.variables[name].dtype.kind in "fiu"
        return np.array(self.variables[name].values if known else range(self.sizes[name]), float)

    def _along(self, name: str, dimensions: tuple[str, ...]) -> Array:
        own = self._dimensions(name)
        values = self._values(name).reshape([self.sizes[one] for one in own])
        ordered = values.transpose([own.index(one) for one in dimensions if one in own])
        return ordered.reshape([self.sizes[one] if one in own else 1 for one in dimensions])
