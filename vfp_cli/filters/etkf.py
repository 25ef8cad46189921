"""The ensemble transform Kalman filter, with the symmetric square root (Hunt et al., 2007)."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.random import Generator

from vfp_cli.filters.method import Analysis, Info, Method, MethodName
from vfp_cli.filters.transforms import Transform
from vfp_cli.numerics.constraints.manifold import Manifold
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble, anomalies_of, centre, sum_of_squares

MAX_VARIANCE_RATIO = 1e5
"""Past this ratio of the observations' prior variances to their errors', SSᵀ would lose the weakly
observed directions to round-off."""


@dataclass(slots=True)
class EnsembleTransform(Transform):
    """An update in the space of the members. It acts on an ensemble, or on each in a stack.

    Attributes:
        basis: U, the combinations of the members that the observations see, as columns.
        weights: By how much of each combination the mean moves.
        contraction: The factor by which each combination shrinks.
    """

    basis: Array
    weights: Array
    contraction: Array

    @classmethod
    def of(cls, residuals: Array) -> "EnsembleTransform":
        """Make the transform from the members' whitened residuals L⁻¹(y − h(x)).

        Let d be their mean, S the whitened anomalies of h, and SSᵀ = UΛUᵀ. For N members, the
        weights are UᵀS·d/(N − 1 + Λ), and the contraction is √((N − 1)/(N − 1 + Λ)). The work is
        done in the smaller of the two spaces, of the members and of the observations.
        """
        members, count = residuals.shape
        innovation, anomalies = centre(residuals)  # these are −S
        degrees = members - 1
        if count >= degrees and sum_of_squares(anomalies) < MAX_VARIANCE_RATIO * degrees:
            gram = anomalies.dot(anomalies.T).T  # in LAPACK's order, so that it is not copied
            squares, basis, _ = scipy.linalg.lapack.dsyevd(gram, lower=1, overwrite_a=1)
            pull = anomalies.dot(innovation).dot(basis)
        else:
            basis, singular, right = np.linalg.svd(anomalies, full_matrices=False)
            squares, pull = np.square(singular), singular * (right @ innovation)
        precision = degrees + squares
        return cls(basis, -pull / precision, np.sqrt(degrees / precision))

    def __call__(self, ensembles: Array) -> Array:
        return ensembles + self._increments(self.basis.T @ anomalies_of(ensembles))

    def undo(self, ensembles: Array) -> Array:
        """Return the forecasts that this update would turn into these analyses."""
        combinations = self.basis.T @ anomalies_of(ensembles) / self.contraction[:, None]
        return ensembles - self._increments(combinations)

    def _increments(self, combinations: Array) -> Array:
        of_mean = self.weights
        of_anomalies = self.basis * (self.contraction - 1)
        return (of_mean + of_anomalies) @ combinations


class GlobalKalman(Method):
    """One transform for the whole state. It converges to the best linear update."""

    def __call__(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        transform = EnsembleTransform.of(observation.residuals(forecast))
        return Analysis(transform(forecast), transform, Info(MethodName.KALMAN))
