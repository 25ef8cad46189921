"""Stand a Gaussian observation in for any other, so that a Kalman update can take it.

This is one pass of expectation propagation (Minka, 2001). Each observation's prediction is taken as
Gaussian. Its exact posterior is found by quadrature, and the stand-in, the "site", is the Gaussian
observation that would have given the same mean and variance.
"""

from dataclasses import dataclass

import numpy as np

from vfp_cli.observations.likelihood import Gaussian
from vfp_cli.support.arrays import Array, Function
from vfp_cli.support.errors import RunError

NODES = 161
ZOOMS = 4
NEGLIGIBLE = 30.0
"""Nodes this far below the highest log density lie outside the next, finer grid."""
MIN_PRECISION = 1e-6
"""A stand-in has this share of the prediction's precision, where its observation would widen it."""


@dataclass(frozen=True)
class Sites:
    """Gaussian stand-ins.

    `log_scale` is how much likelier the real observations were than their stand-ins.
    """

    values: Array
    variance: Array
    log_scale: float


def gaussian_sites(log_density: Function, values: Array, predicted: Array) -> Sites:
    """Return the stand-ins for observations with these `values`.

    Args:
        log_density: From predictions, shaped (any, observations), each observation's
            log-likelihood.
        predicted: The members' predictions, shaped (members, observations).
    """
    mean = predicted.mean(axis=0)
    deviation = np.maximum(predicted.std(axis=0, ddof=1), 1e-9 * np.abs(mean) + 1e-50)
    nodes = mean + deviation * np.linspace(-7, 7, NODES - 1)[:, None]
    nodes = np.sort(np.vstack([nodes, values]), axis=0)  # the observation may lie far outside
    columns = np.arange(len(values))
    for zoom in range(ZOOMS + 1):
        log_weights = log_density(nodes) + Gaussian().log_density(nodes, mean, deviation)
        log_weights[np.isnan(log_weights)] = -np.inf
        highest = log_weights.max(axis=0)
        if not np.isfinite(highest).all():
            raise RunError(
                f"the observation {values[~np.isfinite(highest)][0]:g} is impossible under the "
                "forecast. Check observations.likelihood, and widen the prior."
            )
        if zoom < ZOOMS:
            matters = log_weights > highest - NEGLIGIBLE
            first = np.maximum(matters.argmax(axis=0) - 1, 0)
            last = np.minimum(NODES - matters[::-1].argmax(axis=0), NODES - 1)
            nodes = np.linspace(nodes[first, columns], nodes[last, columns], NODES)

    weights, spacing = np.exp(log_weights - highest), (nodes[-1] - nodes[0]) / (NODES - 1)
    spacing = np.maximum(spacing, 1e-15 * np.abs(nodes[0]))
    shift = np.average(nodes - mean, axis=0, weights=weights)
    variance = np.average(np.square(nodes - mean - shift), axis=0, weights=weights)
    gained = np.square(deviation) / np.maximum(variance, np.square(spacing) / 12) - 1
    site_variance = np.square(deviation) / np.maximum(gained, MIN_PRECISION)
    total = site_variance + np.square(deviation)
    site_values = mean + shift * total / np.square(deviation)
    log_evidence = highest + np.log(weights.sum(axis=0) * spacing)
    log_scale = log_evidence - Gaussian().log_density(site_values, mean, np.sqrt(total))
    return Sites(site_values, site_variance, float(log_scale.sum()))
