"""Functions of one positive semi-definite matrix, by whichever way is the cheapest."""

from functools import cached_property
from typing import Any

import numpy as np

from vfp_cli.numerics.covariance.chebyshev import chebyshev_function, needed_degree, spectral_bound
from vfp_cli.numerics.covariance.structured import SparsePlusLowRank
from vfp_cli.support.arrays import Array, Function

SMALL = 300
"""Up to this size, the eigenvectors cost less than the calls of a polynomial."""
LARGE = 1000
"""Past this size, a sparse matrix is never made dense."""
HIGHEST_DEGREE = 500
"""Factorising a large sparse matrix is cheaper than a polynomial of a higher degree."""
EIGEN_COST = 4
"""The eigenvectors cost as much as this many dense products with a vector, for each row."""


class MatrixFunctions:
    """f(C)·v, for functions f that are analytic to the right of −1.

    A polynomial's degree grows with the root of C's norm, that is, with the observations' accuracy.
    Polynomials serve until they would have cost as much as the eigenvectors, and those from then
    on. That costs at most twice the better choice, in a flow of one step or of fifty.
    """

    def __init__(self, matrix: Any) -> None:
        self._matrix, self.size = matrix, matrix.shape[0]
        self._products_left = EIGEN_COST * self.size

    def apply(self, function: Function, vectors: Array) -> Array:
        """Apply f(C) to each row of `vectors`. The `function` f takes an array of eigenvalues."""
        if self.size > SMALL and isinstance(self._matrix, SparsePlusLowRank):
            bound = float(self._matrix.diagonal().sum()) + 1
            return rational_function(function, self._matrix, bound, vectors)
        if self.size > SMALL:
            degree = needed_degree(self._bound)
            if not isinstance(self._matrix, np.ndarray) and self.size > LARGE:
                if degree > HIGHEST_DEGREE:
                    alone = SparsePlusLowRank(self._matrix, np.empty((0, self.size)))
                    return rational_function(function, alone, self._bound, vectors)
            else:
                self._products_left -= degree * len(vectors)
            if self._products_left > 0:
                return chebyshev_function(function, self._matrix, self._bound, vectors, degree)
        values, basis = self.eigen
        return (vectors @ basis * function(values)) @ basis.T

    @cached_property
    def eigen(self) -> tuple[Array, Array]:
        """The eigenvalues, and the eigenvectors as columns."""
        matrix = self._matrix if isinstance(self._matrix, np.ndarray) else self._matrix.toarray()
        values, basis = np.linalg.eigh(matrix)
        return np.maximum(values, 0), basis

    @cached_property
    def _bound(self) -> float:
        return spectral_bound(self._matrix)


def rational_function(
    function: Function, matrix: SparsePlusLowRank, bound: float, vectors: Array
) -> Array:
    """Return f(C)·v ≈ Σⱼ cⱼ(C + sⱼI)⁻¹v, with a factorisation for each shift sⱼ.

    The shifts double from 1 to beyond `bound`, so their number grows with its logarithm. The cⱼ
    are a least-squares fit of (1 + λ)·f(λ), which is of order 1 for the functions of a gain.
    """
    shifts = 1 + np.append(0, 2.0 ** np.arange(-3, np.log2(bound) + 7))
    nodes = np.geomspace(1, 1 + bound, 8 * len(shifts))[:, None] - 1
    terms = (1 + nodes) / (nodes + shifts)
    coefficients = np.linalg.lstsq(terms, (1 + nodes) * function(nodes), rcond=1e-13)[0].ravel()
    total = np.zeros(vectors.shape)
    for coefficient, shift in zip(coefficients, shifts, strict=True):
        total += coefficient * matrix.solve(vectors, shift)
    return total
