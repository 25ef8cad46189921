"""The sample covariance."""

from dataclasses import dataclass

import numpy as np

from vfp_cli.arrays import Array, Ensemble, centre
from vfp_cli.covariance.geometry import Geometry
from vfp_cli.covariance.operators import Estimate, LowRank


def sample_factor(ensemble: Ensemble) -> Array:
    """F with FᵀF the sample covariance."""
    return centre(ensemble)[1] / np.sqrt(len(ensemble) - 1)


@dataclass(frozen=True)
class Sample:
    """The ensemble's own covariance, singular unless there are more members than variables."""

    def bind(self, geometry: Geometry) -> Estimate:
        return lambda ensemble: LowRank(sample_factor(ensemble))
