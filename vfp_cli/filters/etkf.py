"""The ensemble transform Kalman filter, with the symmetric square root."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.linalg import lapack

from vfp_cli.arrays import Array, Ensemble, Function, anomalies_of, centre
from vfp_cli.constraints.manifold import Manifold
from vfp_cli.filters.base import Analysis
from vfp_cli.filters.observation import Observation


def transform(residuals: Array) -> Function:
    """The ETKF update for members' whitened residuals L⁻¹(y − h(x)).

    With d their mean, S their anomalies over −√(N − 1), and SSᵀ = UΛUᵀ, the mean moves by the
    weights U(I + Λ)⁻¹UᵀS·d/√(N − 1), and the anomalies are multiplied by U(I + Λ)^−½Uᵀ.
    """
    members, count = residuals.shape
    innovation, anomalies = centre(residuals)
    degrees = members - 1
    if count >= degrees and np.vdot(anomalies, anomalies) < 1e5 * degrees:
        squares, basis, _ = lapack.dsyevd(anomalies @ anomalies.T, overwrite_a=True)
        pull = (anomalies @ innovation) @ basis
    else:
        # SSᵀ would be larger than S, or would lose the weakly observed directions to round-off.
        basis, singular, right = np.linalg.svd(anomalies, full_matrices=False)
        squares, pull = np.square(singular), singular * (right @ innovation)
    total = squares + degrees
    mixing = basis * (math.sqrt(degrees) / np.sqrt(total) - 1) - pull / total

    def update(ensemble: Ensemble) -> Ensemble:
        return ensemble + mixing @ (basis.T @ anomalies_of(ensemble))

    return update


@dataclass(frozen=True)
class GlobalTransform:
    """One transform for the whole state."""

    def analyse(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        update = transform(observation.residuals(forecast))
        return Analysis(update(forecast), update)
