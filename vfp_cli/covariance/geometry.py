"""What a model can tell covariances and localisation about space."""

from dataclasses import dataclass
from typing import Any, Protocol

from vfp_cli.arrays import Array, Ensemble


class Grid(Protocol):
    """A regular grid with a fast transform that diagonalises its Laplacian."""

    eigenvalues: Array
    """Of −Δ, one for each mode."""
    spacing: float

    def filter(self, vectors: Array, response: Array) -> Array:
        """Multiply each mode of (vectors, state) by `response`, shaped like `eigenvalues`."""

    def colour(self, white: Array, response: Array) -> Array:
        """Noise with the law of `filter(white, response)`."""

    def biharmonic(self, vectors: Array, shift: float) -> Array:
        """(−Δ + shift·I)²·v, which on a large grid is quicker by its stencil."""


class Potential(Protocol):
    """A scalar field ψ on a 2-D grid, such that x = Bψ keeps the linear constraints."""

    axes: tuple[Array, Array]

    @property
    def operator(self) -> Any:
        """B, a SciPy sparse matrix."""

    def of(self, ensemble: Ensemble) -> Array:
        """The ψ whose Bψ is nearest to each member, flattened."""

    def states(self, potentials: Array) -> Ensemble:
        """Bψ."""

    def adjoint(self, vectors: Array) -> Array:
        """Bᵀv."""


@dataclass(frozen=True)
class Geometry:
    """`coordinates` is (state, dimensions); `period` is 0 along an axis that does not wrap."""

    coordinates: Array | None = None
    period: Array | None = None
    grid: Grid | None = None
    potential: Potential | None = None
