"""Let an ensemble that has collapsed onto a bound leave it again.

A projection leaves members on a bound all alike, and no update can then move them.
"""

import numpy as np

from vfp_cli.numerics.constraints.differences import Bounds
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble, centre, variances
from vfp_cli.support.streams import Streams

EVIDENCE = 3.09
"""The deviations of the one-sided test. It raises a false alarm once in a thousand times."""


def released(
    forecast: Ensemble, observation: Observation, bounds: Bounds, streams: Streams, cycle: int
) -> Ensemble | None:
    """Return the forecast with inward noise on the variables that need it, or None if none does.

    Most members must lie on the variable's bound, and the observations must place it inside. Only
    those observations count that the members cannot explain in another way: their forecast is
    narrower than their error. The noise has the size of the disagreement, of which the stand-in
    for a count or a limit says nothing.
    """
    low, high = ((forecast == bound).mean(axis=0) >= 0.5 for bound in bounds)
    if not (low | high).any() or observation.original is not None:
        return None
    precision, surprise = _estimates(forecast, observation)
    pinned = np.flatnonzero((low & (surprise > EVIDENCE)) | (high & (surprise < -EVIDENCE)))
    if not pinned.size:
        return None
    trust = np.minimum(observation.likelihood.weight(surprise[pinned]), 1)
    size = np.sqrt(trust) * surprise[pinned] / precision[pinned]
    draws = streams("release", cycle).standard_normal((len(forecast), len(size)))
    freed = forecast.copy()
    freed[:, pinned] += size * np.abs(draws)
    return np.clip(freed, *bounds)


def _estimates(forecast: Ensemble, observation: Observation) -> tuple[Array, Array]:
    """Return 1/σ of the observations' estimate of each variable alone, and its move in σ."""
    predicted, error = observation.predict(forecast), observation.noise.variance
    spread, rows = variances(predicted), observation.linearise(forecast).average
    weights = (spread < error) / (spread + error)
    pull = weights * (observation.values - centre(predicted)[0])
    if rows is None:
        information, push = (
            np.bincount(observation.indices, terms, forecast.shape[1]) for terms in (weights, pull)
        )
    else:
        information, push = weights @ rows**2, pull @ rows
    precision = np.sqrt(information)
    return precision, push / np.where(precision > 0, precision, np.inf)
