"""A smooth density for the forecast, which has its mean and covariance and keeps its shape."""

import numpy as np
from numpy.random import Generator

from vfp_cli.filters.tempering.frame import Frame, moment_features
from vfp_cli.filters.tempering.mixture import Mixture
from vfp_cli.filters.weights import effective_share, normalised
from vfp_cli.numerics.constraints.manifold import Manifold
from vfp_cli.numerics.constraints.metric import MetricName
from vfp_cli.numerics.constraints.system import Constraints
from vfp_cli.support.arrays import Array, Ensemble

RIDGE = 1e-3
"""Keeps the tilt finite where no weights could match a moment."""
SKEW = 2.5
"""A truncated Gaussian's divergence from the Gaussian of its moments, over the share of that one
which lies outside: 2 for the half-normal, and 2.6 for the exponential."""
MIN_EFFECTIVE = 0.3
"""The share of the points that the tilt must leave effective."""
PILED_UP = 0.1
"""With this share of the members on a bound, the prior is taken to have mass there."""


class Prior:
    """The forecast's `Mixture`, carried onto the feasible set.

    A point is projected onto the equalities, and has no weight outside a bound or an inequality.
    Both shift the moments, so the density is then tilted by exp(λ·(z, zzᵀ)) until they are the
    members' again. That is the least change that does so, and it is exact for a truncated Gaussian.

    `sample` is a draw of `count` points before the tilt. `place` turns any such into states.
    If only a few of them could carry the members' moments, the prior is not `faithful`, and is left
    without a tilt. That happens when the members lie along a thin, curved band of the manifold.
    """

    def __init__(
        self,
        forecast: Ensemble,
        frame: Frame,
        constraints: Constraints,
        metric: MetricName,
        count: int,
        rng: Generator,
    ) -> None:
        manifold = Manifold(constraints, forecast)
        self.frame, self.manifold, self.metric = frame, manifold, manifold.metric(metric, forecast)
        self._piles_up = manifold.on_boundary(forecast).mean(axis=0).max(initial=0) >= PILED_UP
        self._surface = manifold if self._piles_up else manifold.of_equalities()
        gaussian = frame.states(rng.standard_normal((count, frame.rank)))
        # A truncated Gaussian is skewed, and that should not be taken for a second component.
        inside = 1.0 if self._piles_up else max(manifold.inside(gaussian).mean(), 0.1)
        points = self._thickened(forecast, gaussian[: len(forecast)])
        points = points[:, : frame.shaped_rank or frame.rank]
        fitted = Mixture.fitted(points, handicap=-SKEW * np.log(inside))
        self.mixture = fitted.padded(frame.rank).broadened()
        self.sample = self.mixture.draw(count, rng)
        self._slopes, self._range, self.faithful = np.zeros(0), (0.0, 0.0), True
        self.placed = self.place(self.sample)
        states, feasible = self.placed
        if manifold.constraints and feasible.any():
            features = moment_features(frame.coordinates(states[feasible]))
            first, second = np.triu_indices(frame.rank)
            slopes = _tilt(features - np.append(np.zeros(frame.rank), first == second))
            tilts = features @ slopes
            self.faithful = effective_share(normalised(tilts)) >= MIN_EFFECTIVE
            if self.faithful:
                self._slopes, self._range = slopes, (tilts.min(), tilts.max())

    def _thickened(self, forecast: Ensemble, draws: Ensemble) -> Array:
        """Move the members' coordinates as far off the equalities as Gaussian `draws` are.

        The projection will undo that. Without it the mixture would spend its components on the
        curve of the manifold, and take each chance cluster along it for a mode.
        """
        frame, manifold = self.frame, self.manifold
        if manifold.constraints.equalities is not None:
            if (bounds := manifold.constraints.bounds) is not None:
                draws = draws.clip(*bounds)
            levels = np.nan_to_num(manifold.residual(draws), posinf=0, neginf=0)
            forecast = forecast + manifold.across(forecast, levels, self.metric)
        return frame.coordinates(forecast)

    def place(self, coordinates: Array) -> tuple[Ensemble, Array]:
        """Return the state at each point, and whether it is feasible."""
        states = self.frame.states(coordinates)
        projection = self._surface.project(states, self.metric, fallback=states)
        feasible = ~projection.failed
        if not self._piles_up:
            feasible &= self.manifold.inside(projection.ensemble)
        return projection.ensemble, feasible

    def log_tilt(self, states: Ensemble) -> Array:
        """Return the logarithm of the tilt.

        Beyond the sample's range it is unknown, and stays level.
        """
        if not self._slopes.any():
            return np.zeros(len(states))
        return np.clip(moment_features(self.frame.coordinates(states)) @ self._slopes, *self._range)


def _tilt(features: Array) -> Array:
    """Find λ such that the rows of `features`, weighted by exp(λ·row), have a mean of 0.

    Newton's method on the convex log Σ exp(λ·row) + ½·RIDGE·|λ|².
    """

    def objective(slopes: Array) -> float:
        return np.logaddexp.reduce(features @ slopes) + RIDGE * slopes @ slopes / 2

    slopes, ridge = np.zeros(features.shape[1]), RIDGE * np.eye(features.shape[1])
    for _ in range(20):
        logarithms = features @ slopes
        weights = np.exp(logarithms - np.logaddexp.reduce(logarithms))
        mean = weights @ features
        gradient = mean + RIDGE * slopes
        step = np.linalg.solve((features - mean).T * weights @ (features - mean) + ridge, gradient)
        if step @ gradient < 1e-8:
            break
        now = objective(slopes)
        while objective(slopes - step) > now:
            step /= 2
        slopes = slopes - step
    return slopes
