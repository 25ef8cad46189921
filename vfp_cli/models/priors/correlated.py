"""Priors whose values are correlated: a multivariate normal one, and the user's realisations."""

from functools import cached_property

import numpy as np
import scipy
from numpy.random import Generator

from vfp_cli.models.priors.marginal import Marginal
from vfp_cli.models.priors.prior import Extension, Prior, root_of
from vfp_cli.numerics.covariance.estimated import correlation_factor, pair_weights
from vfp_cli.support.arrays import Array, slabs
from vfp_cli.support.statistics import is_not_normal

FALSE_ALARM = 1e-4


class Normal(Prior):
    """Values that are their `mean` plus their `deviation` times the scores."""

    def __init__(self, mean: Array, deviation: Array) -> None:
        self.shape, self.mean, self.deviation = mean.shape, mean, deviation

    def values(self, scores: Array) -> Array:
        return self.mean + self.deviation * scores

    def component(self, index: int) -> Marginal:
        mean = self.mean[index]
        return Marginal(scipy.stats.norm(mean, self.deviation[index] or 1e-9 * (1 + abs(mean))))


class MultivariateNormal(Normal):
    def __init__(self, mean: Array, covariance: Array) -> None:
        super().__init__(mean, np.sqrt(covariance.diagonal()))
        scale = np.where(self.deviation > 0, self.deviation, np.inf)
        self._correlation = covariance / scale / scale[:, None]
        self._root = root_of(self._correlation)

    @property
    def rank(self) -> int:
        return self._root.shape[1]

    def correlated(self, white: Array) -> Array:
        return white @ self._root.T

    def times_covariance(self, vectors: Array) -> Array:
        return vectors @ self._correlation

    def root(self, chosen: Array) -> Array:
        return root_of(self._correlation[np.ix_(chosen, chosen)])

    def extension(self, chosen: Array, root: Array) -> Extension:
        return _Regression(self.size, chosen, root, self._correlation[chosen])


class _Regression(Extension):
    """Extends by the covariances of the chosen scores, which are the rows of `cross`, with all."""

    def __init__(self, size: int, chosen: Array, root: Array, cross: Array) -> None:
        super().__init__(size, chosen, root)
        self._cross = cross

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.pinv(self.root)

    def _everywhere(self, white: Array, at_chosen: Array) -> Array:
        return np.array(white @ self._inverse @ self._cross, float)


class Realisations(Normal):
    """A sample of the prior, with a row for each draw.

    If its values do not look normal, their scores come from their ranks, and no value leaves the
    sample's range. The scores have the sample's correlation. If the draws are too few to span the
    values, an update uses that correlation with an estimated taper.
    """

    def __init__(self, draws: Array) -> None:
        super().__init__(draws.mean(axis=0), draws.std(axis=0, ddof=1))
        self._sorted, count = None, len(draws)
        self._scores = correlation_factor(draws) * np.sqrt(count - 1)
        if is_not_normal(draws, FALSE_ALARM).mean() > 0.02:
            self._sorted = np.sort(draws, axis=0)
            ranks = scipy.stats.rankdata(draws, axis=0)
            self._scores = scipy.special.ndtri((ranks - 0.5) / count) * (self.deviation > 0)

    @property
    def rank(self) -> int:
        return len(self._principal)

    def correlated(self, white: Array) -> Array:
        return white @ self._principal

    def values(self, scores: Array) -> Array:
        if self._sorted is None:
            return super().values(scores)
        count, columns = len(self._sorted), np.arange(self.size)
        places = (count * scipy.special.ndtr(np.nan_to_num(scores)) - 0.5).clip(0, count - 1)
        rows = np.minimum(places.astype(np.intp), count - 2)
        below, above = self._sorted[rows, columns], self._sorted[rows + 1, columns]
        return below + (places - rows) * (above - below)

    def component(self, index: int) -> Marginal:
        if self._sorted is None or not self.deviation[index]:
            return super().component(index)
        histogram = np.histogram(self._sorted[:, index], "sqrt")
        return Marginal(scipy.stats.rv_histogram(histogram, density=False)())

    def draw(self, count: int, rng: Generator) -> Array:
        """Take the realisations themselves, and make up any further ones from their correlation."""
        taken = self._scores[rng.permutation(len(self._scores))[:count]]
        if len(taken) == count:
            return taken
        return np.vstack([taken, super().draw(count - len(taken), rng)])

    def times_covariance(self, vectors: Array) -> Array:
        return vectors @ self._factor.T @ self._factor

    def root(self, chosen: Array) -> Array:
        return root_of(self._tapered(chosen, chosen))

    def extension(self, chosen: Array, root: Array) -> Extension:
        if len(chosen) == self.size:
            return Extension(self.size, chosen, root)
        parts = [self._tapered(chosen, part).astype(np.float32) for part in slabs(self._factor)]
        return _Regression(self.size, chosen, root, np.hstack(parts))

    @cached_property
    def _factor(self) -> Array:
        return correlation_factor(self._scores)

    @cached_property
    def _principal(self) -> Array:
        _, lengths, directions = np.linalg.svd(self._factor, full_matrices=False)
        return (lengths[:, None] * directions)[lengths > 1e-7 * lengths[0]]

    def _tapered(self, rows: Array, columns: Array | slice) -> Array:
        correlations, count = self._factor[:, rows].T @ self._factor[:, columns], len(self._factor)
        if self.rank < count - 1:
            return correlations
        return correlations * pair_weights(np.square(correlations), 1, count).toarray()
