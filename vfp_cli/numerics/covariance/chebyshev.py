"""Functions of a large positive semi-definite matrix, from products with it alone."""

from functools import partial
from typing import Any

import numpy as np

from vfp_cli.support.arrays import TINY, Array, Function
from vfp_cli.support.threads import by_rows


def spectral_bound(matrix: Any) -> float:
    """Bound the eigenvalues: by Gershgorin's discs if sparse, else by the Frobenius norm."""
    if isinstance(matrix, np.ndarray):
        return float(np.linalg.norm(matrix)) + TINY
    return float(abs(matrix).sum(axis=1).max()) + TINY


def needed_degree(bound: float) -> int:
    """Return the degree for about ten digits of a function that is analytic right of −1."""
    return int(23 / (2 * np.arcsinh(1 / np.sqrt(max(bound, 1e-9))))) + 2


def chebyshev_function(
    function: Function, matrix: Any, bound: float, vectors: Array, degree: int
) -> Array:
    """Return f(A)·v for each row v of `vectors`, by Chebyshev interpolation of f on [0, bound]."""
    from scipy import fft  # slow to import, like Numba, and small problems never come here

    count = degree + 1
    nodes = bound * (np.cos(np.pi * (np.arange(count) + 0.5) / count) + 1) / 2
    coefficients = fft.dct(function(nodes)) / count
    coefficients[0] /= 2
    series = _sparse_series
    if isinstance(matrix, np.ndarray):
        from vfp_cli.numerics.covariance.dense_series import dense_series as series

        matrix = np.ascontiguousarray(matrix)
    summed = partial(series, matrix, bound, coefficients)
    return by_rows(summed, np.ascontiguousarray(vectors), work=matrix.size)


def _sparse_series(matrix: Any, bound: float, coefficients: Array, vectors: Array) -> Array:
    """Return Σₖ cₖ·Tₖ(2A/bound − I)·v for each row v of `vectors`, by Clenshaw's recurrence."""
    columns = np.ascontiguousarray(vectors.T)
    current, later = coefficients[-1] * columns, np.zeros(columns.shape)
    for k in range(len(coefficients) - 2, -1, -1):
        new = matrix @ current
        new *= 2 / bound
        new -= current
        new *= 2 if k else 1
        new += coefficients[k] * columns - later
        current, later = new, current
    return current.T
