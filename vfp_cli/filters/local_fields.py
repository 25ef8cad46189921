"""The LETKF on fields, with a horizontal and a vertical radius for each observation.

The taper is never stored. It is made for a small patch of points at a time, from the observations
that reach them, and the analysis of a point does not depend on which others share its patch.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.random import Generator

from vfp_cli.filters.etkf import EnsembleTransform
from vfp_cli.filters.letkf import LocalTransform, is_too_accurate
from vfp_cli.filters.local_batch import LANES, quadrature_rules, station_sums, update_sites
from vfp_cli.filters.method import Analysis, Info, Local, MethodName
from vfp_cli.numerics.constraints.manifold import Manifold
from vfp_cli.numerics.covariance.taper import gaspari_cohn
from vfp_cli.numerics.grids.records import Radius, Records, radius_unit
from vfp_cli.numerics.grids.space import Space
from vfp_cli.numerics.grids.state import FieldState
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.errors import InputError
from vfp_cli.support.threads import for_each

PATCH, AT_ONCE = 4 * LANES, 2048
"""The points of a patch, and the observations that are summed for it at a time."""
MEMBERS_PER_OBSERVATION = 2.5
"""With more members than this for each observation near a point, their space is the quicker."""


@dataclass(frozen=True)
class LocalObservations:
    """Observations as a local analysis needs them, with a row for each.

    Attributes:
        residuals: Each member's (y − h(x))/σ.
    """

    points: Array
    levels: Array
    radii: Array
    vertical_radii: Array
    residuals: Array

    @classmethod
    def of(
        cls, records: Records, points: Array, radius: Radius, vertical: Radius, residuals: Array
    ) -> "LocalObservations":
        radii = records.radii("filter.radius", radius)
        vertical_radii = records.vertical_radii(vertical)
        return cls(points, records.levels, radii, vertical_radii, residuals)

    def vertical_taper(self, level: float | Array) -> Array:
        return gaspari_cohn(np.nan_to_num(self.levels - level) / self.vertical_radii, 1.0)

    def reaches(self, space: Space, points: Array, levels: Array) -> Array:
        """Tell for each of the `points`, at its level, whether any observation reaches it."""
        reached = np.zeros(len(points), bool)
        layers = np.zeros(len(levels))
        if np.isfinite(step := self.vertical_radii.min(initial=np.inf) / 20):
            layers = levels if len(np.unique(levels)) < 500 else step * np.rint(levels / step)
        for level in np.unique(layers):
            layer, seen = layers == level, self.vertical_taper(level) > 0
            for radius in np.unique(self.radii[seen]):
                tree = space.tree(self.points[seen & (self.radii == radius)])
                reached[layer] |= tree.query(points[layer])[0] < 2 * radius
        return reached

    def __getitem__(self, rows: Array) -> "LocalObservations":
        return LocalObservations(*(getattr(self, field.name)[rows] for field in fields(self)))

    def near(self, space: Space, points: Array) -> "LocalObservations":
        """Return the observations that reach any of the `points`, in their order."""
        if not len(self.radii):
            return self
        gaps = space.tree(points).query(self.points, distance_upper_bound=2 * self.radii.max())[0]
        return self[np.flatnonzero(gaps < 2 * self.radii)]


@dataclass(frozen=True)
class Patches:
    """Analyses the `points` of one grid by the `readings`."""

    space: Space
    points: Array
    readings: LocalObservations
    inflation: float = 1.0

    def update(self, blocks: Sequence[Array], levels: Sequence[Array]) -> None:
        """Change each of the (members, times, levels, points) `blocks` in place. NaN is masked.

        The `levels` of each are held in the same way, with 1 for an axis along which they are even.
        """
        wet = np.logical_or.reduce([~np.isnan(block[0]).all(axis=(0, 1)) for block in blocks])
        if not (wet.any() and len(self.readings.radii)):
            return
        order = np.flatnonzero(wet)[
            self.space.tree(self.points[wet]).indices
        ]  # neighbours together
        tree, reach = self.space.tree(self.readings.points), 2 * self.readings.radii.max()

        def patch(number: int) -> None:
            patch_points = order[number * PATCH : (number + 1) * PATCH]
            middle = self.points[patch_points[len(patch_points) // 2]]
            extent = self.space.distances(middle[None], self.points[patch_points]).max()
            if near := tree.query_ball_point(middle, 1.001 * (extent + reach), return_sorted=True):
                self._update_patch(blocks, levels, patch_points, self.readings[np.array(near)])

        for_each(patch, -(-len(order) // PATCH))

    def _update_patch(
        self,
        blocks: Sequence[Array],
        levels: Sequence[Array],
        patch_points: Array,
        near: LocalObservations,
    ) -> None:
        gaps = self.space.distances(self.points[patch_points], near.points)
        reaching = np.flatnonzero((gaps < 2 * near.radii).any(axis=0))
        near, taper = near[reaching], gaspari_cohn(gaps[:, reaching] / near.radii[reaching], 1.0)
        parts = [
            block[..., patch_points].reshape(len(block), -1, len(patch_points)) for block in blocks
        ]
        values = np.concatenate(parts, axis=1, dtype=float)
        if np.isinf(near.vertical_radii).all():
            values = self._analysed(values, taper, near.residuals)
        else:
            heights = np.vstack(
                [_of_slots(*pair, patch_points) for pair in zip(blocks, levels, strict=True)]
            )
            surfaces, numbers = np.unique(heights, axis=0, return_inverse=True)
            for number, surface in enumerate(surfaces):
                vertical = near.vertical_taper(
                    surface[: len(surface) if np.ptp(surface) else 1, None]
                )
                slots, seen = numbers == number, vertical.any(axis=0)
                weights = taper[:, seen] * vertical[:, seen]
                values[:, slots] = self._analysed(values[:, slots], weights, near.residuals[seen])
        ends = np.cumsum([part.shape[1] for part in parts])[:-1]
        for block, part in zip(blocks, np.split(values, ends, axis=1), strict=True):
            block[..., patch_points] = part.reshape(*block.shape[:-1], -1)

    def _analysed(self, values: Array, taper: Array, residuals: Array) -> Array:
        """Analyse the (members, slots, points) `values`.

        One with no spread or no observation stays.
        """
        moving = taper.any(axis=1) & (values != values[0]).any(axis=0) & ~np.isnan(values[0])
        if not moving.any():
            return values
        prior = np.where(moving, values, 0)
        if self.inflation != 1:
            mean = prior.mean(axis=0)
            prior = mean + self.inflation * (prior - mean)
        is_few = MEMBERS_PER_OBSERVATION * np.count_nonzero(taper, axis=1).max() < len(values)
        update = (
            _one_by_one
            if is_too_accurate(residuals.T)
            else _in_observation_space
            if is_few
            else _batched
        )
        return np.where(moving, update(prior, taper, residuals), values)


def _of_slots(block: Array, levels: Array, points: Array) -> Array:
    """Return the vertical coordinates of a block at some `points`, with a row for each slot."""
    chosen = np.broadcast_to(levels, block.shape[1:])[..., points]
    return np.nan_to_num(chosen).reshape(-1, len(points))


def _in_observation_space(values: Array, taper: Array, residuals: Array) -> Array:
    """Make the ETKF's update from each point's few observations, in time linear in members."""
    (members, slots, points), count = values.shape, np.count_nonzero(taper, axis=1).max()
    innovations, mean = residuals.mean(axis=1), values.mean(axis=0)
    factors = (innovations[:, None] - residuals) / np.sqrt(members - 1)
    nearest = np.argsort(-taper, axis=1)[:, :count]
    roots, rows = np.sqrt(np.take_along_axis(taper, nearest, axis=1)), np.arange(points)[:, None]
    grams = (
        (factors @ factors.T)[nearest[..., None], nearest[:, None]]
        * roots[..., None]
        * roots[:, None]
    )
    spectrum, vectors = np.linalg.eigh(grams)
    totals, vectors = 1 + spectrum.clip(0)[..., None], vectors * roots[..., None]
    products = (factors @ (values - mean).reshape(members, -1)).reshape(-1, slots, points)
    along = vectors.mT @ products[nearest, :, rows]
    shifts = (along * (vectors.mT @ innovations[nearest][..., None]) / totals).sum(axis=1)
    sources = np.zeros(products.shape)
    sources[nearest, :, rows] = vectors @ (along / (totals + np.sqrt(totals)))
    contraction = (factors.T @ sources.reshape(len(factors), -1)).reshape(values.shape)
    return values + shifts.T / np.sqrt(members - 1) - contraction


def _batched(values: Array, taper: Array, residuals: Array) -> Array:
    members, slots, points = values.shape
    totals = np.zeros((points, members * (members + 3) // 2))
    for first in range(0, len(residuals), AT_ONCE):
        part = np.ascontiguousarray(residuals[first : first + AT_ONCE].T)
        each = np.arange(part.shape[1])
        totals += taper[:, first : first + AT_ONCE] @ station_sums(part, each, each, len(each))
    stack = np.ascontiguousarray(values).reshape(1, members, -1)
    variables, out = np.arange(slots * points).reshape(slots, points), np.empty(stack.shape)
    update_sites(0, totals, variables, quadrature_rules(), stack, out)
    return out.reshape(values.shape)


def _one_by_one(values: Array, taper: Array, residuals: Array) -> Array:
    for point, weights in enumerate(taper):
        if (seen := weights > 0).any():
            update = EnsembleTransform.of(residuals[seen].T * np.sqrt(weights[seen]))
            values[..., point] = update(values[..., point])
    return values


class FieldKalman(Local):
    """The LETKF of Hunt and others (2007), for a model that has `fields`."""

    def __init__(self, state: FieldState, radius: Radius, vertical_radius: Radius) -> None:
        self.state, self._radius, self._vertical_radius = state, radius, vertical_radius

    @cached_property
    def radius(self) -> float:
        given: Any = self._radius
        return float(max(given.values()) if hasattr(given, "values") else given)

    def __call__(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        if observation.noise.correlated:
            raise InputError("the LETKF on fields takes independent errors. Give no matrix.")
        update = partial(
            self._updated, self._reaching(observation, observation.residuals(forecast).T)
        )
        return Analysis(update(forecast), LocalTransform(update), Info(MethodName.KALMAN))

    def reach(self, observation: Observation) -> Array | None:
        """Tell which variables lie within reach of one of these observations; None if all do."""
        reaching = self._reaching(observation, observation.values)
        reached = reaching.reaches(self.state.space, *self.state.sites[1:])
        return None if reached.all() else reached

    def _reaching(self, observation: Observation, residuals: Array) -> LocalObservations:
        records: Any = observation.network.records
        if records is not None:
            records = records[observation.present]
            points = self.state.space.points(records.places)
        elif observation.observer is None and observation.predictions is None:
            names, points, levels = (site[observation.indices] for site in self.state.sites)
            unit = radius_unit(self.state.fields.values())
            records = Records(names, observation.values, levels, points, levels, levels, unit)
        else:
            raise InputError(
                "the LETKF on fields needs each observation's place. Use letkf or letkfp."
            )
        return LocalObservations.of(records, points, self._radius, self._vertical_radius, residuals)

    def _updated(self, readings: LocalObservations, ensemble: Array) -> Array:
        """Update an ensemble, or a stack of them as if they were further times of each field."""
        state = self.state
        stack = np.moveaxis(ensemble.reshape(-1, *ensemble.shape[-2:]), 0, 1).copy()
        for grid in dict.fromkeys(field.grid for field in state.fields.values()):
            names = [name for name, field in state.fields.items() if field.grid is grid]
            blocks = [state.held(stack, name)[:, :, 0] for name in names]
            patches = Patches(state.space, state.space.points(grid.places()), readings)
            patches.update(blocks, [state.fields[name].levels_at() for name in names])
            for name, block in zip(names, blocks, strict=True):
                columns = state.columns[name][0]
                stack[..., columns[columns >= 0]] = block[..., columns >= 0]
        return np.moveaxis(stack, 1, 0).reshape(ensemble.shape)
