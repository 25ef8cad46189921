"""The observations' errors: a fixed covariance, or one that the model computes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from vfp_cli.support.arrays import Array, Ensemble


class Noise:
    """An error covariance R = LLᵀ: a vector of variances, or a full matrix.

    A variance of 0 is an `exact` observation. It cannot be whitened: see `Observation.given`.
    """

    def __init__(self, covariance: Array) -> None:
        self.covariance = covariance
        self.correlated = covariance.ndim == 2
        self.variance = np.diag(covariance) if self.correlated else covariance
        self.exact = self.variance == 0
        if self.correlated:
            self._root = np.linalg.cholesky(covariance + np.diag(self.exact)) * ~self.exact
        else:
            self._root = np.sqrt(covariance)

    def plus(self, variance: Array) -> "Noise":
        """Add independent errors of this `variance`."""
        return Noise(self.covariance + (np.diag(variance) if self.correlated else variance))

    def subset(self, kept: Array) -> "Noise":
        return Noise(self.covariance[np.ix_(kept, kept) if self.correlated else kept])

    def colour(self, white: Array) -> Array:
        """Return L·v."""
        return white @ self._root.T if self.correlated else white * self._root

    def whiten(self, values: Array, transposed: bool = False) -> Array:
        """Return L⁻¹·v, or L⁻ᵀ·v."""
        if not self.correlated:
            return values / self._root
        return scipy.linalg.solve_triangular(
            self._root, values.T, trans=int(transposed), lower=True, check_finite=False
        ).T

    def whitened_difference(self, values: Array, predicted: Array) -> Array:
        """Return L⁻¹(values − predicted), with no temporary array if the errors are independent."""
        difference = values - predicted
        if self.correlated:
            return self.whiten(difference)
        difference /= self._root
        return difference

    def log_volume(self) -> float:
        """Return log det L."""
        return float(np.log(self._root.diagonal() if self.correlated else self._root).sum())


@dataclass(frozen=True)
class ModelErrors:
    """The model's methods at one time, with a column for each of `count` things it can observe.

    Attributes:
        deviation: Its `observation_deviation`, from the predictions and their states.
        density: Its `log_likelihood`, from the observations, the predictions and their states.
    """

    count: int
    deviation: Callable[[Array, Ensemble], Array]
    density: Callable[[Array, Array, Ensemble], Array]
