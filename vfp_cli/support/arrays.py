"""Array types, and the few array helpers that every layer uses."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Ensemble: TypeAlias = Array
"""float64, shaped (members, state)."""
Function: TypeAlias = Callable[[Array], Array]

EPSILON = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)
SLAB_VALUES = 2**16
"""A temporary array of this many numbers fits in the cache, and costs no memory to speak of."""


def slabs(ensembles: Array, max_count: int = 2**31) -> list[slice]:
    """Split the variables into ranges, so that work on one range needs little memory."""
    size = ensembles.shape[-1]
    count = max(min(ensembles.size // SLAB_VALUES, max_count, size), 1)
    return [slice(size * part // count, size * (part + 1) // count) for part in range(count)]


def centre(ensemble: Ensemble) -> tuple[Array, Ensemble]:
    """Split an ensemble into its mean and its anomalies."""
    mean = column_sums(ensemble) / len(ensemble)
    return mean, ensemble - mean


def column_sums(rows: Array) -> Array:
    """Return the sum of each column, also in a stack of matrices. A product is the quickest way."""
    ones = _ones(rows.shape[-2])
    return ones.dot(rows) if rows.ndim == 2 else ones @ rows


def row_sums(rows: Array) -> Array:
    """Return the sum of each row of a matrix. For short rows a product is ten times as quick."""
    return rows.dot(_ones(rows.shape[1]))


_ones = lru_cache(maxsize=8)(np.ones)


def thinned(ensemble: Ensemble, enough: int = 500) -> Ensemble:
    """Keep at least `enough` evenly spaced members, for a statistic that need not be exact."""
    return ensemble[:: max(len(ensemble) // enough, 1)]


def anomalies_of(ensembles: Array) -> Array:
    """Return the anomalies of an ensemble, or of each in a stack."""
    return ensembles - column_sums(ensembles)[..., None, :] / ensembles.shape[-2]


def variances(ensemble: Ensemble) -> Array:
    """Return the sample variance of each variable."""
    if ensemble.size >= 2 * SLAB_VALUES and len(ranges := slabs(ensemble)) > 1:
        return np.concatenate([variances(ensemble[:, part]) for part in ranges])
    anomalies = centre(ensemble)[1]
    return np.einsum("ei,ei->i", anomalies, anomalies) / (len(ensemble) - 1)


def sum_of_squares(values: Array) -> float:
    flat = values.ravel("K")
    return float(flat.dot(flat))


def all_finite(values: Array) -> bool:
    """Tell whether all values are finite, and not so large that their squares overflow."""
    return sum_of_squares(values) < np.inf


def worst_member(ensemble: Ensemble) -> int:
    """Return the first member that is not finite, or else the largest."""
    sizes = np.square(ensemble).sum(axis=1)
    return int(np.nan_to_num(sizes, nan=np.inf, posinf=np.inf).argmax())


def tabulating(linear: Function) -> Function:
    """Wrap a linear map of rows.

    If they are short, its matrix takes over once that has paid off.
    """
    seen, matrix = 0, None

    def apply(vectors: Array) -> Array:
        nonlocal seen, matrix
        if matrix is None and vectors.shape[1] <= min(seen, 200):
            matrix = linear(np.eye(vectors.shape[1]))
        seen += len(vectors)
        return linear(vectors) if matrix is None else vectors.dot(matrix)

    return apply


def keep_freed_memory() -> None:
    """Stop glibc from returning each freed ensemble to the system, only to fault it in again.

    It keeps up to twice the largest block that it has seen freed, if that was under 32 MB. The
    block here is never touched, so it takes no memory.
    """
    np.empty(30_000_000, np.uint8)
