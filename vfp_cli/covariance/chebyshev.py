"""Functions of a large positive semi-definite matrix, from products with it alone."""

from typing import Any

import numpy as np

from vfp_cli.arrays import TINY, Array, Function


def spectral_bound(matrix: Any) -> float:
    """Gershgorin's bound on the eigenvalues."""
    return float(abs(matrix).sum(axis=1).max()) + TINY


def matrix_function(
    matrix: Function, bound: float, function: Function, vectors: Array, degree: int | None = None
) -> Array:
    """f(A)·v, by Chebyshev interpolation of f on [0, bound].

    The default degree gives about ten digits when f is analytic to the right of −1.
    """
    from scipy import fft  # slow to import, and small problems never come here

    if degree is None:
        degree = int(23 / np.arccosh(1 + 2 / max(bound, 1e-9))) + 2
    nodes = np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))
    coefficients = fft.dct(function(bound * (nodes + 1) / 2)) / (degree + 1)
    before, current = vectors, matrix(vectors) * (2 / bound) - vectors
    total = coefficients[0] / 2 * before + coefficients[1] * current
    for coefficient in coefficients[2:]:
        before, current = current, matrix(current) * (4 / bound) - 2 * current - before
        total += coefficient * current
    return total
