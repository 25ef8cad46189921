"""What every prior is: white noise, made into correlated normal scores, made into values.

A sampler moves the white noise, whose prior is N(0, I). A filter and the ensemble method move the
scores, which have one entry for each value, and so can be localised.
"""

from typing import TYPE_CHECKING

import numpy as np
import scipy
from numpy.random import Generator

from vfp_cli.support.arrays import Array

if TYPE_CHECKING:
    from vfp_cli.models.priors.marginal import Marginal


class Prior:
    """Standard normal values. A subclass changes the scores' correlation, or their transform.

    In every method, the last axis runs over the values.

    Attributes:
        shape: That of one draw: () for a number, or else (size,).
        coordinates: The place of each value, if they form a field.
    """

    shape: tuple[int, ...] = ()
    coordinates: Array | None = None

    @property
    def size(self) -> int:
        return self.shape[0] if self.shape else 1

    @property
    def rank(self) -> int:
        """How many white variables one draw takes."""
        return self.size

    def correlated(self, white: Array) -> Array:
        """Return the scores that this `white` noise makes."""
        return white

    def values(self, scores: Array) -> Array:
        return scores

    def component(self, index: int) -> "Marginal":
        """Return the prior of one of the values."""
        raise NotImplementedError

    def draw(self, count: int, rng: Generator) -> Array:
        """Draw scores whose mean owes nothing to chance."""
        white = rng.standard_normal((count, self.rank))
        return self.correlated(white - white.mean(axis=0) if count > 1 else white)

    def times_covariance(self, vectors: Array) -> Array:
        """Multiply each row by the scores' covariance."""
        return vectors

    def root(self, chosen: Array) -> Array:
        """Return R, with RRᵀ the covariance of the `chosen` scores."""
        return np.eye(len(chosen))

    def extension(self, chosen: Array, root: Array) -> "Extension":
        """Return the map from white noise w to all scores' means, if the `chosen` ones are R·w."""
        return Extension(self.size, chosen, root)


class Extension:
    """Extends a change of some scores to all. Here the others are independent, and stay."""

    def __init__(self, size: int, chosen: Array, root: Array) -> None:
        self.size, self.chosen, self.root = size, chosen, root

    def __call__(self, white: Array) -> Array:
        at_chosen = white @ self.root.T
        if len(self.chosen) == self.size:
            return at_chosen
        changes = self._everywhere(white, at_chosen)
        changes[:, self.chosen] = at_chosen
        return changes

    def _everywhere(self, white: Array, at_chosen: Array) -> Array:
        return np.zeros((len(white), self.size))


def root_of(covariance: Array) -> Array:
    """Return a square root of a covariance that may be singular, or slightly indefinite."""
    try:
        return scipy.linalg.cholesky(covariance, lower=True, check_finite=False)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        kept = values > max(-values[0], 1e-12 * values[-1])
        return vectors[:, kept] * np.sqrt(values[kept])
