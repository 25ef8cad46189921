"""A large symmetric matrix that is never formed: a sparse one plus one of low rank."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from vfp_cli.support.arrays import Array


@dataclass(frozen=True, eq=False)
class SparsePlusLowRank:
    """S + FᵀF, for a SciPy sparse S and a `factor` F of a few rows, or of none."""

    sparse: Any
    factor: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.sparse.shape

    def diagonal(self) -> Array:
        return self.sparse.diagonal() + np.square(self.factor).sum(axis=0)

    def toarray(self) -> Array:
        return self.sparse.toarray() + self.factor.T @ self.factor

    def scaled(self, scale: Array) -> "SparsePlusLowRank":
        """Return the matrix with both its rows and its columns scaled."""
        return SparsePlusLowRank(
            (self.sparse * scale[:, None] * scale).tocsr(), self.factor * scale
        )

    def solve(self, vectors: Array, shift: float) -> Array:
        """Return (S + FᵀF + shift·I)⁻¹·v for each row, by Woodbury's identity."""
        both, rank = np.vstack([self.factor, vectors]), len(self.factor)
        diagonal = self.sparse.diagonal()
        if self.sparse.count_nonzero() == np.count_nonzero(diagonal):
            solved = both / (diagonal + shift)
        else:
            shifted = self.sparse + shift * scipy.sparse.eye_array(len(diagonal))
            solved = scipy.sparse.linalg.splu(shifted.tocsc()).solve(both.T).T
        core = np.eye(rank) + solved[:rank] @ self.factor.T
        return solved[rank:] - np.linalg.solve(core, solved[:rank] @ vectors.T).T @ solved[:rank]
