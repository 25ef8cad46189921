"""Constraints within each vertical column, which hold tile by tile.

Each member's column is moved to its nearest feasible state, in the deviations of the members there.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from vfp_cli.numerics.constraints.manifold import Manifold
from vfp_cli.numerics.constraints.metric import Metric
from vfp_cli.numerics.constraints.system import Constraints, Smooth
from vfp_cli.numerics.grids.field import Field
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import RunError
from vfp_cli.support.user_code import UserObject, before_the_run

METHODS = EQUALITIES, INEQUALITIES = "column_constraints", "column_inequalities"
STEP = 1e-6
"""Of a difference, in the members' deviations."""
AT_ONCE = 2**19
"""The numbers in the Jacobians of the columns that are projected together."""
NEGLIGIBLE = 1e-6
"""A column that no observation has moved stays as it came, unless it misses by this share of its
largest value."""


@dataclass(frozen=True)
class ColumnConstraints:
    """The `methods` of a user's class, on the fields of the grid whose coordinates are named."""

    user: UserObject
    methods: tuple[str, ...]
    grid: tuple[str, ...]

    def kept(
        self,
        fields: list[Field],
        blocks: Mapping[str, Array],
        background: Mapping[str, Array],
        bounds: Mapping[str, tuple[Array, Array]],
    ) -> None:
        """Change the `blocks` of the updated fields in place, so that every column is feasible."""
        shape = max((blocks[field.name].shape for field in fields), key=lambda each: each[1])
        step = max(AT_ONCE // (shape[0] * shape[1] * sum(len(field.levels) for field in fields)), 1)
        for first in range(0, shape[3], step):
            part = slice(first, first + step)

            def cut(values: Array, part: slice = part) -> Array:
                return values[..., part] if np.shape(values)[-1:] == shape[3:] else values

            limits = {name: (cut(low), cut(high)) for name, (low, high) in bounds.items()}
            new, old = (
                {each.name: cut(given[each.name]) for each in fields}
                for given in (blocks, background)
            )
            _Columns(self, fields, new, limits).project(old)


class _Columns:
    """Some columns as rows, one for each member, time and point. The updated fields come first."""

    def __init__(
        self,
        constraints: ColumnConstraints,
        fields: list[Field],
        blocks: Mapping[str, Array],
        bounds: Mapping[str, tuple[Array, Array]],
    ) -> None:
        self.user, self.methods, self.blocks = constraints.user, constraints.methods, blocks
        self.fields = sorted(fields, key=lambda field: not field.is_updated)
        self.shape = max((block.shape for block in blocks.values()), key=lambda each: each[1])
        self.ends = np.cumsum([len(field.levels) for field in self.fields])
        self.free = sum(len(field.levels) for field in fields if field.is_updated)
        self.values = self._rows(blocks)
        spreads = {
            name: block.std(axis=0, dtype=float, keepdims=True) for name, block in blocks.items()
        }
        self.scales = np.nan_to_num(self._rows(spreads)[:, : self.free])
        self.lower, self.upper = (
            self._rows({name: bounds.get(name, (-np.inf, np.inf))[side] for name in blocks})[
                :, : self.free
            ]
            for side in (0, 1)
        )

    def project(self, background: Mapping[str, Array]) -> None:
        values = self.values
        wet = np.flatnonzero(np.isfinite(values[:, : self.free]).any(axis=1))
        if not wet.size:
            return
        misses = np.zeros(len(wet))
        for method in self.methods:
            found = self._called(method, values[wet])
            misses = np.maximum(
                misses, (np.abs(found) if method == EQUALITIES else found).max(axis=1)
            )
        is_moved = (np.abs(values - self._rows(background)) > 0).any(axis=1)[wet]
        rows = wet[
            misses > ~is_moved * NEGLIGIBLE * np.nanmax(np.abs(values[wet, : self.free]), axis=1)
        ]
        step = max(AT_ONCE // self.free**2, 1) if INEQUALITIES in self.methods else AT_ONCE
        for first in range(0, len(rows), step):
            values[rows[first : first + step]] = self._projected(rows[first : first + step])
        for field, part in zip(self.fields, np.split(values, self.ends[:-1], axis=1), strict=True):
            if field.is_updated:
                block = self.blocks[field.name]
                moved = part.reshape(*self.shape[:2], self.shape[3], -1).swapaxes(2, 3)
                block[:] = moved[:, : block.shape[1]]

    def _projected(self, rows: Array) -> Array:
        """Project in the deviations' units. A last variable, which cannot move, names the row."""
        origins = np.nan_to_num(
            self.values[rows, : self.free]
            / np.where(self.scales[rows] > 0, self.scales[rows], np.inf)
        )
        start = np.column_stack([origins, np.arange(len(rows))])
        bounded = np.array(
            [np.isfinite(side[rows]).any(axis=0) for side in (self.lower, self.upper)]
        )

        def columns(states: Array) -> tuple[Array, Array]:
            numbers = np.rint(states[:, -1]).astype(np.intp)
            values = self.values[rows[numbers]]
            values[:, : self.free] += self.scales[rows[numbers]] * (
                states[:, :-1] - origins[numbers]
            )
            return values, rows[numbers]

        def outputs(method: str, states: Array) -> Array:
            values, places = columns(states)
            found = [self._called(method, values)] if method in self.methods else []
            if method == INEQUALITIES:
                below, above = (
                    self.lower[places] - values[:, : self.free],
                    values[:, : self.free] - self.upper[places],
                )
                beyond = np.hstack([below[:, bounded[0]], above[:, bounded[1]]])
                found.append(np.where(np.isfinite(beyond), beyond, -1))
            return np.hstack(found)

        def smooth(method: str) -> Smooth | None:
            if method not in self.methods and not (method == INEQUALITIES and bounded.any()):
                return None
            return Smooth(partial(outputs, method), partial(_jacobian, partial(outputs, method)))

        manifold = Manifold(
            Constraints(smooth(EQUALITIES), inequalities=smooth(INEQUALITIES)), start
        )
        metric = Metric(np.append(np.ones(self.free), 0))
        # The equalities alone are much cheaper, and most columns then meet the inequalities too.
        projection = manifold.of_equalities().project(start, metric, fallback=start)
        states = projection.ensemble.copy()
        if (left := projection.failed | ~manifold.inside(states)).any():
            projection = manifold.of_members(left).project(
                start[left], metric, fallback=start[left]
            )
            states[left] = projection.ensemble
        if projection.failures:
            raise RunError(
                f"{projection.failures:,} columns cannot be brought onto {self.user.name}'s "
                f"{' and '.join(self.methods)}. Check that the members meet them, and vary in them."
            )
        values = columns(states)[0]
        values[:, : self.free] = values[:, : self.free].clip(self.lower[rows], self.upper[rows])
        return values

    def _rows(self, blocks: Mapping[str, Array | float]) -> Array:
        members, times, _, points = self.shape
        parts = [
            np.broadcast_to(
                blocks[field.name], (members, times, len(field.levels), points)
            ).swapaxes(2, 3)
            for field in self.fields
        ]
        return np.concatenate(parts, axis=3, dtype=float).reshape(-1, self.ends[-1])

    def _called(self, method: str, values: Array) -> Array:
        """Call a method. An output that is NaN, as below the sea floor, counts as met."""
        parts = zip(self.fields, np.split(values.copy(), self.ends[:-1], axis=1), strict=True)
        columns = {field.name: part if field.vertical else part[:, 0] for field, part in parts}
        with before_the_run():
            found = self.user.invoke(method, columns)
            found = np.asarray(found)[:, None] if np.ndim(found) == 1 else found
            return np.nan_to_num(self.user.as_array(method, (len(values), "constraints"), found))


def _jacobian(outputs: partial[Array], states: Array) -> Array:
    """Difference forward in every variable but the last."""
    base, moved = outputs(states), states.copy()
    jacobian = np.zeros((*base.shape, states.shape[1]))
    steps = STEP * np.sqrt(np.maximum(np.abs(states), 1))
    for variable in range(states.shape[1] - 1):
        moved[:, variable] += steps[:, variable]
        jacobian[..., variable] = (outputs(moved) - base) / steps[:, variable, None]
        moved[:, variable] = states[:, variable]
    return jacobian
