"""The peak of a noisy log-likelihood over the unit cube, and the ends of each key's profile.

Each step evaluates a small cloud of points, fits a quadratic to them, and moves within the cloud.
This is the response-surface method of Box and Wilson (1951), with a trust region. The fit averages
the noise out, and the cloud takes on the shape of the surface, so it can follow a curved ridge.

An end of a profile interval is the furthest that its key gets while the log-likelihood stays
within `drop` of the peak. The other keys are then at their best (Venzon and Moolgavkar, 1988).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy import optimize

from vfp_cli.support.arrays import Array
from vfp_cli.tasks.inference.searches import Search, side_by_side

Evaluate = Callable[[list[Array]], Sequence[Array]]
"""From several clouds of points, the log-likelihood at each point; −∞ where a run fails."""

DROP = 1.92
"""How far the log-likelihood has fallen at the ends of a 95% interval: half of χ²'s quantile."""
REACH = 2.0
"""How far a step may go, in the cloud's own deviations."""
WIDEST = 0.15
"""The largest deviation of a cloud, as a share of the ranges."""
MAX_STEPS, MAX_RESTARTS = 40, 3
SETTLED = 0.04
"""An end is found when it moves by less than this share of its distance from the peak."""


@dataclass(frozen=True)
class Cloud:
    """Points centre + shape·w, for standard normal w. `height` is the surface's at the centre."""

    centre: Array
    shape: Array
    height: float = -np.inf


@dataclass(frozen=True)
class Quadratic:
    """height + slope·w − ½·wᵀ·curvature·w, which misses the points by `misfit`."""

    height: float
    slope: Array
    curvature: Array
    misfit: float

    def __call__(self, step: Array) -> float:
        return float(self.height + self.slope @ step - step @ self.curvature @ step / 2)


@dataclass(frozen=True)
class Profiles:
    """The two `ends` of each key's interval, and whether the search for each `settled`."""

    peak: Cloud
    ends: Array
    settled: Array
    drop: float


class Surface:
    """A log-likelihood with this `noise`, as a deviation. `snap` gives the points that are run."""

    def __init__(
        self, size: int, noise: float, rng: Generator, snap: Callable[[Array], Array], ample: bool
    ) -> None:
        self.size, self.noise, self._rng, self._snap = size, noise, rng, snap
        terms = (size + 1) * (size + 2) // 2
        self._count = 3 * terms if ample else min(2 * terms, 6 * size + 6)
        # With much noise the answer is rough whatever is spent on it, and the fit says so.
        self._steps, self._restarts = (MAX_STEPS, MAX_RESTARTS) if noise < 3 else (3, 1)
        self._highest = Cloud(np.zeros(size), np.eye(size))

    def profiles(self, start: Cloud, evaluate: Evaluate) -> Profiles:
        """Find the peak and each key's interval. Higher ground on the way restarts the search."""
        drop, keys = DROP + self.noise**2 / 2, [(n, s) for n in range(self.size) for s in (-1, 1)]
        (peak,) = side_by_side([self._climb(start)], evaluate)
        clouds = [peak] * len(keys)
        for _ in range(self._restarts):
            self._highest, level = peak, peak.height - drop
            walks = [
                self._walk(cloud, peak, *key, level)
                for cloud, key in zip(clouds, keys, strict=True)
            ]
            clouds, settled = map(list, zip(*side_by_side(walks, evaluate), strict=True))
            if self._highest.height < peak.height + 0.05 + self.noise / 2:
                break
            (higher,) = side_by_side([self._climb(self._highest)], evaluate)
            if higher.height < peak.height:
                break
            peak = higher
        ends = np.reshape(
            [cloud.centre[key] for cloud, (key, _) in zip(clouds, keys, strict=True)], (-1, 2)
        )
        ends = np.column_stack(
            [np.minimum(ends[:, 0], peak.centre), np.maximum(ends[:, 1], peak.centre)]
        )
        return Profiles(peak, ends, np.reshape(settled, (-1, 2)), drop)

    def _climb(self, cloud: Cloud) -> Search[Array, Cloud]:
        calm = 0
        for _ in range(self._steps):
            fit, trusted = yield from self._survey(cloud)
            step = _best_step(cloud, fit, REACH if trusted else REACH / 2)
            calm = calm + 1 if trusted and fit(step) - fit.height < 0.05 + self.noise / 3 else 0
            if calm > 1:
                return replace(self._moved(cloud, fit, step / 2, trusted), height=fit(step / 2))
            cloud = self._moved(cloud, fit, step, trusted)
        return cloud

    def _walk(
        self, cloud: Cloud, peak: Cloud, key: int, side: int, level: float
    ) -> Search[Array, tuple[Cloud, bool]]:
        """Walk out along one `side` of a key's profile, until that has fallen to `level`."""
        last = np.inf
        for _ in range(self._steps):
            fit, trusted = yield from self._survey(cloud)
            if trusted and fit.height > self._highest.height:
                self._highest = replace(cloud, height=fit.height)
            step = _furthest_step(cloud, fit, REACH if trusted else REACH / 2, key, side, level)
            before, cloud = cloud.centre[key], self._moved(cloud, fit, step, trusted)
            moved, distance = side * (cloud.centre[key] - before), abs(before - peak.centre[key])
            arrived = abs(fit.height - level) < 0.25 + self.noise / 2 and np.linalg.norm(step) < 1.5
            # Near its end, a walk that noise has turned back is as near as it will get.
            still = abs(moved) <= SETTLED * distance or (moved < 0 < last and self.noise > 0.05)
            at_edge = abs(cloud.centre[key] - (side > 0)) < 1e-9 and abs(moved) < 1e-9
            if trusted and ((arrived and still) or (at_edge and fit(step) >= level - 1e-6)):
                return cloud, True
            last = moved
        return cloud, False

    def _survey(self, cloud: Cloud) -> Search[Array, tuple[Quadratic, bool]]:
        """Return the quadratic through a fresh cloud, and whether that describes the surface."""
        half = self._rng.standard_normal((self._count // 2, self.size))
        half *= np.sqrt(self.size / np.maximum(np.vecdot(half, half), self.size))[:, None]
        points = cloud.centre + np.vstack([np.zeros(self.size), half, -half]) @ cloud.shape.T
        points = self._snap(1 - np.abs(1 - np.abs(points) % 2))  # mirrored at the cube's faces
        heights = yield points
        steps = np.linalg.solve(cloud.shape, (points - cloud.centre).T).T
        if (finite := np.isfinite(heights)).sum() < 2 * self.size + 1:
            slope = steps[finite].mean(axis=0) if finite.any() else np.zeros(self.size)
            return Quadratic(-1e300, slope, np.eye(self.size), np.inf), False
        # A failure counts as a fall, so that the steps turn away from it.
        heights = np.where(finite, heights, heights[finite].min() - 1)
        fit = _fitted(steps, heights)
        return fit, fit.misfit < 0.1 + 1.5 * self.noise

    def _moved(self, cloud: Cloud, fit: Quadratic, step: Array, trusted: bool) -> Cloud:
        """Move the cloud.

        Each axis is scaled toward a curvature of 1, and all shrink after a poor fit.
        """
        curvatures, axes = np.linalg.eigh(fit.curvature)
        factors = np.clip(np.maximum(curvatures, 1e-9) ** -0.5, 0.3, 1.6)
        if not trusted:
            factors = np.minimum(factors, 0.7)
        elif fit.misfit > 0.05 + 1.2 * self.noise:
            factors = np.minimum(factors, 1.15)
        directions, lengths, _ = np.linalg.svd(cloud.shape @ axes * factors)
        centre = np.clip(cloud.centre + cloud.shape @ step, 0, 1)
        return Cloud(centre, directions * lengths.clip(1e-9, WIDEST), fit(step))


def _fitted(steps: Array, heights: Array) -> Quadratic:
    """Fit a quadratic by least squares. What the points leave open of the curvature stays at 1."""
    size = steps.shape[1]
    rows, columns = np.triu_indices(size)
    products = steps[:, rows] * steps[:, columns] * np.where(rows == columns, 0.5, 1)
    terms = np.hstack([np.ones((len(steps), 1)), steps, products])
    ridge = np.diag(np.append(np.full(size + 1, 1e-8), np.full(len(rows), 1e-3)))
    excess = heights - heights.max() + np.vecdot(steps, steps) / 2
    solver = np.linalg.solve(terms.T @ terms + ridge, terms.T)
    found = solver @ excess
    freedom = max(len(steps) - np.trace(solver @ terms), 1)
    curvature = np.eye(size)
    curvature[rows, columns] -= found[size + 1 :]
    curvature[columns, rows] = curvature[rows, columns]
    misfit = np.linalg.norm(terms @ found - excess) / np.sqrt(freedom)
    return Quadratic(found[0] + heights.max(), found[1 : size + 1], curvature, float(misfit))


def _best_step(cloud: Cloud, fit: Quadratic, reach: float) -> Array:
    scale = 1 + np.linalg.norm(fit.slope)
    rise = replace(fit, height=0.0)
    return _solved(lambda step: -rise(step) / scale, np.zeros(len(fit.slope)), cloud, reach)


def _furthest_step(
    cloud: Cloud, fit: Quadratic, reach: float, key: int, side: int, level: float
) -> Array:
    """Step as far along `key` as the `level` allows. If that is out of reach, step uphill."""
    if fit(best := _best_step(cloud, fit, reach)) <= level:
        return best
    direction = side * cloud.shape[key] / np.linalg.norm(cloud.shape[key])

    def loss(step: Array) -> float:  # of two steps that go equally far, the higher
        return -float(direction @ step) - 0.01 * (fit(step) - level)

    return _solved(loss, best, cloud, reach, lambda step: fit(step) - level)


def _solved(
    loss: Callable[[Array], float],
    start: Array,
    cloud: Cloud,
    reach: float,
    *conditions: Callable[[Array], float],
) -> Array:
    """Return the step of least `loss` within `reach` and the cube, with no negative condition."""
    widths = np.tile(np.linalg.norm(cloud.shape, axis=1), 2)

    def room(step: Array) -> Array:
        point = cloud.centre + cloud.shape @ step
        margins = [reach**2 - step @ step, *(condition(step) for condition in conditions)]
        return np.append(np.append(point, 1 - point) / widths, margins)

    found = optimize.minimize(
        loss, start, method="SLSQP", constraints={"type": "ineq", "fun": room}
    )
    return found.x if room(found.x).min() > -1e-3 and loss(found.x) <= loss(start) else start
