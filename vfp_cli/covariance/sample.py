"""The sample covariance."""

import math
from dataclasses import dataclass

import numpy as np

from vfp_cli.covariance.geometry import Geometry
from vfp_cli.covariance.operators import Estimate, factored
from vfp_cli.support.arrays import Array, Ensemble, centre


def sample_factor(ensemble: Ensemble) -> Array:
    """F with FᵀF the sample covariance."""
    return centre(ensemble)[1] / math.sqrt(len(ensemble) - 1)


def spans(anomalies: Array) -> bool:
    """Whether the members reach every direction in which the state varies.

    They do if they outnumber the variables, or if one of them adds no direction to the others.
    """
    members, size = anomalies.shape
    if size < members:
        return True
    deviations = np.linalg.norm(anomalies, axis=0)
    standard = anomalies[:, deviations > 0] / deviations[deviations > 0]
    if standard.shape[1] < members:
        return True
    eigenvalues = np.linalg.eigvalsh(standard @ standard.T)  # the lowest is the mean's, 0
    return bool(eigenvalues[1] < 1e-12 * eigenvalues[-1])


@dataclass(frozen=True)
class Sample:
    """The ensemble's own covariance, singular unless there are more members than variables."""

    def bind(self, geometry: Geometry) -> Estimate:
        return lambda ensemble: factored(sample_factor(ensemble))
