"""A variable on a grid, with its levels, its times and its mask."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vfp_cli.numerics.grids.grids import Grid
from vfp_cli.numerics.grids.vertical import Vertical
from vfp_cli.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Field:
    """A variable on a grid.

    Its values are held as (times, levels, points), with 1 for a missing axis. If its grid moves,
    each time has its own points instead.

    Attributes:
        dimensions: Those of the variable, in its own order.
        time, vertical: The names of those two, if its values are held along them.
        times: The variable that gives its time or times, if there is one.
        column: What its levels measure, and where they lie.
        mask: Held like its values, and true where they count. `mask_name` is its variable's.
        is_updated: Whether an analysis may change it.
    """

    name: str
    dimensions: tuple[str, ...]
    grid: Grid
    time: str | None
    vertical: str | None
    times: Any = field(repr=False)
    column: Vertical = field(repr=False)
    units: str = ""
    mask: Array | None = field(default=None, repr=False)
    mask_name: str = ""
    is_updated: bool = True

    @property
    def levels(self) -> Array:
        """Its usual vertical coordinates. A field without any lies at the surface."""
        return self.column.levels

    @property
    def count(self) -> int:
        """The number of its values at one point."""
        return (1 if self.time is None else self.times.size) * len(self.levels)

    def levels_at(self, points: Any = slice(None)) -> Array:
        """Return the vertical coordinates of its values at these points, as it holds them."""
        varying = self.column.varying
        return self.levels[None, :, None] if varying is None else varying[..., points]

    def described(self) -> str:
        """Say in one line what was made of it."""
        parts = [self.grid.described(), self.column.described()]
        parts += (
            [f"{self.times.size} times"] if self.times is not None and self.times.size > 1 else []
        )
        parts.append(f"masked by {self.mask_name}" if self.mask_name else "masked where missing")
        parts.append(f"in {self.units}" if self.units else "no units")
        return f"{self.name}: {'; '.join(parts)}" + "; not updated" * (not self.is_updated)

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
