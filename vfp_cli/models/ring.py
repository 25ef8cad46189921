"""The geometry of a periodic line."""

from functools import cached_property

import numpy as np

from vfp_cli.numerics.covariance.geometry import Geometry
from vfp_cli.support.arrays import Array

SHORT = 200
"""Up to this size, a matrix product is quicker than a fast transform."""


class Ring:
    """Evenly spaced points on a periodic line, with the three-point Laplacian."""

    def __init__(self, size: int, spacing: float) -> None:
        self.size, self.spacing = size, spacing
        self.eigenvalues = np.square(2 / spacing * np.sin(np.pi * np.arange(size) / size))

    @cached_property
    def _hartley(self) -> Array:
        """Real, symmetric and orthogonal; it diagonalises every symmetric circulant matrix."""
        angles = 2 * np.pi / self.size * np.outer(np.arange(self.size), np.arange(self.size))
        return (np.cos(angles) + np.sin(angles)) / np.sqrt(self.size)

    def filter(self, vectors: Array, response: Array) -> Array:
        if self.size <= SHORT:
            return (vectors @ self._hartley * response) @ self._hartley
        return np.fft.irfft(np.fft.rfft(vectors) * response[: self.size // 2 + 1], self.size)


def ring_geometry(points: Array) -> Geometry:
    spacing = float(points[-1] - points[0]) / (len(points) - 1)
    period = np.array([spacing * len(points)])
    return Geometry(points[:, None], period, Ring(len(points), spacing))
