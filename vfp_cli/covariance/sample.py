"""The sample covariance."""

import math
from dataclasses import dataclass

from vfp_cli.arrays import Array, Ensemble, centre
from vfp_cli.covariance.geometry import Geometry
from vfp_cli.covariance.operators import Estimate, factored


def sample_factor(ensemble: Ensemble) -> Array:
    """F with FᵀF the sample covariance."""
    return centre(ensemble)[1] / math.sqrt(len(ensemble) - 1)


@dataclass(frozen=True)
class Sample:
    """The ensemble's own covariance, singular unless there are more members than variables."""

    def bind(self, geometry: Geometry) -> Estimate:
        return lambda ensemble: factored(sample_factor(ensemble))
