"""Importance weights, and resampling by them."""

import numpy as np
from numpy.random import Generator

from vfp_cli.arrays import Array


def normalised(log_weights: Array) -> Array:
    """Weights that sum to 1, from their logarithms up to a constant."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_share(weights: Array) -> float:
    """The effective sample size 1/Σw², as a share of the number of weights."""
    return float(1 / (weights @ weights) / len(weights))


def systematic_sample(weights: Array, count: int, rng: Generator) -> Array:
    """`count` indices in rising order, each within one copy of its expected number."""
    positions = (rng.random() + np.arange(count)) / count
    return np.searchsorted(np.cumsum(weights), positions).clip(max=len(weights) - 1)
