"""The covariance operator, and the forms that the estimates are built from."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Protocol, TypeAlias

import numpy as np
import scipy
from numpy.random import Generator

from vfp_cli.numerics.covariance.geometry import Geometry, Grid
from vfp_cli.numerics.covariance.structured import SparsePlusLowRank
from vfp_cli.support.arrays import TINY, Array, Ensemble, Function, tabulating
from vfp_cli.support.errors import RunError

MAX_DENSE_SIZE = 300
"""Observations, past which their covariance is kept in factors."""
SINGULAR = (
    "the covariance is singular, and this drift needs its inverse. Use filter.drift=transported, "
    "or covariance=shrinkage with a larger covariance.weight."
)


class Covariance(ABC):
    """A symmetric positive semi-definite P that acts on the rows of (vectors, state) arrays."""

    size: int
    sample: Array | None = None
    """F, where P is nothing but the members' own FᵀF."""

    @abstractmethod
    def apply(self, vectors: Array) -> Array:
        """Return P·v."""

    def draw(self, count: int, rng: Generator) -> Array:
        """Draw `count` samples of N(0, P)."""
        return rng.standard_normal((count, self.size)) @ self._root

    @cached_property
    def _root(self) -> Array:
        values, vectors = np.linalg.eigh(self.apply(np.eye(self.size)))
        return (vectors * np.sqrt(values.clip(0))).T

    def solve(self, vectors: Array, shift: float = 0.0) -> Array:
        """Return (P + shift·I)⁻¹·v."""
        return conjugate_gradients(lambda v: self.apply(v) + shift * v, vectors)

    def block(self, indices: Array) -> Any:
        """Return P[indices][:, indices], as an array or a SciPy sparse matrix."""
        rows, batch = [], max(1, 2**20 // self.size)
        for first in range(0, len(indices), batch):
            part = indices[first : first + batch]
            units = np.zeros((len(part), self.size))
            units[np.arange(len(part)), part] = 1
            rows.append(self.apply(units)[:, indices])
        return np.vstack(rows)

    def between(self, rows: Any) -> Any:
        """Return H·P·Hᵀ for a SciPy sparse H, in a form that keeps what structure P has."""
        batch = max(1, 2**20 // self.size)
        parts = (rows[first : first + batch].toarray() for first in range(0, rows.shape[0], batch))
        return np.vstack([self.apply(part) @ rows.T for part in parts])


Estimate: TypeAlias = Callable[[Ensemble], Covariance]


class Estimator(Protocol):
    """The settings of an estimate. `bind` does, once, the work that depends on the model alone."""

    def bind(self, geometry: Geometry) -> Estimate: ...


class Dense(Covariance):
    """The matrix itself, which for a small state is quicker than any structure."""

    def __init__(self, matrix: Array) -> None:
        self.matrix, self.size = matrix, len(matrix)

    def apply(self, vectors: Array) -> Array:
        return vectors.dot(self.matrix)

    def block(self, indices: Array) -> Array:
        return self.matrix[indices][:, indices]


class Diagonal(Covariance):
    """Independent variables, with the given standard deviations."""

    def __init__(self, deviations: Array) -> None:
        self.deviations, self.variances, self.size = deviations, deviations**2, len(deviations)

    def apply(self, vectors: Array) -> Array:
        return vectors * self.variances

    def draw(self, count: int, rng: Generator) -> Array:
        return self.deviations * rng.standard_normal((count, self.size))


class LowRank(Covariance):
    """FᵀF + diag(d), for a factor F of shape (rank, state)."""

    def __init__(self, factor: Array, diagonal: Array | float = 0.0) -> None:
        self.factor, self.diagonal, self.size = factor, diagonal, factor.shape[1]

    def apply(self, vectors: Array) -> Array:
        return (vectors @ self.factor.T) @ self.factor + vectors * self.diagonal

    def draw(self, count: int, rng: Generator) -> Array:
        samples = np.sqrt(self.diagonal) * rng.standard_normal((count, self.size))
        return samples + rng.standard_normal((count, len(self.factor))) @ self.factor

    def solve(self, vectors: Array, shift: float = 0.0) -> Array:
        """Solve (P + shift·I)·x = v by the Woodbury identity."""
        factor, diagonal = self.factor, self.diagonal + shift
        if np.min(diagonal) <= 0:
            raise RunError(SINGULAR)
        scaled = factor / diagonal
        core = np.eye(len(factor)) + scaled @ factor.T
        return vectors / diagonal - np.linalg.solve(core, scaled @ vectors.T).T @ scaled

    def between(self, rows: Any) -> SparsePlusLowRank:
        weighted = rows * np.broadcast_to(self.diagonal, self.size)
        return SparsePlusLowRank((weighted @ rows.T).tocsr(), self.factor @ rows.T)

    def block(self, indices: Array) -> Any:
        if len(indices) > MAX_DENSE_SIZE:
            return self.between(scipy.sparse.eye_array(self.size, format="csr")[indices])
        factor = self.factor[:, indices]
        diagonal = np.broadcast_to(self.diagonal, self.size)[indices]
        return factor.T @ factor + (indices[:, None] == indices) * diagonal


class FullRank(Dense):
    """FᵀF + diag(d) with more members than variables, where the matrix is smaller than F."""

    def __init__(self, factor: Array, diagonal: Array | float) -> None:
        super().__init__(factor.T.dot(factor))
        self.matrix.ravel()[:: self.size + 1] += diagonal
        self._solve = tabulating(partial(_cholesky_solve, self.matrix))

    def solve(self, vectors: Array, shift: float = 0.0) -> Array:
        if shift:
            return _cholesky_solve(self.matrix + shift * np.eye(self.size), vectors)
        return self._solve(vectors)


def factored(factor: Array, diagonal: Array | float = 0.0) -> Covariance:
    """Return FᵀF + diag(d), in the form that suits F's shape."""
    covariance = (FullRank if factor.shape[1] < len(factor) else LowRank)(factor, diagonal)
    covariance.sample = None if np.count_nonzero(diagonal) else factor
    return covariance


def _cholesky_solve(matrix: Array, vectors: Array) -> Array:
    _, solution, singular = scipy.linalg.lapack.dposv(matrix.T, vectors.T)
    if singular:
        raise RunError(SINGULAR)
    return solution.T


class Spectral(Covariance):
    """Diagonal in a grid's modes, with the variances `spectrum`."""

    def __init__(self, grid: Grid, spectrum: Array, size: int) -> None:
        self.grid, self.spectrum, self.size = grid, spectrum, size
        self._last_block: tuple[bytes, Array] | None = None

    def apply(self, vectors: Array) -> Array:
        return self.grid.filter(vectors, self.spectrum)

    def draw(self, count: int, rng: Generator) -> Array:
        return self.grid.filter(rng.standard_normal((count, self.size)), np.sqrt(self.spectrum))

    def solve(self, vectors: Array, shift: float = 0.0) -> Array:
        return self.grid.filter(vectors, 1 / (self.spectrum + shift))

    def block(self, indices: Array) -> Array:
        """Return a block of P, and keep it, since every cycle asks for the same one."""
        if self._last_block is None or self._last_block[0] != indices.tobytes():
            self._last_block = indices.tobytes(), super().block(indices)
        return self._last_block[1]


class Blend(Covariance):
    """Σ wᵢPᵢ."""

    def __init__(self, parts: Sequence[tuple[float, Covariance]]) -> None:
        self.parts, self.size = parts, parts[0][1].size

    def _sum(self, term: Callable[[float, Covariance], Any]) -> Any:
        first, *rest = [term(weight, part) for weight, part in self.parts]
        return sum(rest, first)

    def apply(self, vectors: Array) -> Array:
        return self._sum(lambda weight, part: weight * part.apply(vectors))

    def draw(self, count: int, rng: Generator) -> Array:
        return self._sum(lambda weight, part: np.sqrt(weight) * part.draw(count, rng))

    def solve(self, vectors: Array, shift: float = 0.0) -> Array:
        if len(self.parts) > 1:
            return super().solve(vectors, shift)
        weight, part = self.parts[0]
        if weight == 0:
            raise RunError(SINGULAR)
        return part.solve(vectors, shift / weight) / weight

    def block(self, indices: Array) -> Any:
        def term(weight: float, part: Covariance) -> Any:
            block = part.block(indices)
            return weight * (block.toarray() if isinstance(block, SparsePlusLowRank) else block)

        return self._sum(term)


def conjugate_gradients(matrix: Function, right: Array, tolerance: float = 1e-9) -> Array:
    """Solve A·x = b for every row b of `right` at once."""
    solution, residual, direction = np.zeros_like(right), right, right
    norm = np.einsum("ei,ei->e", right, right)
    goal = tolerance**2 * norm
    for _ in range(min(20 * right.shape[1], 3000)):
        if (norm <= goal).all():
            return solution
        image = matrix(direction)
        length = (norm > goal) * norm / (np.einsum("ei,ei->e", direction, image) + TINY)
        solution = solution + length[:, None] * direction
        residual = residual - length[:, None] * image
        norm, last = np.einsum("ei,ei->e", residual, residual), norm
        direction = residual + (norm / (last + TINY))[:, None] * direction
    raise RunError(SINGULAR)
