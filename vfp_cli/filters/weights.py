"""Importance weights, and resampling by them."""

import numpy as np
from numpy.random import Generator

from vfp_cli.support.arrays import Array


def normalised(log_weights: Array) -> Array:
    """Return weights that sum to 1, from their logarithms up to a constant."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_share(weights: Array) -> float:
    """Return the effective sample size 1/Σw², as a share of the number of weights."""
    return float(1 / (weights @ weights) / len(weights))


def systematic_sample(weights: Array, count: int, rng: Generator) -> Array:
    """Draw `count` indices in rising order, each within one copy of its expected number."""
    ends = np.cumsum(weights)
    ends = (ends * (count / ends[-1]) + rng.random()).astype(np.intp)
    # Position i falls to the first index whose copies end beyond it.
    return np.bincount(ends[:-1], minlength=count)[:count].cumsum()


def log_mean(log_values: Array) -> float:
    """Return the logarithm of the mean of exp(`log_values`)."""
    highest = log_values.max()
    return float(highest + np.log(np.exp(log_values - highest).mean()))


def longest_rise(log_weights: Array, misfit: Array, left: float, share: float) -> float:
    """Return the largest power, up to `left`, that keeps a `share` of the points effective.

    `misfit` is each point's −log likelihood.
    """
    excess = misfit - misfit.min()

    def allowed(rise: float) -> bool:
        return effective_share(normalised(log_weights - rise * excess)) >= share

    if allowed(left):
        return left
    low, high = min(0.01 / max(excess[np.isfinite(excess)].max(), 1), left / 2), left
    while high > 1.1 * low:
        middle = np.sqrt(low) * np.sqrt(high)
        low, high = (middle, high) if allowed(middle) else (low, middle)
    return float(low)
