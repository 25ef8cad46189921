"""The metric of a projection: members move along M·Gᵀ."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from vfp_cli.arrays import EPSILON, Array, Ensemble, Function, variances

MetricName: TypeAlias = Literal["euclidean", "variance", "covariance"]


@dataclass(frozen=True)
class Metric:
    """M is `operator` if there is one, else diag(`weights`). Active sets use `weights` alone."""

    weights: Array | float = 1.0
    operator: Function | None = None

    def apply(self, vectors: Array) -> Array:
        if self.operator is None:
            return vectors * self.weights
        return self.operator(vectors.reshape(-1, vectors.shape[-1])).reshape(vectors.shape)


EUCLIDEAN = Metric()


def choose_metric(name: MetricName, ensemble: Ensemble, covariance: Function | None) -> Metric:
    """The named metric of an ensemble; `covariance` multiplies vectors by its covariance."""
    if name == "euclidean":
        return EUCLIDEAN
    # The floor lets a variable without spread move when nothing else can mend a constraint.
    weights = variances(ensemble) + EPSILON * np.square(ensemble[0])
    return Metric(weights, covariance if name == "covariance" else None)
