"""The variables that describe the fields: those of a member, and those of a separate grid file."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from vfp_cli.numerics.grids.axes import is_rotated, role_of
from vfp_cli.support.errors import InputError

_STAGGER = re.compile(r"_(rho|u|v|psi|stag)$")


class Catalogue:
    """Looks up xarray's variables by their names.

    Args:
        mean_of: Gives a variable's mean over the members, by its name. Levels that follow the
            surface are placed by that.
    """

    def __init__(
        self, member: Any, label: str, grid: Any = None, mean_of: Callable[[str], Any] | None = None
    ) -> None:
        self.label, self.sizes, self._mean_of = label, dict(member.sizes), mean_of
        self.variables: dict[str, Any] = {
            str(name): each for name, each in member.variables.items()
        }
        self.coordinates, self._own = set(map(str, member.coords)), set(self.variables)
        for name, variable in () if grid is None else grid.variables.items():
            variable = variable.squeeze(
                [axis for axis, size in variable.sizes.items() if size == 1]
            )
            if (
                name not in self.variables
                and (fitted := self._on_our_dimensions(variable)) is not None
            ):
                self.variables[str(name)] = fitted
                self.sizes |= fitted.sizes
        self.coordinates |= (
            set() if grid is None else set(map(str, grid.coords)) & set(self.variables)
        )
        self.roles = {name: role_of(name, variable) for name, variable in self.variables.items()}

    def fail(self, problem: str) -> InputError:
        return InputError(f"{self.label}: {problem}")

    def attribute(self, name: str, key: str) -> str:
        variable = self.variables.get(name)
        return "" if variable is None else str((variable.encoding | variable.attrs).get(key, ""))

    def dimensions(self, name: str) -> tuple[str, ...]:
        return tuple(map(str, self.variables[name].dims))

    def is_time(self, dimension: str) -> bool:
        return (self.roles.get(dimension) or role_of(dimension)) == "time"

    def is_vertical(self, dimension: str) -> bool:
        return (self.roles.get(dimension) or role_of(dimension)) == "vertical"

    def is_rotated(self, name: str) -> bool:
        return is_rotated(name, self.variables.get(name))

    def in_space(self, name: str) -> set[str]:
        """Return a variable's dimensions, without any of time."""
        return {dimension for dimension in self.dimensions(name) if not self.is_time(dimension)}

    def numbers(self, name: str, onto: Sequence[str] | None = None) -> Any:
        """Load a variable as real numbers: its mean over the members, moved `onto` some dimensions.

        A dimension that is staggered against one of those is averaged between neighbours.
        """
        is_mean = self._mean_of is not None and name in self._own and onto is not None
        variable = self._mean_of(name) if is_mean and self._mean_of else self.variables[name]
        variable = variable.to_base_variable().astype(float).load()
        variable = variable.where(abs(variable) < 1e19)
        for dimension in variable.dims if onto is not None else ():
            family = _STAGGER.sub("", dimension)
            twins = [each for each in onto or () if _STAGGER.sub("", each) == family]
            if twins and dimension not in twins:
                variable = _restaggered(variable, dimension, twins[0], self.sizes[twins[0]])
        return variable

    def _on_our_dimensions(self, variable: Any) -> Any:
        """Rename a grid file's dimensions to the one of ours that has each one's size."""
        ours, names = self.sizes, []
        for dimension, size in variable.sizes.items():
            alike = [name for name in ours if ours[name] == size and name not in variable.dims]
            if ours.get(dimension, size) != size:
                return None
            names.append(alike[0] if dimension not in ours and len(alike) == 1 else dimension)
        if names == list(variable.dims) or len(set(names)) < len(names):
            return variable
        return type(variable.to_base_variable())(names, variable.values, variable.attrs)


def _restaggered(variable: Any, old: str, new: str, size: int) -> Any:
    axis, count = variable.get_axis_num(old), variable.sizes[old]
    first = np.arange(size) - (size > count)
    low, high = (variable.values.take(each.clip(0, count - 1), axis) for each in (first, first + 1))
    means = np.where(np.isnan(low), high, np.where(np.isnan(high), low, (low + high) / 2))
    return type(variable)([new if name == old else name for name in variable.dims], means)
