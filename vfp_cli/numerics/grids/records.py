"""Observations that each have their own place and time, and how a field gives their values."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from vfp_cli.numerics.grids.field import Field
from vfp_cli.numerics.grids.grids import SLACK, Grid, Stencil, along
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import SettingError, suggest

Radius = float | Mapping[str, float] | None
NEAR_METRES, NEAR_SHARE = 10.0, 0.05
"""A single level serves observations within its own depth or so many metres; or within this share
of its pressure."""
_BY_ROW = ("names", "values", "deviations", "places", "levels", "times")


@dataclass(frozen=True)
class Records:
    """Each array has an entry for each observation.

    Attributes:
        names: Of what is read.
        places: A column for each of the grids' coordinates.
        levels: NaN where none is given.
        times: In any one unit, which is that of the times that they are compared with.
        level_unit: The unit of a vertical radius, in those of the `levels`.
    """

    names: Array
    values: Array
    deviations: Array
    places: Array
    levels: Array
    times: Array
    level_unit: float = 1.0

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Records":
        arrays = {name: vars(self)[name][rows] for name in _BY_ROW}
        return Records(**arrays, level_unit=self.level_unit)

    @classmethod
    def joined(cls, parts: Sequence["Records"]) -> "Records":
        """Return the rows of all the `parts`, with the first one's unit of a vertical radius."""
        arrays = {name: np.concatenate([vars(part)[name] for part in parts]) for name in _BY_ROW}
        return cls(**arrays, level_unit=parts[0].level_unit)

    def vertical_radii(self, given: Radius) -> Array:
        return self.level_unit * self.radii("filter.vertical_radius", given)

    def radii(self, key: str, given: Radius) -> Array:
        """Return each observation's radius, from a number or a mapping by name.

        None stands for no limit.
        """
        if not isinstance(given, Mapping):
            return np.full(len(self), np.inf if given is None else float(given))
        names, codes = np.unique(self.names, return_inverse=True)
        if lacking := [str(name) for name in names if name and name not in given]:
            problem = f"add one for '{lacking[0]}'. {suggest(lacking[0], given)}"
            raise SettingError(key, dict(given), problem)
        return np.array([given.get(name, 1.0) for name in names], float)[codes]


def radius_unit(fields: Iterable[Field]) -> float:
    """Return the unit of a vertical radius that no column of a table settles: a pressure's own."""
    units = [field.column.unit for field in fields if field.column.kind == "pressure"]
    return next(iter(units), 1.0)


def interpolation(field: Field, records: Records, times: Array | None = None) -> Any:
    """Return the sparse matrix from the field's values to the observations of it.

    Other rows are empty, and so are those of observations that lie outside.

    Its columns run over the points, then the field's `times` if it has several, then the levels.
    """
    rows = np.flatnonzero((records.names == field.name) & np.isfinite(records.places).all(axis=1))
    chosen = records[rows]
    if field.grid.moves and times is not None:
        stencil = _on_moving_grid(field.grid, chosen.places, along(times, chosen.times))
    else:
        stencil = field.grid.stencil(chosen.places)
        if times is not None:
            stencil = stencil.times(along(times, chosen.times), len(times))
    nodes, weights = _between_levels(field, stencil, chosen.levels)
    weights = weights * (np.abs(weights.sum(axis=1, keepdims=True) - 1) < 10 * SLACK)
    entries = weights.ravel(), (rows.repeat(nodes.shape[1]), nodes.ravel())
    matrix = scipy.sparse.csr_array(entries, (len(records), field.grid.size * field.count))
    matrix.eliminate_zeros()
    return matrix


def _on_moving_grid(grid: Grid, places: Array, moments: Stencil) -> Stencil:
    """Interpolate at the two nearest times, each in the grid as it lay then."""
    nodes, weights = np.zeros((len(places), 2, 4), np.intp), np.zeros((len(places), 2, 4))
    for time in np.unique(moments.nodes[moments.weights > 0]).tolist():
        rows, side = np.nonzero((moments.nodes == time) & (moments.weights > 0))
        found = grid.at(time).stencil(places[rows])
        width = found.nodes.shape[1]
        nodes[rows, side, :width] = found.nodes + time * grid.size // grid.shape[0]
        weights[rows, side, :width] = found.weights * moments.weights[rows, side, None]
    return Stencil(nodes.reshape(-1, 8), weights.reshape(-1, 8))


def _between_levels(field: Field, stencil: Stencil, levels: Array) -> Stencil:
    """Extend a stencil to the observations' `levels`.

    Levels that vary are first interpolated to each observation's place, like the field itself.
    """
    column, count = field.column, len(field.levels)
    if count == 1:
        level = field.levels[0]
        reach = {"depth": max(abs(level), NEAR_METRES), "pressure": NEAR_SHARE * level}
        is_far = column.is_stated & (np.abs(levels - level) > reach.get(column.kind, np.inf))
        return Stencil(stencil.nodes, stencil.weights * ~is_far[:, None])
    if column.varying is None:
        return stencil.times(along(field.levels, levels), count)
    points, times = np.divmod(stencil.nodes, field.count // count)
    profiles = np.zeros((len(levels), count))
    for point, time, weights in zip(points.T, times.T, stencil.weights.T[..., None], strict=True):
        profiles += np.where(
            weights > 0, weights * column.varying[time % len(column.varying), :, point], 0
        )
    with np.errstate(all="ignore"):
        shares = (levels[:, None] - profiles[:, :-1]) / np.diff(profiles)
    holds = np.abs(shares - 0.5) <= 0.5 + SLACK
    low = holds.argmax(axis=1)
    share = np.nan_to_num(shares[np.arange(len(low)), low]).clip(0, 1)
    weights = np.column_stack([1 - share, share]) * holds.any(axis=1, keepdims=True)
    return stencil.times(Stencil(np.column_stack([low, low + 1]), weights), count)
