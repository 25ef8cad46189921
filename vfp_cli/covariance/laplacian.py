"""The paper's covariance for PDEs: an inverse squared Laplacian."""

from dataclasses import dataclass
from typing import Literal

from vfp_cli.arrays import Array, variances
from vfp_cli.covariance.geometry import Geometry, Grid
from vfp_cli.covariance.operators import Blend, Estimate, Spectral
from vfp_cli.errors import InputError
from vfp_cli.settings import Checked

PERIODIC_SHIFT = 1e-3


class _InverseSquare(Spectral):
    """L⁻², for L = −scale·Δ, shifted if that is singular."""

    def __init__(self, grid: Grid, scale: float, size: int) -> None:
        self.scale, self.offset = scale, 0.0 if grid.eigenvalues.min() else PERIODIC_SHIFT / scale
        super().__init__(grid, (scale * (grid.eigenvalues + self.offset)) ** -2.0, size)

    def solve(self, vectors: Array, shift: float = 0.0) -> Array:
        if shift:
            return super().solve(vectors, shift)
        return self.scale**2 * self.grid.biharmonic(vectors, self.offset)


@dataclass(frozen=True)
class Laplacian(Checked):
    """(largest ensemble variance)·L⁻², with L = −Δ, plus 10⁻³·I where Δ is singular.

    The `physical` stencil has its factor 1/h²; the `unit` stencil does not.
    """

    stencil: Literal["physical", "unit"] = "physical"

    def shape(self, geometry: Geometry) -> Spectral:
        """L⁻²."""
        grid = geometry.grid
        if grid is None or geometry.coordinates is None:
            raise InputError(
                "a Laplacian covariance or noise needs a model on a grid, and this one has none. "
                "Use covariance=shrinkage and filter.noise=covariance."
            )
        scale = grid.spacing**2 if self.stencil == "unit" else 1.0
        return _InverseSquare(grid, scale, len(geometry.coordinates))

    def bind(self, geometry: Geometry) -> Estimate:
        shape = self.shape(geometry)
        return lambda ensemble: Blend([(variances(ensemble).max(), shape)])
