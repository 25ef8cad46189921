"""How many particles a draw needs, and whether a Kalman filter has to stand in for them."""

from dataclasses import replace

import numpy as np

from vfp_cli.inference.likelihood import Likelihood, Request
from vfp_cli.inference.searches import Search
from vfp_cli.inference.swarm import Estimator
from vfp_cli.support.arrays import Array

FEWEST, MOST = 20, 20_000
AFFORDABLE = 2000
"""If so many particles are not enough, the Kalman filter takes over, where it can."""
PROBED = 32
"""The draws that are weighed twice to measure the noise. With many particles, half as many."""
MOST_GROWTH = 4
WILDEST, ONE_ZERO = 12.0, 2.0
"""The most that one draw adds to the variance; and what it adds if one of its estimates is 0."""
NOISELESS = 1e-4
"""A variance of the log-likelihood below this is round-off, or a projection's."""


def noise(scores: Array, estimator: Estimator, power: float = 1.0) -> Search[Request, float]:
    """The variance of `power` times the log-likelihood's estimate, near the first few `scores`."""
    scores = scores[: PROBED // (1 + (estimator.particles > 500))]
    first, second = (yield Request(np.tile(scores, (2, 1)), estimator)).reshape(2, -1)
    if not (possible := np.isfinite(first) | np.isfinite(second)).any():
        return np.inf
    squares = np.square(power * (first[possible] - second[possible])) / 2
    return float(np.where(np.isfinite(squares), np.minimum(squares, WILDEST), ONE_ZERO).mean())


def first_estimator(scores: Array) -> Search[Request, Estimator]:
    """One row for each draw, if that gives the same likelihood twice."""
    variance = yield from noise(scores, Estimator(1))
    return Estimator(1 if variance < NOISELESS else FEWEST)


def adequate(
    estimator: Estimator, scores: Array, power: float, variance: float, likelihood: Likelihood
) -> Search[Request, Estimator]:
    """One whose `noise` at the `scores` is within `variance`, as far as the limits allow.

    At the full power, particles are preferred if they will do at all.
    """
    most = min(MOST, likelihood.most_particles)
    affordable = Estimator(min(AFFORDABLE, most))
    if estimator.kalman and power == 1 and (yield from noise(scores, affordable)) < variance:
        estimator = Estimator(affordable.particles // MOST_GROWTH)
    found, tried_many = (yield from noise(scores, estimator, power)), False
    if found < variance / 3 and estimator.particles >= 2 * FEWEST and not estimator.kalman:
        return Estimator(estimator.particles // 2)
    while found > variance and estimator.particles < most:
        wanted = np.clip(1.3 * found / variance, 1.5, MOST_GROWTH) * estimator.particles
        estimator = replace(estimator, particles=int(min(max(wanted, FEWEST), most)))
        if (
            likelihood.allows_kalman
            and not estimator.kalman
            and estimator.particles > AFFORDABLE / 8
        ):
            hopeless = not tried_many and (yield from noise(scores, affordable)) > 4 * variance
            if hopeless or estimator.particles > 2 * affordable.particles:
                estimator = Estimator(min(max(2 * FEWEST, 4 * likelihood.width), most), kalman=True)
            tried_many = True
        found = yield from noise(scores, estimator, power)
    return estimator
