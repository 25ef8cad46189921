"""Functions of a large positive semi-definite matrix, from products with it alone."""

from collections.abc import Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from vfp_cli.arrays import TINY, Array, Function
from vfp_cli.threads import by_rows

Term: TypeAlias = tuple[Function, Array]
"""A function of the eigenvalues, and the rows that it acts on."""


def spectral_bound(matrix: Any) -> float:
    """A bound on the eigenvalues: Gershgorin's if the matrix is sparse, else its Frobenius norm."""
    if isinstance(matrix, np.ndarray):
        return float(np.linalg.norm(matrix)) + TINY
    return float(abs(matrix).sum(axis=1).max()) + TINY


def needed_degree(bound: float) -> float:
    """The degree that gives about ten digits of a function that is analytic to the right of −1."""
    return 23 / np.arccosh(1 + 2 / max(bound, 1e-9)) + 2


def matrix_functions(
    matrix: Any, bound: float, terms: Sequence[Term], degree: int | None = None
) -> Array:
    """Σ f(A)·v over the terms, by Chebyshev interpolation on [0, bound].

    Clenshaw's recurrence sums them all with the products that one would need.
    """
    from scipy import fft  # slow to import, like Numba, and small problems never come here

    count = 1 + (degree or int(needed_degree(bound)))
    nodes = bound * (np.cos(np.pi * (np.arange(count) + 0.5) / count) + 1) / 2
    coefficients = fft.dct([function(nodes) for function, _ in terms]) / count
    coefficients[:, 0] /= 2
    series = _sparse_series
    if isinstance(matrix, np.ndarray):
        from vfp_cli.covariance.dense_series import dense_series as series

        matrix = np.ascontiguousarray(matrix)
    vectors = np.ascontiguousarray(np.stack([rows for _, rows in terms], axis=1))
    return by_rows(partial(series, matrix, bound, coefficients), vectors, work=matrix.size)


def _sparse_series(matrix: Any, bound: float, coefficients: Array, vectors: Array) -> Array:
    """Σₜₖ cₜₖ·Tₖ(2A/bound − I)·vₜ for each row of `vectors`, which is (rows, terms, size)."""
    columns = np.ascontiguousarray(vectors.transpose(1, 2, 0))
    current = np.tensordot(coefficients[:, -1], columns, 1)
    later = np.zeros(current.shape)
    for k in range(coefficients.shape[1] - 2, -1, -1):
        new = matrix @ current
        new *= 2 / bound
        new -= current
        new *= 2 if k else 1
        new += np.tensordot(coefficients[:, k], columns, 1) - later
        current, later = new, current
    return current.T
