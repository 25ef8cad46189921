"""A Chebyshev series of a large dense symmetric matrix, applied to a few vectors."""

import numpy as np

from vfp_cli.support.arrays import Array
from vfp_cli.support.compiled import kernel, summing_kernel


@summing_kernel
def _multiply(vectors: Array, matrix: Array, out: Array) -> None:
    """Multiply the vectors by the matrix, five at a time.

    BLAS would first copy the whole matrix.
    """
    last = len(vectors) - 1
    for a in range(0, len(vectors), 5):
        b, c, d, e = min(a + 1, last), min(a + 2, last), min(a + 3, last), min(a + 4, last)
        for k in range(len(matrix)):
            sa = sb = sc = sd = se = 0.0
            for i in range(len(matrix)):
                sa += matrix[k, i] * vectors[a, i]
                sb += matrix[k, i] * vectors[b, i]
                sc += matrix[k, i] * vectors[c, i]
                sd += matrix[k, i] * vectors[d, i]
                se += matrix[k, i] * vectors[e, i]
            out[a, k], out[b, k], out[c, k], out[d, k], out[e, k] = sa, sb, sc, sd, se


@kernel
def dense_series(matrix: Array, bound: float, coefficients: Array, vectors: Array) -> Array:
    """Return Σₖ cₖ·Tₖ(2A/bound − I)·v for each row v of `vectors`, by Clenshaw's recurrence."""
    rows, size = vectors.shape
    current, later, image = np.zeros((rows, size)), np.zeros((rows, size)), np.zeros((rows, size))
    for k in range(len(coefficients) - 1, -1, -1):
        factor = 2.0 if k else 1.0
        for e in range(rows):
            for i in range(size):
                later[e, i] = factor * (image[e, i] * (2 / bound) - current[e, i]) - later[e, i]
                later[e, i] += coefficients[k] * vectors[e, i]
        current, later = later, current
        if k:
            _multiply(current, matrix, image)
    return current
