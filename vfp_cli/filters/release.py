"""Let an ensemble that has collapsed onto a bound leave it again."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from vfp_cli.constraints.manifold import Manifold
from vfp_cli.filters.base import Analysis, Update
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble, centre, variances

EVIDENCE = 3.0
"""How many of their own deviations inside a bound the observations must place a variable."""


@dataclass(frozen=True)
class Released:
    """Give spread back to variables that a bound has robbed of it, then run `inner`.

    Members on a bound are all alike, so no filter can move them. Such a variable gets inward noise
    when the observations contradict it, of the size of that disagreement. The stand-in for a
    count or a limit says nothing of that size.
    """

    inner: Update
    lower: Array
    upper: Array

    def analyse(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        mean, spread = centre(forecast)[0], np.sqrt(variances(forecast))
        reach = 3 * spread + 1e-12 * np.abs(mean)
        low, high = mean - self.lower <= reach, self.upper - mean <= reach
        if (low | high).any() and observation.original is None:
            precision, surprise = _evidence(forecast, observation)
            inward = (low & (surprise > EVIDENCE)) | (high & (surprise < -EVIDENCE))
            pinned = np.flatnonzero(inward & (spread * precision < 0.5))
            if pinned.size:
                trust = np.minimum(observation.likelihood.weight(surprise[pinned]), 1)
                size = np.sqrt(trust) * surprise[pinned] / precision[pinned]
                forecast = forecast.copy()
                forecast[:, pinned] += size * np.abs(
                    rng.standard_normal((len(forecast), len(size)))
                )
                forecast = np.clip(forecast, self.lower, self.upper)
        return self.inner.analyse(forecast, observation, manifold, rng)


def _evidence(forecast: Ensemble, observation: Observation) -> tuple[Array, Array]:
    """For each variable alone: 1/σ of the observations' estimate of it, and its move in σ."""
    rows, weights = observation.linearise(forecast).average, 1 / observation.noise.variance
    pull = weights * (observation.values - observation.predict(forecast).mean(axis=0))
    if rows is None:
        information, push = (
            np.bincount(observation.indices, terms, forecast.shape[1]) for terms in (weights, pull)
        )
    else:
        information, push = weights @ rows**2, pull @ rows
    precision = np.sqrt(information)
    return precision, push / np.where(precision > 0, precision, np.inf)
