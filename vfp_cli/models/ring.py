"""The geometry of a periodic line."""

import numpy as np

from vfp_cli.arrays import Array
from vfp_cli.covariance.geometry import Geometry


class Ring:
    """Evenly spaced points on a periodic line, with the three-point Laplacian."""

    def __init__(self, size: int, spacing: float) -> None:
        self.size, self.spacing = size, spacing
        self.eigenvalues = np.square(2 / spacing * np.sin(np.pi * np.arange(size) / size))

    def filter(self, vectors: Array, response: Array) -> Array:
        return np.fft.irfft(np.fft.rfft(vectors) * response[: self.size // 2 + 1], self.size)


def ring_geometry(points: Array) -> Geometry:
    spacing = float(points[-1] - points[0]) / (len(points) - 1)
    period = np.array([spacing * len(points)])
    return Geometry(points[:, None], period, Ring(len(points), spacing))
