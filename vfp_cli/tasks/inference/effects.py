"""Integrate one subject's random effects out of a model that has no other noise.

Newton's method finds the mode of the effects for each draw of the shared parameters. Importance
sampling around that Laplace approximation then gives an unbiased likelihood (Pinheiro and Bates,
1995), at a cost that does not depend on the other subjects.
"""

from collections.abc import Callable
from itertools import combinations
from typing import TypeAlias

import numpy as np
import scipy
from numpy.random import Generator

from vfp_cli.support.arrays import Array

LogLikelihood: TypeAlias = Callable[[Array, Array], Array]
"""From the numbers of some draws and their white effects, shaped (draws, points, effects), to the
log-likelihood at each point. It is NaN where the model fails."""

SPACING = 0.1
"""Of the points that give the derivatives, in deviations of the latest approximation."""
MAX_ITERATIONS, LONGEST_STEP, NEAR_ENOUGH = 20, 1.5, 0.5
"""Newton's method ends when it expects to gain less than half of `NEAR_ENOUGH` in log density."""
LEAST_PRECISION, DEGREES_OF_FREEDOM = 0.7, 6


def integrated(
    log_likelihood: LogLikelihood, draws: int, size: int, samples: int, rng: Generator
) -> tuple[Array, Array]:
    """Return each draw's log marginal likelihood, and one draw of its `size` white effects."""
    modes, roots = _laplace(log_likelihood, draws, size)
    shape = draws, (samples + 1) // 2
    stretch = np.sqrt(DEGREES_OF_FREEDOM / rng.chisquare(DEGREES_OF_FREEDOM, (*shape, 1)))
    offsets = stretch * rng.standard_normal((*shape, size))
    offsets = np.hstack([offsets, -offsets])
    points = modes[:, None] + offsets @ roots.mT
    student = scipy.stats.multivariate_t(np.zeros(size), df=DEGREES_OF_FREEDOM)
    proposal = student.logpdf(offsets.reshape(-1, size)).reshape(draws, -1)
    found = log_likelihood(np.arange(draws), points)
    log_weights = np.where(np.isnan(found), -np.inf, found) - proposal
    log_weights += (
        scipy.stats.norm.logpdf(points).sum(axis=2) + np.linalg.slogdet(roots)[1][:, None]
    )
    marginal = scipy.special.logsumexp(log_weights, axis=1) - np.log(log_weights.shape[1])
    chosen = (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=1)
    return np.where(np.isnan(found).all(axis=1), np.nan, marginal), points[np.arange(draws), chosen]


def max_search_rows(size: int) -> int:
    """Bound the simulations that the search for one mode takes."""
    return MAX_ITERATIONS * (size + 1) * (size + 2) // 2


def _laplace(log_likelihood: LogLikelihood, draws: int, size: int) -> tuple[Array, Array]:
    """Return each draw's mode, and a root of the inverse of its curvature there."""
    axes, pairs = np.eye(size), list(combinations(range(size), 2))
    stencil = SPACING * np.vstack(
        [np.zeros(size), axes, -axes, *(axes[i] + axes[j] for i, j in pairs)]
    )
    modes, steps = np.zeros((2, draws, size))
    roots, heights = np.tile(axes, (draws, 1, 1)), np.full(draws, -np.inf)
    active = np.arange(draws)
    for _ in range(MAX_ITERATIONS):
        points = (modes + steps)[active, None] + stencil @ roots[active].mT
        densities = log_likelihood(active, points) - np.vecdot(points, points) / 2
        higher = np.isfinite(densities).all(axis=1) & (densities[:, 0] > heights[active])
        moved, missed = active[higher], active[~higher]
        modes[moved], heights[moved] = points[higher, 0], densities[higher, 0]
        steps[moved], roots[moved], gains = _newton(densities[higher], roots[moved], pairs)
        steps[missed] /= 4
        lengths = np.linalg.norm(
            np.linalg.solve(roots[missed], steps[missed, :, None]), axis=(1, 2)
        )
        active = np.sort(np.append(moved[gains > NEAR_ENOUGH], missed[lengths > SPACING]))
        if not active.size:
            break
    return modes + steps, roots


def _newton(
    densities: Array, roots: Array, pairs: list[tuple[int, int]]
) -> tuple[Array, Array, Array]:
    """Return the steps, the new roots, and twice the expected gains, from the stencils' values."""
    size = roots.shape[-1]
    centre, above, below, corners = np.split(densities, [1, 1 + size, 1 + 2 * size], axis=1)
    curvature = (2 * centre - above - below)[..., None] * np.eye(size)
    for corner, (i, j) in zip(corners.T, pairs, strict=True):
        curvature[:, i, j] = curvature[:, j, i] = above[:, i] + above[:, j] - corner - centre[:, 0]
    inverse = np.linalg.inv(SPACING * roots)
    gradient = ((above - below)[:, None] @ inverse)[:, 0] / 2
    precisions, directions = np.linalg.eigh((inverse.mT @ curvature @ inverse).clip(-1e100, 1e100))
    roots = directions / np.sqrt(np.abs(precisions).clip(LEAST_PRECISION, 1e16))[:, None]
    scaled = (gradient[:, None] @ roots)[:, 0]
    steps = (roots @ scaled[..., None])[..., 0]
    steps /= np.maximum(np.linalg.norm(steps, axis=1, keepdims=True) / LONGEST_STEP, 1)
    return steps, roots, np.vecdot(scaled, scaled)
