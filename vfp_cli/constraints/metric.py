"""The metric of a projection: members move along M·Gᵀ."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from vfp_cli.support.arrays import Array, Ensemble, Function, variances

MetricName: TypeAlias = Literal["curvature", "euclidean", "variance", "covariance"]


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


def curvature_boost(ensemble: Ensemble, jacobians: Array) -> Array:
    """How many times its variance each variable should weigh, so that a sphere is seen as round.

    A coordinate near its extreme has almost no variance, yet it is the one that must move. So a
    variable i in which a constraint bends, with second derivative kᵢ, gets the weight Σⱼkⱼvⱼ/kᵢ for
    the variances v. On a sphere that is the total variance, alike for all coordinates and in
    whatever units each is given. The kᵢ are read off how the members' `jacobians` differ.
    """
    change = jacobians.std(axis=0)
    change[~(change > 1e-5 * np.abs(jacobians).max(axis=0))] = 0  # the differences' own noise
    bending = change * np.sqrt(variances(ensemble))  # kᵢvᵢ, for each constraint
    total = bending.sum(axis=1, keepdims=True)
    shares = (bending / np.where(total > 0, total, 1)).max(axis=0, initial=0)
    return 1 / np.where(shares > 0, shares, 1)
