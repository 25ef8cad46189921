"""Array types, and the few array helpers that every layer uses."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Ensemble: TypeAlias = Array
"""float64, shaped (members, state)."""
Function: TypeAlias = Callable[[Array], Array]

EPSILON = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)


def centre(ensemble: Ensemble) -> tuple[Array, Ensemble]:
    """Split an ensemble into its mean and its anomalies."""
    mean = np.add.reduce(ensemble) / len(ensemble)
    return mean, ensemble - mean


def anomalies_of(ensembles: Array) -> Array:
    """The anomalies of an ensemble, or of each in a stack."""
    return ensembles - np.add.reduce(ensembles, -2, keepdims=True) / ensembles.shape[-2]


def variances(ensemble: Ensemble) -> Array:
    """The sample variance of each variable."""
    anomalies = centre(ensemble)[1]
    return np.einsum("ei,ei->i", anomalies, anomalies) / (len(ensemble) - 1)


def differenced_jacobian(function: Function, ensemble: Ensemble, step: float = 6e-6) -> Array:
    """Central differences of a row-wise function, shaped (members, outputs, state).

    The step follows each variable's own size, so the result does not depend on units.
    """
    members, size = ensemble.shape
    typical = np.abs(ensemble).mean(axis=0)
    steps = step * np.where(typical > 0, np.abs(ensemble) + typical, 1.0)
    batch = max(1, 2**20 // ensemble.size)
    columns = []
    for first in range(0, size, batch):
        variables = np.arange(first, min(first + batch, size))
        moved = np.tile(ensemble, (2, len(variables), 1, 1))
        own = np.arange(len(variables))
        moved[0, own, :, variables] += steps.T[variables]
        moved[1, own, :, variables] -= steps.T[variables]
        width = moved[0, own, :, variables] - moved[1, own, :, variables]
        above, below = function(moved.reshape(-1, size)).reshape(2, len(variables), members, -1)
        columns.append((above - below) / width[..., None])
    return np.ascontiguousarray(np.concatenate(columns).transpose(1, 2, 0))
