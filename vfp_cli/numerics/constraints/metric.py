"""The metric of a projection: members move along M·Gᵀ."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from vfp_cli.numerics.constraints.jacobians import Jacobians, as_sparse, scaled
from vfp_cli.numerics.constraints.sparsity import SparseJacobians
from vfp_cli.support.arrays import Array, Ensemble, Function, variances

MetricName: TypeAlias = Literal["curvature", "euclidean", "variance", "covariance"]


@dataclass(frozen=True)
class Metric:
    """A projection's metric M: the `operator`, or else diag(`weights`).

    Active sets and sparse Jacobians use `weights` alone.
    """

    weights: Array | float = 1.0
    operator: Function | None = None

    def apply(self, vectors: Jacobians) -> Jacobians:
        if self.operator is None or isinstance(vectors, SparseJacobians):
            return scaled(vectors, self.weights)
        return self.operator(vectors.reshape(-1, vectors.shape[-1])).reshape(vectors.shape)

    def without(self, variables: Array, size: int) -> "Metric":
        """Return the diagonal metric in which these of the `size` variables cannot move."""
        weights = np.broadcast_to(self.weights, size).copy()
        weights[variables] = 0
        return Metric(weights)


EUCLIDEAN = Metric()


def curvature_boost(ensemble: Ensemble, jacobians: Jacobians, evenly: bool = False) -> Array:
    """Return the factors on the variables' variances that make a sphere look round.

    A coordinate near its extreme has almost no variance, yet it is the one that must move. So a
    variable i in which a constraint is curved, with second derivative kᵢ, gets the weight Σⱼkⱼvⱼ/kᵢ
    for the variances v. On a sphere that is the total variance, alike for all coordinates and in
    whatever units each is given. The kᵢ are read off how the members' `jacobians` differ.

    With `evenly`, a linear constraint moves each variable by the same number of its deviations.
    That suits what a taper has cut off, which tells nothing of where the error lies: shared out by
    variance, it would pile up in a few variables.
    """
    entries = as_sparse(jacobians)
    rows, columns, change = (
        entries.pattern.rows,
        entries.pattern.columns,
        entries.values.std(axis=0),
    )
    change[~(change > 1e-5 * np.abs(entries.values).max(axis=0))] = 0  # the differences' own noise
    if evenly:
        is_linear = np.bincount(rows, change)[rows] == 0
        change = np.where(is_linear, np.abs(entries.values[0]), change)
    bending = change * np.sqrt(variances(ensemble))[columns]  # kᵢvᵢ, for each constraint
    total, shares = np.bincount(rows, bending)[rows], np.zeros(ensemble.shape[1])
    np.maximum.at(shares, columns, bending / np.where(total > 0, total, 1))
    return 1 / np.where(shares > 0, shares, 1)
