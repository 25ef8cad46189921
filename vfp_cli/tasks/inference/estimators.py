"""How many particles a draw needs, and whether a Kalman filter has to stand in for them."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from vfp_cli.filters.blocks import LikelihoodEstimator
from vfp_cli.support.arrays import Array, thinned
from vfp_cli.tasks.inference.likelihood import MarginalLikelihood, Query
from vfp_cli.tasks.inference.searches import Search

MIN_PARTICLES, MAX_PARTICLES = 20, 20_000
AFFORDABLE = 2000
"""If so many particles are not enough, the Kalman filter takes over, where it can."""
PROBED = 32
"""The draws that are evaluated twice to measure the noise. With many particles, half as many."""
MAX_GROWTH = 4
WILDEST, ONE_ZERO = 12.0, 2.0
"""The most that one draw adds to the variance; and what it adds if one of its estimates is 0."""
NOISELESS = 1e-4
"""A variance of the log-likelihood below this is round-off, or a projection's."""


def noise(
    scores: Array, estimator: LikelihoodEstimator, power: float = 1.0
) -> Search[Query, float]:
    """Estimate the variance of `power` times the log-likelihood, at a few of the `scores`."""
    count = PROBED // (1 + (estimator.particles > 500))
    scores = thinned(scores, count)[:count]
    first, second = (yield Query(np.tile(scores, (2, 1)), estimator)).reshape(2, -1)
    return _variance(first, second, power)


def _variance(first: Array, second: Array, power: float = 1.0) -> float:
    if not (possible := np.isfinite(first) | np.isfinite(second)).any():
        return np.inf
    squares = np.square(power * (first[possible] - second[possible])) / 2
    return float(np.where(np.isfinite(squares), np.minimum(squares, WILDEST), ONE_ZERO).mean())


def first_estimator(likelihood: MarginalLikelihood, rng: Generator) -> LikelihoodEstimator:
    """Choose one row for each draw if its likelihood repeats, and else a few particles."""
    simulates = likelihood.experiment.model.simulates  # it gets no `rng`, and so is not probed
    noisy = not simulates and _variance(*likelihood.twice(PROBED, rng)) >= NOISELESS
    has_effects = bool(likelihood.effects.count)
    particles = MIN_PARTICLES if noisy or has_effects else 1
    return LikelihoodEstimator(particles, laplace=has_effects and not noisy)


def adequate(
    estimator: LikelihoodEstimator,
    scores: Array,
    power: float,
    variance: float,
    likelihood: MarginalLikelihood,
) -> Search[Query, LikelihoodEstimator]:
    """Find an estimator whose `noise` at the `scores` is within `variance`, as the limits allow.

    At the full power, particles are preferred if they will do at all.
    """
    most = min(MAX_PARTICLES, likelihood.max_particles)
    affordable = LikelihoodEstimator(min(AFFORDABLE, most))
    if estimator.kalman and power == 1 and (yield from noise(scores, affordable)) < variance:
        estimator = LikelihoodEstimator(affordable.particles // MAX_GROWTH)
    found, tried_many = (yield from noise(scores, estimator, power)), False
    if found < variance / 3 and estimator.particles >= 2 * MIN_PARTICLES and not estimator.kalman:
        return replace(estimator, particles=estimator.particles // 2)
    while found > variance and estimator.particles < most:
        wanted = np.clip(1.3 * found / variance, 1.5, MAX_GROWTH) * estimator.particles
        estimator = replace(estimator, particles=int(min(max(wanted, MIN_PARTICLES), most)))
        if (
            likelihood.allows_kalman
            and not estimator.kalman
            and estimator.particles > AFFORDABLE / 8
        ):
            hopeless = not tried_many and (yield from noise(scores, affordable)) > 4 * variance
            if hopeless or estimator.particles > 2 * affordable.particles:
                estimator = LikelihoodEstimator(
                    min(max(2 * MIN_PARTICLES, 4 * likelihood.width), most), kalman=True
                )
            tried_many = True
        found = yield from noise(scores, estimator, power)
    return estimator
