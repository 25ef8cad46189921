"""The proposals of the sampler's Metropolis steps, from a density that is fitted to the draws."""

from enum import IntEnum

import numpy as np
import scipy
from numpy.random import Generator

from vfp_cli.filters.tempering.mixture import Mixture
from vfp_cli.support.arrays import Array, centre
from vfp_cli.tasks.inference.transport import Transport

TAIL_SHARE = 0.1
"""So much of the density is far wider than the draws."""


class Kind(IntEnum):
    """How a step is proposed, in the space that the transport map leads to."""

    FRESH = 0
    """From the fitted density, wherever the draw is."""
    CRANK_NICOLSON = 1
    """Part of the way to a fresh draw (Cotter and others, 2013), which suits many dimensions."""
    DIFFERENCE = 2
    """Along the difference of two other draws (ter Braak, 2006)."""
    ALONG_PARENT = 3
    """Along one variable, mostly a parent of the map. It can go well past all the draws."""


class Proposal:
    """A Gaussian mixture behind a transport map, so that it can follow a ridge or several modes."""

    def __init__(self, scores: Array) -> None:
        distinct, size = np.unique(scores, axis=0), scores.shape[1]
        self.transport = Transport.fitted(distinct)
        self.mean, anomalies = centre(self.transport.forward(distinct)[0])
        covariance = anomalies.T @ anomalies / max(len(distinct) - 1, 1)
        self.root = np.linalg.cholesky(covariance + np.diag(1e-9 * covariance.diagonal() + 1e-24))
        self._points = self.whitened(distinct)[0]
        fit = Mixture(np.ones(1), np.zeros((1, size)), np.eye(size)[None])
        if len(distinct) > 2 * size + 2:
            fit = Mixture.fitted(self._points)
        widening, tail_widening = 1 + min(0.2, 1.5 / size), 1 + min(3, 6 / np.sqrt(size))
        self._mixture = Mixture(
            np.append((1 - TAIL_SHARE) * fit.shares, TAIL_SHARE * fit.shares),
            np.tile(fit.means, (2, 1)),
            np.vstack([widening * fit.covariances, tail_widening * fit.covariances]),
        )
        self._roots = np.linalg.cholesky(self._mixture.covariances)

    def whitened(self, scores: Array) -> tuple[Array, Array]:
        """Return the points at which the draws look standard normal, and the log determinants."""
        mapped, log_determinants = self.transport.forward(scores)
        points = scipy.linalg.solve_triangular(
            self.root, (mapped - self.mean).T, lower=True, check_finite=False
        ).T
        return points, log_determinants - np.log(self.root.diagonal()).sum()

    def draw(self, count: int, rng: Generator) -> Array:
        components = rng.choice(len(self._roots), count, p=self._mixture.shares)
        return self._scores(self._mixture.means[components] + self._noise(components, rng))

    def log_density(self, scores: Array) -> Array:
        """Return the log density, without the constant of a standard normal one."""
        points, log_determinants = self.whitened(scores)
        return self._mixture.log_density(points) + log_determinants

    def step(
        self, scores: Array, kinds: Array, strides: Array, rng: Generator
    ) -> tuple[Array, Array, Array]:
        """Propose a step of its kind and stride from each draw.

        Returns:
            The new scores, the log ratio of the backward to the forward density, and the squared
            length of each step among the whitened points.
        """
        (old, log_determinants), (count, size), mixture = (
            self.whitened(scores),
            scores.shape,
            self._mixture,
        )
        shares = np.where(kinds == Kind.FRESH, mixture.shares[:, None], mixture.memberships(old))
        components = (shares.cumsum(axis=0)[:-1] < rng.random(count)).sum(axis=0)
        means = mixture.means[components]
        renewed = np.where(kinds == Kind.FRESH, 1, strides.clip(max=1))[:, None]
        new = (
            means + np.sqrt(1 - renewed**2) * (old - means) + renewed * self._noise(components, rng)
        )

        others = self._points[rng.integers(len(self._points), size=(2, count))]
        differences = others[0] - others[1] + 0.01 * rng.standard_normal((count, size))
        new = np.where(
            (kinds == Kind.DIFFERENCE)[:, None], old + strides[:, None] * differences, new
        )

        parents = self.transport.parents
        columns = self.root[
            rng.choice([*range(size), *parents * (2 * size // max(len(parents), 1))], count)
        ]
        lengths = strides * rng.standard_normal(count) / np.linalg.norm(columns, axis=1)
        new = np.where((kinds == Kind.ALONG_PARENT)[:, None], old + lengths[:, None] * columns, new)

        proposed = self._scores(new)
        log_ratios = log_determinants - self.whitened(proposed)[1]
        log_ratios += (kinds <= Kind.CRANK_NICOLSON) * (
            mixture.log_density(old) - mixture.log_density(new)
        )
        return proposed, log_ratios, np.square(new - old).sum(axis=1)

    def _noise(self, components: Array, rng: Generator) -> Array:
        noise = rng.standard_normal((len(components), len(self.mean)))
        for component, root in enumerate(self._roots):
            noise[components == component] = noise[components == component] @ root.T
        return noise

    def _scores(self, points: Array) -> Array:
        return self.transport.backward(self.mean + points @ self.root.T)
