"""Part the copies that resampling has made, where the model's own noise will not.

This is the regularisation of Musso, Oudjane and Le Gland (2001), with the shrinkage of Liu and West
(2001), which keeps the mean and the covariance. Its bias vanishes with its width.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from vfp_cli.numerics.covariance.operators import factored
from vfp_cli.numerics.covariance.sample import deviations_of
from vfp_cli.support.arrays import (
    TINY,
    Array,
    Ensemble,
    Function,
    column_sums,
    row_sums,
    thinned,
    variances,
)

TAILS = 4
"""The steps' degrees of freedom. Long steps find a truth that has left the members' bulk."""
SEARCH = 1.5
"""The width once an observation has lain outside the members, in the survivors' deviations."""
WITNESS_EVERY, MAX_WITNESSES = 16, 100


@dataclass(frozen=True)
class Copies:
    """Members that equal the one before them, as systematic resampling leaves them.

    A few `witnesses` are not jittered, and so show how far the model's noise parts two copies.
    """

    witnesses: Array
    others: Array

    @classmethod
    def among(cls, ensemble: Ensemble) -> "Copies | None":
        repeats = np.append(False, row_sums(ensemble[1:] != ensemble[:-1]) == 0)
        if not (first_copies := 1 + np.flatnonzero(repeats[1:] & ~repeats[:-1])).size:
            return None
        witnesses = first_copies[:: max(WITNESS_EVERY, len(first_copies) // MAX_WITNESSES)]
        repeats[witnesses] = False
        return cls(witnesses, np.flatnonzero(repeats))

    def noise_share(self, forecast: Ensemble) -> Array:
        """Return the share of each variable's variance that the noise gave it in this forecast."""
        apart = forecast[self.witnesses] - forecast[self.witnesses - 1]
        return np.square(apart).mean(axis=0) / 2 / (variances(thinned(forecast)) + TINY)


def jitter_moves(
    ensemble: Ensemble,
    rows: Array,
    width: float,
    noise_share: Array,
    searching: bool,
    rng: Generator,
) -> Array | None:
    """Return a random move for each of the `rows`, or None if no variable needs one.

    A variable stays as it is if its `noise_share` has reached the `width`, or if it is a whole
    number. The others move within what those leave open, which keeps their correlation with them.
    While `searching`, the steps are long and nothing draws them in.
    """
    if not (rows.size and (searching or noise_share.min() < width**2)):
        return None
    sample = thinned(ensemble, max(1000, 10 * ensemble.shape[1]))
    moving = (searching | (noise_share < width**2)) & (sample != np.rint(sample)).any(axis=0)
    if not moving.any():
        return None
    mean, scale = column_sums(ensemble) / len(ensemble), deviations_of(sample)
    anomalies = (sample - mean) / scale
    free = _unexplained(anomalies, moving)
    spread = factored(free(anomalies) / np.sqrt(len(sample) - 1))
    steps = spread.draw(len(rows), rng)
    steps *= np.sqrt((TAILS - 2) / rng.chisquare(TAILS, (len(rows), 1)))
    if searching:
        steps *= SEARCH
    else:
        variance = width**2 - noise_share[moving].min()
        steps *= np.sqrt(variance)
        steps -= (1 - np.sqrt(1 - variance)) * free((ensemble.take(rows, axis=0) - mean) / scale)
    moves = np.zeros((len(rows), len(moving)))
    moves[:, moving] = steps * np.nan_to_num(scale[moving], posinf=0)
    return moves


def _unexplained(anomalies: Array, moving: Array) -> Function:
    """Return the `moving` variables less their regression on the others, if members allow."""
    kept = ~moving
    if not 0 < kept.sum() < len(anomalies) / 10:
        return lambda rows: rows[:, moving]
    slopes = np.linalg.lstsq(anomalies[:, kept], anomalies[:, moving], rcond=1e-8)[0]
    return lambda rows: rows[:, moving] - rows[:, kept] @ slopes
