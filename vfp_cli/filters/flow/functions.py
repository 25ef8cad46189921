"""Functions of one positive semi-definite matrix, by whichever way is the cheaper."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from vfp_cli.arrays import Array
from vfp_cli.covariance.chebyshev import Term, matrix_functions, needed_degree, spectral_bound

SMALL = 300
"""Up to this size, the eigenvectors cost less than the calls of a polynomial."""
EIGEN_COST = 4
"""The eigenvectors cost as much as this many products with a vector, for each row."""


class MatrixFunctions:
    """A large sparse matrix always uses polynomials.

    A large dense one uses them until they would have cost as much as its eigenvectors, and those
    from then on. That costs at most twice the better choice, in a flow of two steps or of fifty.
    """

    def __init__(self, matrix: Any) -> None:
        size, self._matrix = matrix.shape[0], matrix
        self._products_left = 0.0
        if size > SMALL:
            self._products_left = np.inf if sparse.issparse(matrix) else EIGEN_COST * size
            self._bound = spectral_bound(matrix)

    def apply(self, *terms: Term) -> Array:
        """Σ f(C)·v over the terms."""
        if self._products_left > 0:
            self._products_left -= needed_degree(self._bound) * len(terms[0][1])
        if self._products_left > 0:
            return matrix_functions(self._matrix, self._bound, terms)
        values, basis = self._eigen
        first, *rest = [vectors @ basis * function(values) for function, vectors in terms]
        return sum(rest, first) @ basis.T

    @cached_property
    def _eigen(self) -> tuple[Array, Array]:
        matrix = self._matrix.toarray() if sparse.issparse(self._matrix) else self._matrix
        values, basis = eigh(matrix, driver="evd", overwrite_a=True, check_finite=False)
        return np.maximum(values, 0), basis
