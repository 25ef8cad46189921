"""Choose a few equally weighted members to stand for many weighted points.

A random choice would add a sampling error of 1/√members to the moments in every cycle.
"""

import numpy as np
from numpy.random import Generator

from vfp_cli.filters.tempering.frame import Frame, moment_features, root_and_inverse
from vfp_cli.filters.tempering.sampler import Sampled
from vfp_cli.filters.weights import systematic_sample
from vfp_cli.support.arrays import Array, Ensemble

MAX_SWAPS = 30


def select_members(sampled: Sampled, frame: Frame, members: int, rng: Generator) -> Ensemble:
    """Select points whose mean and covariance are nearly the posterior's."""
    points, weights = sampled.points, sampled.weights
    anomalies = frame.coordinates(points.states)
    anomalies -= weights @ anomalies
    standard = anomalies @ root_and_inverse(anomalies * np.sqrt(weights)[:, None])[1]

    # Each member comes from its own slice of the posterior, so that every mode gets its share.
    order, each = np.argsort(standard[:, 0]), max(len(weights) // members, 1)
    candidates = order[systematic_sample(weights[order], members * each, rng)].reshape(members, -1)
    features = moment_features(standard)
    features -= weights @ features
    return points.states[rng.permutation(_balanced(rng.permuted(candidates, axis=1), features))]


def _balanced(candidates: Array, features: Array) -> Array:
    """Choose an index from each row of `candidates`, greedily, so that `features` sum to 0."""
    chosen, offered = candidates[:, 0].copy(), features[candidates]
    for _ in range(MAX_SWAPS):
        total = features[chosen].sum(axis=0)
        totals = offered + (total - features[chosen])[:, None]
        errors = np.vecdot(totals, totals)
        errors[np.isin(candidates, chosen, kind="table")] = np.inf  # no member twice
        row, column = np.unravel_index(errors.argmin(), errors.shape)
        if errors[row, column] >= total @ total:
            break
        chosen[row] = candidates[row, column]
    return chosen
