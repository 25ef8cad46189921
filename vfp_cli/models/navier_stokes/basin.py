"""The basin's grid and its difference operators. Fields are (..., ny, nx) interior points."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from vfp_cli.models.navier_stokes import stencils
from vfp_cli.models.navier_stokes.poisson import plan_poisson, sine_modes, solve_fields
from vfp_cli.models.navier_stokes.projection import without_divergence
from vfp_cli.models.navier_stokes.wide import plan_wide, solve_wide
from vfp_cli.support.arrays import EPSILON, Array, Ensemble
from vfp_cli.support.threads import by_rows


def _central(size: int, spacing: float) -> Any:
    return sparse.diags_array([-0.5 / spacing, 0.5 / spacing], offsets=[-1, 1], shape=(size, size))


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
        self.poisson = plan_poisson(self.shape, self.hx, self.hy)
        self.wide = plan_wide(self.shape, self.hx, self.hy)

    def filter(self, vectors: Array, response: Array) -> Array:
        """Multiply each mode by its `response`, leaving out the many in which that is round-off."""
        size = np.abs(response)
        rows, columns = (
            np.flatnonzero(peaks >= EPSILON * peaks.max())[-1] + 1
            for peaks in (size.max(axis=1), size.max(axis=0))
        )
        (ny, nx), down, across = self.shape, self._sines_y[:rows], self._sines_x[:columns]
        modes = down @ (vectors.reshape(-1, nx) @ across.T).reshape(-1, ny, columns)
        modes *= response[:rows, :columns]
        return ((down.T @ modes).reshape(-1, columns) @ across).reshape(vectors.shape)

    def biharmonic(self, vectors: Array) -> Array:
        return stencils.biharmonic(self._fields(vectors), self.hx, self.hy).reshape(vectors.shape)

    def invert(self, vectors: Array, times: int) -> Array:
        def some(rows: Array) -> Array:
            return solve_fields(self._fields(rows), times, self.poisson).reshape(rows.shape)

        return by_rows(some, vectors)

    @cached_property
    def operator(self) -> Any:
        ny, nx = self.shape
        dy, dx = _central(ny, self.hy), _central(nx, self.hx)
        blocks = [sparse.kron(dy, sparse.eye(nx)), -sparse.kron(sparse.eye(ny), dx)]
        matrix = sparse.csr_array(sparse.vstack(blocks))
        matrix.eliminate_zeros()
        return matrix

    def states(self, potentials: Array) -> Ensemble:
        """Return (u, v) = (Dᵧψ, −Dₓψ)."""
        flows = stencils.gradient(self._fields(potentials), self.hx, self.hy, True)
        return flows.reshape(len(flows), -1)

    def adjoint(self, vectors: Array) -> Array:
        """Return the curl, Dₓv − Dᵧu."""
        return self._gather(vectors, curl=True)

    def residual(self, ensemble: Ensemble) -> Array:
        """Return the divergence, Dₓu + Dᵧv."""
        return self._gather(ensemble, curl=False)

    def of(self, ensemble: Ensemble) -> Array:
        """Return the streamfunction; exact for a field without divergence."""
        curl = self.adjoint(ensemble)
        potentials = solve_wide(self._fields(curl), self.wide).reshape(curl.shape)
        if self.shape[0] % 2 and self.shape[1] % 2:
            # On such a grid one chequered ψ has no velocity. Take the smoothest of the choices.
            hidden = np.zeros(self.shape)
            hidden[::2, ::2] = 1
            rough = self.biharmonic(hidden.ravel())
            potentials -= np.outer(potentials @ rough / (hidden.ravel() @ rough), hidden.ravel())
        return potentials

    def project(self, vectors: Array) -> Array:
        """Remove the divergence."""
        members = self.pairs(vectors)[:, None]
        projected = [without_divergence(member, self.hx, self.hy, self.wide) for member in members]
        return np.reshape(projected, vectors.shape)

    def pairs(self, vectors: Array) -> Array:
        """Reshape states as the kernels take them: (vectors, 2, ny, nx)."""
        return np.ascontiguousarray(vectors).reshape(-1, 2, *self.shape)

    def _fields(self, scalars: Array) -> Array:
        return np.ascontiguousarray(scalars).reshape(-1, *self.shape)

    def _gather(self, vectors: Array, curl: bool) -> Array:
        fields = stencils.divergence(self.pairs(vectors), self.hx, self.hy, curl)
        return fields.reshape(len(fields), -1)
