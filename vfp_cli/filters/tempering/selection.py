"""Choose a few equally weighted members to stand for many weighted points.

A random choice would add a sampling error of 1/√members to the moments in every cycle.
"""

import numpy as np
from numpy.random import Generator

from vfp_cli.filters.tempering.frame import moment_features, root_and_inverse, standardised
from vfp_cli.filters.tempering.mixture import Mixture
from vfp_cli.filters.tempering.prior import Prior
from vfp_cli.filters.tempering.sampler import Sampled, Sampler
from vfp_cli.filters.weights import systematic_sample
from vfp_cli.support.arrays import Array, Ensemble

MOST_SWAPS = 30
MOST_HARM = 1.0
"""How much log-likelihood a member may lose for the sake of exact moments."""


def select_members(
    sampler: Sampler, prior: Prior, sampled: Sampled, members: int, rng: Generator
) -> Ensemble:
    """Points whose mean and covariance are nearly the posterior's, then nudged to exactly that.

    A member is not nudged off a thin ridge of the likelihood, or out of the feasible set.
    """
    points, weights, frame = sampled.points, sampled.weights, prior.frame
    coordinates = frame.coordinates(points.states)
    mean, _, inverse = _moments(coordinates, weights)
    standard = (coordinates - mean) @ inverse

    # Each member comes from its own slice of the posterior, so that every mode gets its share.
    order = np.argsort(standard[:, _least_gaussian(standard, weights)])
    each = sampler.count // members
    candidates = order[systematic_sample(weights[order], members * each, rng)].reshape(members, -1)
    features = moment_features(standard)
    features -= weights @ features
    chosen = rng.permutation(_balanced(rng.permuted(candidates, axis=1), features))

    # Each mode is nudged by itself, or the rounding of their shares would move them.
    modes = Mixture.fitted(standard[chosen]).memberships(standard).argmax(axis=0)
    targets = coordinates[chosen]
    for mode in np.unique(modes[chosen]).tolist():
        own = modes[chosen] == mode
        if own.sum() > frame.rank:
            mean, root, inverse = _moments(coordinates, weights * (modes == mode))
            targets[own] = mean + standardised(targets[own] @ inverse) @ root
    nudged, feasible = prior.place(targets)
    harmless = sampler.misfit(nudged, feasible) < points.misfit[chosen] + MOST_HARM
    return np.where(harmless[:, None], nudged, points.states[chosen])


def _moments(points: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The weighted mean, the root of the weighted covariance, and the root's inverse."""
    weights = weights / weights.sum()
    mean = weights @ points
    return mean, *root_and_inverse((points - mean) * np.sqrt(weights)[:, None])


def _least_gaussian(standard: Array, weights: Array) -> int:
    """The coordinate that is most like two modes: Pearson's kurtosis − skewness² is then 1."""
    return int(np.argmin(weights @ standard**4 - np.square(weights @ standard**3)))


def _balanced(candidates: Array, features: Array) -> Array:
    """One index from each row of `candidates`, swapped greedily so that `features` sum to 0."""
    chosen, offered = candidates[:, 0].copy(), features[candidates]
    for _ in range(MOST_SWAPS):
        total = features[chosen].sum(axis=0)
        totals = offered + (total - features[chosen])[:, None]
        errors = np.vecdot(totals, totals)
        errors[np.isin(candidates, chosen, kind="table")] = np.inf  # no member twice
        row, column = np.unravel_index(errors.argmin(), errors.shape)
        if errors[row, column] >= total @ total:
            break
        chosen[row] = candidates[row, column]
    return chosen
