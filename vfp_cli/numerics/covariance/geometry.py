"""What a model can tell covariances and localisation about space."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from vfp_cli.support.arrays import Array, Ensemble


class Grid(Protocol):
    """A regular grid with a fast transform that diagonalises its Laplacian."""

    eigenvalues: Array
    """The eigenvalue of −Δ for each mode."""
    spacing: float

    def filter(self, vectors: Array, response: Array) -> Array:
        """Multiply each mode of (vectors, state) by `response`, shaped like `eigenvalues`."""


@runtime_checkable
class Walled(Protocol):
    """A grid with walls, whose Laplacian has quicker forms than its transform."""

    def biharmonic(self, vectors: Array) -> Array:
        """Return Δ²v."""

    def invert(self, vectors: Array, times: int) -> Array:
        """Apply −Δ⁻¹, `times` over."""


class Potential(Protocol):
    """A scalar field ψ on a 2-D grid, such that x = Bψ keeps the linear constraints."""

    axes: tuple[Array, Array]

    @property
    def operator(self) -> Any:
        """B, a SciPy sparse matrix."""

    def of(self, ensemble: Ensemble) -> Array:
        """Return the ψ whose Bψ is nearest to each member, flattened."""

    def states(self, potentials: Array) -> Ensemble:
        """Return Bψ."""

    def adjoint(self, vectors: Array) -> Array:
        """Return Bᵀv."""


@dataclass(frozen=True)
class Geometry:
    """The variables' `coordinates`, (state, dimensions), and the `period` of each axis, or 0."""

    coordinates: Array | None = None
    period: Array | None = None
    grid: Grid | None = None
    potential: Potential | None = None
    fields: Any = None
    """The `FieldState` of a model that has `fields`."""
