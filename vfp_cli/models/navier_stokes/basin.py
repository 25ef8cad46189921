"""The basin's grid and its difference operators. Fields are (..., ny, nx) interior points."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from vfp_cli.arrays import Array, Ensemble
from vfp_cli.models.navier_stokes import stencils


def sine_modes(size: int, spacing: float) -> tuple[Array, Array]:
    """The eigenvalues of the 1-D −Δ with walls, and its symmetric orthogonal eigenvectors."""
    angles = np.pi * np.arange(1, size + 1) / (size + 1)
    vectors = np.sqrt(2 / (size + 1)) * np.sin(np.outer(np.arange(1, size + 1), angles))
    return np.square(2 / spacing * np.sin(angles / 2)), vectors


def _central(size: int, spacing: float) -> Any:
    return sparse.diags_array([-0.5 / spacing, 0.5 / spacing], offsets=[-1, 1], shape=(size, size))


def _synthesise(modes: Array, down: Array, across: Array) -> Array:
    return (down @ modes).reshape(-1, len(across)) @ across.T


class Basin:
    """[0, 1] × [−1, 1]. It is the model's `Grid`, its `Potential` and its `Subspace`.

    Velocity, curl and divergence share one central difference D, padded with zeros. So the
    velocity of any ψ has no divergence, and curl∘velocity and div∘divᵀ are both DₓᵀDₓ + DᵧᵀDᵧ.
    """

    def __init__(self, nx: int, ny: int) -> None:
        self.shape = ny, nx
        self.hx, self.hy = 1 / (nx + 1), 2 / (ny + 1)
        self.spacing = float(np.sqrt(self.hx * self.hy))
        self.axes = -1 + self.hy * np.arange(1, ny + 1), self.hx * np.arange(1, nx + 1)
        down, self._sines_y = sine_modes(ny, self.hy)
        across, self._sines_x = sine_modes(nx, self.hx)
        self.eigenvalues = down[:, None] + across
        self._dy, self._dx = _central(ny, self.hy), _central(nx, self.hx)
        down, self._wide_y = np.linalg.eigh((self._dy.T @ self._dy).toarray())
        across, self._wide_x = np.linalg.eigh((self._dx.T @ self._dx).toarray())
        wide = down[:, None] + across
        self._wide_inverse = 1 / np.where(wide > 1e-12 * wide.max(), wide, np.inf)

    def filter(self, vectors: Array, response: Array) -> Array:
        return self._in_modes(vectors, self._sines_y, self._sines_x, response)

    def colour(self, white: Array, response: Array) -> Array:
        """White noise is white in the modes too, so one transform is enough."""
        modes = white.reshape(-1, *self.shape) * response
        return _synthesise(modes, self._sines_y, self._sines_x).reshape(white.shape)

    def biharmonic(self, vectors: Array, shift: float) -> Array:
        fields = np.ascontiguousarray(vectors).reshape(-1, *self.shape)
        return stencils.biharmonic(fields, self.hx, self.hy, shift).reshape(vectors.shape)

    @cached_property
    def operator(self) -> Any:
        ny, nx = self.shape
        blocks = [sparse.kron(self._dy, sparse.eye(nx)), -sparse.kron(sparse.eye(ny), self._dx)]
        matrix = sparse.csr_array(sparse.vstack(blocks))
        matrix.eliminate_zeros()
        return matrix

    def states(self, potentials: Array) -> Ensemble:
        """(u, v) = (Dᵧψ, −Dₓψ)."""
        return self._spread(potentials, curl=True)

    def adjoint(self, vectors: Array) -> Array:
        """The curl, Dₓv − Dᵧu."""
        return self._gather(vectors, curl=True)

    def residual(self, ensemble: Ensemble) -> Array:
        """The divergence, Dₓu + Dᵧv."""
        return self._gather(ensemble, curl=False)

    def of(self, ensemble: Ensemble) -> Array:
        """The streamfunction; exact for a field without divergence."""
        potentials = self._solve_wide(self.adjoint(ensemble))
        if self.shape[0] % 2 and self.shape[1] % 2:
            # On such a grid one chequered ψ has no velocity. Take the smoothest of the choices.
            hidden = np.zeros(self.shape)
            hidden[::2, ::2] = 1
            rough = self.filter(hidden.ravel(), np.square(self.eigenvalues))
            potentials -= np.outer(potentials @ rough / (hidden.ravel() @ rough), hidden.ravel())
        return potentials

    def project(self, vectors: Array) -> Array:
        """Remove the divergence, unless it is round-off already."""
        flat = vectors.reshape(-1, vectors.shape[-1])
        divergence = self.residual(flat)
        if np.vdot(divergence, divergence) <= (1e-15 / self.spacing) ** 2 * np.vdot(flat, flat):
            return vectors
        return vectors + self._spread(self._solve_wide(divergence), curl=False).reshape(
            vectors.shape
        )

    def _solve_wide(self, fields: Array) -> Array:
        return self._in_modes(fields, self._wide_y, self._wide_x, self._wide_inverse)

    def _in_modes(self, vectors: Array, down: Array, across: Array, response: Array) -> Array:
        nx = self.shape[1]
        modes = down.T @ (vectors.reshape(-1, nx) @ across).reshape(-1, *self.shape)
        modes *= response
        return _synthesise(modes, down, across).reshape(vectors.shape)

    def _spread(self, scalars: Array, curl: bool) -> Ensemble:
        fields = np.ascontiguousarray(scalars).reshape(-1, *self.shape)
        return stencils.gradient(fields, self.hx, self.hy, curl).reshape(len(fields), -1)

    def _gather(self, vectors: Array, curl: bool) -> Array:
        fields = np.ascontiguousarray(vectors).reshape(-1, 2, *self.shape)
        return stencils.divergence(fields, self.hx, self.hy, curl).reshape(len(fields), -1)
