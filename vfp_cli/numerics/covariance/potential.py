"""Covariances formed in a potential, such as the streamfunction: P = B·P_ψ·Bᵀ."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.random import Generator

from vfp_cli.numerics.covariance.geometry import Potential
from vfp_cli.numerics.covariance.operators import Covariance, Estimate, Spectral
from vfp_cli.numerics.covariance.sample import sample_factor
from vfp_cli.numerics.covariance.taper import gaspari_cohn
from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.threads import for_each

BLOCK_ROWS = 64
"""Observations handed to a thread at a time."""


def _taper_root(axis: Array, radius: float) -> Array:
    """Return U with UUᵀ the 1-D taper, less the modes that hold the last 0.1% of its trace."""
    values, vectors = np.linalg.eigh(gaspari_cohn(axis[:, None] - axis, radius))
    kept = np.cumsum(values) > 1e-3 * values.sum()
    return np.ascontiguousarray(vectors[:, kept] * np.sqrt(values[kept]))


@dataclass(frozen=True)
class _Observed:
    """Observation i is Σₛ wₛᵢ·ψ[pointsₛᵢ], over the few slots s of a stencil.

    `tapers`[s, t] holds wₛᵢ·ρ(pointsₛᵢ, pointsₜⱼ)·wₜⱼ, and `static` is H·B·T·BᵀHᵀ.
    """

    points: Array
    tapers: Array
    static: Array | None


class _Space:
    """What all of a run's estimates share: the taper's factors and the observed stencils."""

    def __init__(self, potential: Potential, radius: float, target: Spectral | None) -> None:
        self.potential, self.target = potential, target
        self.down, self.across = (_taper_root(axis, radius) for axis in potential.axes)
        self.observed = lru_cache(maxsize=1)(self._observed)

    def _observed(self, packed: bytes) -> _Observed:
        rows = self.potential.operator[np.frombuffer(packed, np.intp)]
        counts = np.diff(rows.indptr)
        slots = np.arange(counts.max())[:, None]
        entries = rows.indptr[:-1] + slots % counts
        points, weights = rows.indices[entries], rows.data[entries] * (slots < counts)
        row, column = np.divmod(points, len(self.across))
        modes = self.down[row][..., None] * self.across[column][..., None, :]
        modes = modes.reshape(*points.shape, -1) * weights[..., None]
        static = None
        if self.target is not None:
            near = rows[:, reached := np.unique(points)]
            static = np.ascontiguousarray(near @ (near @ self.target.block(reached)).T)
        return _Observed(points, modes[:, None] @ modes.transpose(0, 2, 1), static)


class InPotential(Covariance):
    """B(ρ ∘ FᵀF + w·T)Bᵀ, where the taper ρ is a product of one taper along each axis."""

    def __init__(self, space: _Space, factor: Array, static_weight: float) -> None:
        self.space, self.static_weight = space, static_weight
        self.size = space.potential.operator.shape[0]
        self.fields = factor.reshape(len(factor), len(space.down), len(space.across))
        # For each grid row, every member's field times every mode of the taper along that row.
        modulated = self.fields.transpose(1, 0, 2)[:, :, None, :] * space.across.T
        self.modulated = modulated.reshape(len(space.down), -1, len(space.across))

    def _expand(self, amplitudes: Array) -> Array:
        """Expand amplitudes, shaped (modes down, vectors, members·modes across), to potentials."""
        rows = np.tensordot(self.space.down, amplitudes, 1) @ self.modulated
        return rows.transpose(1, 0, 2).reshape(amplitudes.shape[1], -1)

    def apply(self, vectors: Array) -> Array:
        space = self.space
        sources = space.potential.adjoint(vectors)
        rows = sources.reshape(len(vectors), *self.fields.shape[1:]).transpose(1, 0, 2)
        amplitudes = np.tensordot(space.down.T, rows @ self.modulated.transpose(0, 2, 1), 1)
        potentials = self._expand(amplitudes)
        if space.target is not None:
            potentials += self.static_weight * space.target.apply(sources)
        return space.potential.states(potentials)

    def draw(self, count: int, rng: Generator) -> Array:
        shape = self.space.down.shape[1], count, self.modulated.shape[1]
        potentials = self._expand(rng.standard_normal(shape))
        if self.space.target is not None:
            potentials += np.sqrt(self.static_weight) * self.space.target.draw(count, rng)
        return self.space.potential.states(potentials)

    def block(self, indices: Array) -> Array:
        observed = self.space.observed(indices.astype(np.intp).tobytes())
        values = self.fields.reshape(len(self.fields), -1).T[observed.points]
        block = np.empty((len(indices), len(indices)))

        def fill(piece: int) -> None:
            first = piece * BLOCK_ROWS
            block_rows, onward = slice(first, first + BLOCK_ROWS), slice(first, None)
            products = values[:, None, block_rows] @ values[:, onward].transpose(0, 2, 1)
            part = np.einsum("stij,stij->ij", products, observed.tapers[:, :, block_rows, onward])
            if observed.static is not None:
                part += self.static_weight * observed.static[block_rows, onward]
            block[onward, block_rows], block[block_rows, onward] = part.T, part

        for_each(fill, -(-len(indices) // BLOCK_ROWS))
        return block


def in_potential(
    potential: Potential, radius: float, weight: float, target: Spectral | None
) -> Estimate:
    """Return the localised estimate, with the target scaled to the state's variance."""
    space = _Space(potential, radius, target)
    # tr(B·T·Bᵀ): B is a gradient, so each mode counts with its Laplacian eigenvalue.
    trace = 1.0 if target is None else (target.spectrum * target.grid.eigenvalues).sum()

    def estimate(ensemble: Ensemble) -> Covariance:
        factor = sample_factor(ensemble)
        static_weight = weight * np.square(factor).sum() / trace
        return InPotential(space, np.sqrt(1 - weight) * potential.of(factor), static_weight)

    return estimate
