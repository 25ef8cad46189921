"""Functions of M = P·HᵀWH, worked out in observation space so that P is never inverted."""

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from vfp_cli.arrays import Array, Function
from vfp_cli.covariance.chebyshev import matrix_function, spectral_bound
from vfp_cli.covariance.operators import Covariance
from vfp_cli.filters.observation import Linearised

DENSE_LIMIT = 300
"""With more observations than this, a sparse HPHᵀ stays sparse."""


class Gain:
    """For whitened observations H with weights W, and C = W^½·HPHᵀ·W^½ with eigenvalues λ.

    φ(M)·v = v + P·`source`(χ, v) for any φ(λ) = 1 + λχ(λ).
    """

    def __init__(self, prior: Covariance, observed: Linearised, weights: Array) -> None:
        self.prior, self.observed, self._root = prior, observed, np.sqrt(weights)
        noise = observed.noise
        if observed.average is None:
            block = prior.block(observed.indices)
        else:
            block = prior.apply(observed.average) @ observed.average.T
        self._sparse = None
        if sparse.issparse(block) and len(weights) > DENSE_LIMIT and not noise.correlated:
            scale = sparse.diags_array(noise.whiten(self._root))
            self._sparse = (scale @ block @ scale).tocsr()
            self._bound = spectral_bound(self._sparse)
            return
        block = block.toarray() if sparse.issparse(block) else block
        block = noise.whiten(noise.whiten(block).T) * np.outer(self._root, self._root)
        values, self._vectors = eigh(block, driver="evd", overwrite_a=True, check_finite=False)
        self._values = np.maximum(values, 0)

    def weigh(self, function: Function, whitened: Array) -> Array:
        """W^½·χ(C)·W^½ applied to vectors of whitened observations."""
        vectors = whitened * self._root
        if (matrix := self._sparse) is None:
            result = (vectors @ self._vectors * function(self._values)) @ self._vectors.T
        else:
            columns = np.ascontiguousarray(vectors.T)
            result = matrix_function(lambda v: matrix @ v, self._bound, function, columns).T
        return result * self._root

    def source(self, function: Function, vectors: Array) -> Array:
        return self.observed.adjoint(self.weigh(function, self.observed.apply(vectors)))

    def damp(self, vectors: Array) -> Array:
        """(I + M)⁻¹·v, which is (I − KH)·v."""
        return vectors + self.prior.apply(self.source(lambda values: -1 / (1 + values), vectors))

    def posterior(self, vectors: Array) -> Array:
        """(P⁻¹ + HᵀWH)⁻¹·v."""
        return self.damp(self.prior.apply(vectors))
