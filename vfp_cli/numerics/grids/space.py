"""Distances: great circles on a sphere, or straight lines in a space that may wrap."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from vfp_cli.numerics.covariance.taper import distances
from vfp_cli.support.arrays import Array

EARTH_KM = 6371.0


@dataclass(frozen=True)
class Space:
    """A place is a longitude and a latitude in degrees, if it is a `sphere`.

    Attributes:
        period: Else, the length of each axis that wraps, and 0 for the others.
    """

    sphere: bool
    period: tuple[float, ...] = ()

    def points(self, places: Array) -> Array:
        """Convert places to the points that the other methods take.

        On the sphere they are vectors, in km.
        """
        if not self.sphere:
            lengths = np.array(self.period)
            turns = np.floor(places / np.where(lengths > 0, lengths, np.inf))
            return np.where(
                lengths > 0, (places - turns * lengths) % (lengths + (lengths == 0)), places
            )
        east, north = np.radians(places).T
        ring = np.cos(north)
        return EARTH_KM * np.column_stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)])

    def places(self, points: Array) -> Array:
        """Return the places of `points`, which on the sphere may be of any length."""
        if not self.sphere:
            return points
        x, y, z = points.T
        return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).T

    def tree(self, points: Array) -> Any:
        """Return a k-d tree of the points, whose distances are never longer than `distances`."""
        return scipy.spatial.KDTree(points, boxsize=self.period if any(self.period) else None)

    def distances(self, points: Array, others: Array) -> Array:
        """Return the distances, shaped (points, others)."""
        if any(self.period):
            return distances(points, others, np.array(self.period))
        chords = scipy.spatial.distance.cdist(points, others)
        if not self.sphere:
            return chords
        return 2 * EARTH_KM * np.arcsin(np.minimum(chords / (2 * EARTH_KM), 1))
