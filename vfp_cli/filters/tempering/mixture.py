"""A mixture of a few Gaussians, with no more components than the points give evidence for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from numpy.random import Generator

from vfp_cli.filters.tempering.frame import root_and_inverse, standardised
from vfp_cli.support.arrays import Array, centre

MAX_COMPONENTS = 8
ITERATIONS = 8
"""The rounds of expectation-maximisation after each split."""
BROAD_SHARE = 0.001
"""One wide Gaussian beside several components gives them tails, for a surprising observation."""


@dataclass(frozen=True)
class Mixture:
    """Each array has a row for each component. The points' overall covariance should be near I."""

    shares: Array
    means: Array
    covariances: Array

    @classmethod
    def fitted(cls, points: Array, handicap: float = 0.0) -> "Mixture":
        """Split one component after another, while the Bayesian information criterion rises.

        The first split must gain `handicap` more, in log-likelihood for each point.
        """
        count, rank = points.shape
        price = (rank + 1) * (rank + 2) / 4 * np.log(count) + 2
        best = cls._of(points, np.ones((1, count)))
        while len(best.shares) < min(MAX_COMPONENTS, count // (2 * rank + 2)):
            memberships = _split(points, best.memberships(points))
            for _ in range(ITERATIONS):
                trial = cls._of(points, memberships)
                memberships = trial.memberships(points)
            gain = (trial.log_density(points) - best.log_density(points)).sum()
            if not gain > price + count * handicap:
                break
            best, handicap = trial, 0.0
        return best

    @classmethod
    def _of(cls, points: Array, memberships: Array) -> "Mixture":
        """Fit the components.

        One with too few points for a covariance borrows from the pooled one.
        """
        rank, counts = points.shape[1], memberships.sum(axis=1) + 1e-12
        means = memberships @ points / counts[:, None]
        anomalies = points - means[:, None]
        scatters = (anomalies * memberships[..., None]).mT @ anomalies
        pooled = scatters.sum(axis=0) / (len(points) - len(counts))
        degrees = np.maximum(counts - 1, 0)[:, None, None]
        borrowed = np.maximum(2 * rank + 2 - degrees, 0) if len(counts) > 1 else 0
        covariances = (scatters + borrowed * pooled) / (degrees + borrowed) + 1e-14 * np.eye(rank)
        return cls(counts / counts.sum(), means, covariances)

    def padded(self, rank: int) -> "Mixture":
        """Extend the mixture to `rank` dimensions. The further ones are standard normal."""
        count, dimensions = self.means.shape
        covariances = np.tile(np.eye(rank), (count, 1, 1))
        covariances[:, :dimensions, :dimensions] = self.covariances
        return Mixture(
            self.shares, np.pad(self.means, ((0, 0), (0, rank - dimensions))), covariances
        )

    def broadened(self) -> "Mixture":
        """Add a little of the standard Gaussian, if the mixture has several components."""
        if len(self.shares) == 1:
            return self
        rank = self.means.shape[1]
        return Mixture(
            np.append((1 - BROAD_SHARE) * self.shares, BROAD_SHARE),
            np.vstack([self.means, np.zeros(rank)]),
            np.vstack([self.covariances, np.eye(rank)[None]]),
        )

    def log_density(self, points: Array) -> Array:
        """Return the log density, up to a constant."""
        return np.logaddexp.reduce(self._log_terms(points), axis=0)

    def memberships(self, points: Array) -> Array:
        """Return the chance that each component made each point, shaped (components, points)."""
        terms = self._log_terms(points)
        return np.exp(terms - np.logaddexp.reduce(terms, axis=0))

    def draw(self, count: int, rng: Generator) -> Array:
        """Draw points.

        Each component gets its exact share of the points and, if they suffice, its moments.
        """
        ends = np.rint(np.cumsum(self.shares) * count).astype(int)
        sizes = np.diff(ends, prepend=0)
        parts = [_stratified(size, self.means.shape[1], rng) for size in sizes]
        return np.vstack(
            [
                mean + (standardised(white) if len(white) > 2 * len(mean) else white) @ root.T
                for white, mean, root in zip(parts, self.means, self._roots, strict=True)
            ]
        )

    def _log_terms(self, points: Array) -> Array:
        white = (points - self.means[:, None]) @ self._whitening
        log_volumes = np.log(self._roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return (np.log(self.shares) - log_volumes)[:, None] - np.vecdot(white, white) / 2

    @cached_property
    def _roots(self) -> Array:
        return np.linalg.cholesky(self.covariances)

    @cached_property
    def _whitening(self) -> Array:
        return np.linalg.inv(self._roots).mT


def _stratified(count: int, rank: int, rng: Generator) -> Array:
    """Draw standard normal points in a Latin hypercube, whose tails owe little to chance."""
    strata = rng.permuted(np.tile(np.arange(count)[:, None], rank), axis=0)
    return scipy.special.ndtri((strata + rng.random(strata.shape)) / max(count, 1))


def _split(points: Array, memberships: Array) -> Array:
    """Return `memberships` with one more row: the component that gains most is cut in two."""
    labels = memberships.argmax(axis=0)
    highest, component, beyond = -np.inf, 0, np.zeros(len(points), bool)
    for label in np.flatnonzero(np.bincount(labels) >= 4).tolist():
        cluster = points[labels == label]
        gain, direction, threshold = _best_cut(cluster)
        if gain > highest:
            highest, component, beyond = gain, label, points @ direction > threshold
    memberships = np.vstack([memberships, memberships[component] * beyond])
    memberships[component] *= ~beyond
    return memberships


def _best_cut(points: Array) -> tuple[float, Array, float]:
    """Return the gain, normal and offset of the cut that leaves least variance on its sides.

    It is sought across the axes, and where the third and fourth moments point to two clusters.
    """
    count, anomalies = len(points), centre(points)[1]
    whitening = root_and_inverse(anomalies / np.sqrt(count))[1]
    white = anomalies @ whitening
    weighted = white * np.vecdot(white, white)[:, None]
    peculiar = np.column_stack([weighted.sum(axis=0), np.linalg.eigh(weighted.T @ white)[1]])
    directions = np.hstack([np.eye(points.shape[1]), whitening @ peculiar])
    directions *= np.where(anomalies[0] @ directions < 0, -1, 1)  # not a sign from round-off
    ordered = np.sort(anomalies @ directions, axis=0)
    below = np.arange(1, count)[:, None]
    between = np.square(np.cumsum(ordered, axis=0)[:-1]) / (below * (count - below))
    explained = between / (np.square(ordered).mean(axis=0) + 1e-300)
    row, column = np.unravel_index(explained.round(9).argmax(), explained.shape)
    # Cutting a Gaussian in half explains 2/π of its variance.
    gain = count * np.log((1 - 2 / np.pi) / max(1 - explained[row, column], 1e-15))
    direction = directions[:, column]
    return gain, direction, points.mean(axis=0) @ direction + ordered[row : row + 2, column].mean()
