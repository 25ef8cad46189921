"""Functions of M = P·HᵀWH, worked out in observation space so that P is never inverted."""

import numpy as np
from scipy import sparse

from vfp_cli.arrays import Array, Function
from vfp_cli.covariance.operators import Covariance
from vfp_cli.filters.flow.functions import MatrixFunctions
from vfp_cli.filters.observation import Linearised
from vfp_cli.threads import by_rows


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
        if noise.correlated:
            block = block.toarray() if sparse.issparse(block) else block
            block, scale = noise.whiten(noise.whiten(block).T), self._root
        else:
            scale = noise.whiten(self._root)
        block = block * scale[:, None] * scale
        self._functions = MatrixFunctions(block.tocsr() if sparse.issparse(block) else block)

    def source(self, function: Function, vectors: Array) -> Array:
        """Hᵀ·W^½·χ(C)·W^½·H·v."""
        return self._adjoint(self._functions.apply((function, self._observe(vectors))))

    def descend(self, vectors: Array, pull: Array, function: Function, others: Array) -> Array:
        """`damp`(v + P·(Hᵀ·pull + `source`(χ, others))), for half the work.

        It rests on (I + M)⁻¹·P·Hᵀ·W^½ = P·Hᵀ·W^½·(I + C)⁻¹.
        """
        weighed = self._functions.apply(
            (lambda values: 1 / (1 + values), pull / self._root - self._observe(vectors)),
            (lambda values: function(values) / (1 + values), self._observe(others)),
        )
        return by_rows(self._plus_increment, vectors, weighed)

    def damp(self, vectors: Array) -> Array:
        """(I + M)⁻¹·v, which is (I − KH)·v."""
        weighed = self._functions.apply((lambda values: -1 / (1 + values), self._observe(vectors)))
        return by_rows(self._plus_increment, vectors, weighed)

    def posterior(self, vectors: Array) -> Array:
        """(P⁻¹ + HᵀWH)⁻¹·v."""
        return self.damp(self.prior.apply(vectors))

    def _observe(self, vectors: Array) -> Array:
        return self.observed.apply(vectors) * self._root

    def _adjoint(self, weighed: Array) -> Array:
        return self.observed.adjoint(weighed * self._root)

    def _plus_increment(self, vectors: Array, weighed: Array) -> Array:
        return vectors + self.prior.apply(self._adjoint(weighed))
