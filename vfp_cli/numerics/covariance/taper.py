"""The Gaspari-Cohn taper, and the neighbours that it reaches."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError

FEW_PAIRS, MAX_PAIRS = 20_000, 200_000_000


@dataclass(frozen=True, eq=False)
class Taper:
    """Estimated weights, as SciPy sparse matrices with a row for each sensor, made on first use.

    Attributes:
        radius: The half-width, if the weights are Gaspari and Cohn's.
        height: A factor on all the weights to the states.
    """

    make_to_states: Callable[[], Any]
    make_to_sensors: Callable[[], Any]
    radius: float | None = None
    height: float = 1.0

    @cached_property
    def to_states(self) -> Any:
        return self.make_to_states()

    @cached_property
    def to_sensors(self) -> Any:
        return self.make_to_sensors()

    @property
    def size(self) -> float:
        """The radius or, without one, the mean of a sensor's total weight on the variables."""
        return self.radius or float(self.to_states.data.sum() / self.to_states.shape[0])


def gaspari_cohn(distance: Array, radius: float) -> Array:
    """Return Gaspari and Cohn's (1999) fifth-order taper: 1 at distance 0, and 0 from 2·radius."""
    z = np.minimum(np.abs(distance) / radius, 2.0)
    near = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    far = np.square(np.square(2 - z)) * (z * (z + 2) - 0.5) / (12 * np.maximum(z, 1.0))
    return np.where(z <= 1, near, far)


def distinct_sites(coordinates: Array) -> tuple[Array, Array]:
    """Return the distinct points among `coordinates`, and the index of each row's point."""
    order = np.lexsort(coordinates.T)
    ordered = coordinates[order]
    new = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
    site = np.empty(len(order), np.intp)
    site[order] = np.cumsum(new) - 1
    return ordered[new], site


def distances(points: Array, others: Array, period: Array | None) -> Array:
    """Return the (points, others) distances, which wrap along periodic axes."""
    gaps = np.abs(points[:, None] - others)
    if period is not None:
        lengths = np.where(period > 0, period, np.inf)
        gaps = np.minimum(gaps % lengths, lengths - gaps % lengths)
    return np.linalg.norm(gaps, axis=2)


def dense_taper(points: Array, others: Array, period: Array | None, radius: float) -> Array:
    return gaspari_cohn(distances(points, others, period), radius)


def taper_matrix(points: Array, others: Array, period: Array | None, radius: float) -> Any:
    """Return the taper as a SciPy sparse matrix, at a cost that is linear in the pairs it links."""
    if len(points) * len(others) <= FEW_PAIRS:
        return scipy.sparse.csr_array(dense_taper(points, others, period, radius))
    from scipy.spatial import KDTree  # slow to import

    def tree(coordinates: Array) -> Any:
        if period is None:
            return KDTree(coordinates)
        wraps = period > 0
        wrapped = coordinates.copy()
        wrapped[:, wraps] = coordinates[:, wraps] % period[wraps] % period[wraps]
        return KDTree(wrapped, boxsize=period)

    targets = tree(others)
    sample = points[:: max(1, len(points) // 256)]
    each = tree(sample).count_neighbors(targets, 2 * radius) / len(sample)
    if each * len(points) > MAX_PAIRS:
        raise InputError(
            f"radius={radius} links about {each * len(points):.2g} pairs of points, past the "
            f"limit of {MAX_PAIRS:.0e}. Use a smaller radius."
        )
    blocks = []
    rows = max(1, int(2**19 / (each + 1)))
    for first in range(0, len(points), rows):
        part = points[first : first + rows]
        pairs = tree(part).sparse_distance_matrix(targets, 2 * radius, output_type="ndarray")
        places = (pairs["i"].astype(np.int32), pairs["j"].astype(np.int32))
        weights = gaspari_cohn(pairs["v"], radius)
        blocks.append(scipy.sparse.csr_array((weights, places), shape=(len(part), len(others))))
    matrix = scipy.sparse.vstack(blocks, format="csr")
    matrix.eliminate_zeros()
    return matrix
