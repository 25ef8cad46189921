"""Horizontal grids, and the weights that interpolate linearly in each kind."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import scipy

from vfp_cli.numerics.grids.space import Space
from vfp_cli.support.arrays import Array

SLACK = 1e-5
"""The share of a cell by which a place may miss it, since coordinates are often of 32 bits."""
CANDIDATES, NEWTON_STEPS, POLAR = 8, 8, 80.0


class Stencil(NamedTuple):
    """The `nodes` about each observation, and their `weights`, which are 0 if it is outside."""

    nodes: Array
    weights: Array

    def times(self, other: "Stencil", size: int) -> "Stencil":
        """Extend the stencil by a further axis of this `size`, which runs fastest."""
        nodes = self.nodes[:, :, None] * size + other.nodes[:, None]
        weights = self.weights[:, :, None] * other.weights[:, None]
        width = nodes.shape[1] * nodes.shape[2]
        return Stencil(nodes.reshape(-1, width), weights.reshape(-1, width))


def along(axis: Array, places: Array, period: float = 0) -> Stencil:
    """Return the linear stencil on one axis, in any order.

    With a `period` it wraps, unless a gap is wider than its steps.
    """
    if len(axis) == 1:
        return Stencil(np.zeros((len(places), 1), int), np.ones((len(places), 1)))
    if period:
        axis = np.unwrap(axis, period=period)
    order = np.argsort(axis, kind="stable")
    ordered = axis[order]
    if period:
        steps, start = np.diff(ordered), ordered[0] - SLACK * (ordered[1] - ordered[0])
        places = start + (places - start) % period
        if 0 < ordered[0] + period - ordered[-1] < 1.5 * steps.max():
            order, ordered = np.append(order, order[0]), np.append(ordered, ordered[0] + period)
    low = (np.searchsorted(ordered, places, "right") - 1).clip(0, len(ordered) - 2)
    share = (places - ordered[low]) / (ordered[low + 1] - ordered[low])
    inside, share = np.abs(share - 0.5) <= 0.5 + SLACK, np.nan_to_num(share).clip(0, 1)
    weights = np.column_stack([1 - share, share]) * inside[:, None]
    return Stencil(np.column_stack([order[low], order[low + 1]]), weights)


@dataclass(frozen=True, eq=False)
class Grid:
    """Points along the `dimensions`, numbered in C order.

    Attributes:
        coordinates: The longitude and latitude, or those of a flat space. Each has an axis for
            each dimension, of length 1 where it does not vary.
    """

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    names: tuple[str, ...]
    coordinates: tuple[Array, ...]
    space: Space

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def places(self, rows: slice = slice(None)) -> Array:
        """Return the coordinates of the points in some `rows` of the first dimension."""
        whole = (np.broadcast_to(coordinate, self.shape)[rows] for coordinate in self.coordinates)
        return np.column_stack([coordinate.ravel() for coordinate in whole])

    def stencil(self, places: Array) -> Stencil:
        varying = [
            [n for n, size in enumerate(coordinate.shape) if size > 1]
            for coordinate in self.coordinates
        ]
        if len(self.shape) == len(varying) and all(len(axis_values) < 2 for axis_values in varying):
            return self._rectilinear(places)
        return self._curvilinear(places) if len(self.shape) == 2 else self._mesh(places)

    def _rectilinear(self, places: Array) -> Stencil:
        periods = (360.0, 0.0) if self.space.sphere else self.space.period
        order = sorted(range(len(periods)), key=lambda n: np.argmax(self.coordinates[n].shape))
        axes = [self.coordinates[n].ravel() for n in order]
        parts = [along(axis, places[:, n], periods[n]) for n, axis in zip(order, axes, strict=True)]
        further = zip(parts[1:], map(len, axes[1:]), strict=True)
        return reduce(lambda first, pair: first.times(*pair), further, parts[0])

    @cached_property
    def _cells(self) -> Array:
        """The four corners of each. Along a dimension that closes on itself, one spans the seam."""
        nodes, points = np.arange(self.size).reshape(self.shape), self.space.points(self.places())
        for axis in (0, 1) if self.space.sphere else ():
            first, second, last = (points[nodes.take(at, axis)] for at in (0, 1, -1))
            seam, step = (
                np.median(np.linalg.norm(first - edge, axis=1)) for edge in (last, second)
            )
            if 0.1 * step < seam < 1.5 * step and nodes.shape[axis] > 3:
                nodes = np.concatenate([nodes, nodes.take([0], axis)], axis)
        corners = nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, :-1], nodes[1:, 1:]
        return np.column_stack([corner.ravel() for corner in corners])

    def _curvilinear(self, places: Array) -> Stencil:
        """Interpolate bilinearly in the cell that holds the place, among the nearest cells."""
        grid_places, cells = self.places(), self._cells
        middles = self.space.points(grid_places)[cells].mean(axis=1)
        count = range(1, min(CANDIDATES, len(cells)) + 1)
        nearest = scipy.spatial.KDTree(middles).query(self.space.points(places), list(count))[1]
        found = Stencil(np.zeros((len(places), 4), int), np.zeros((len(places), 4)))
        for candidates in nearest.T:
            left = np.flatnonzero(~found.weights.any(axis=1))
            nodes = found.nodes[left] = cells[candidates[left]]
            found.weights[left] = _bilinear(self._seen_from(places[left], grid_places[nodes]))
        return found

    def _seen_from(self, places: Array, corners: Array) -> Array:
        """Map the `corners` into a plane about each place. Near a pole, that is a polar map."""
        offsets = corners - places[:, None]
        if not self.space.sphere:
            return offsets
        offsets[..., 0] = (offsets[..., 0] + 180) % 360 - 180
        polar = np.abs(places[:, 1]) > POLAR
        flat = self.space.points(corners[polar].reshape(-1, 2))[:, :2].reshape(-1, 4, 2)
        offsets[polar] = flat - self.space.points(places[polar])[:, None, :2]
        return offsets

    def _mesh(self, places: Array) -> Stencil:
        """Interpolate in Delaunay's triangles.

        A mesh that rings the globe is repeated at its seam.
        """
        node_places, nodes, places = self.places(), np.arange(self.size), places.copy()
        if self.space.sphere:
            ordered = np.sort(node_places[:, 0] % 360)
            gaps = np.diff(ordered, append=ordered[0] + 360)
            seam = ordered[gaps.argmax()] + gaps.max() / 2
            node_places[:, 0], places[:, 0] = (
                (node_places[:, 0] - seam) % 360,
                (places[:, 0] - seam) % 360,
            )
            if gaps.max() < 45:
                nodes = np.concatenate(
                    [nodes, *map(np.flatnonzero, (node_places[:, 0] < 90, node_places[:, 0] > 270))]
                )
                node_places = node_places[nodes]
                node_places[self.size :, 0] += np.where(
                    node_places[self.size :, 0] < 180, 360, -360
                )
        triangles = scipy.spatial.Delaunay(node_places)
        found = triangles.find_simplex(places, tol=SLACK)
        maps = triangles.transform[found]
        shares = np.einsum("rij,rj->ri", maps[:, :-1], places - maps[:, -1])
        weights = np.column_stack([shares, 1 - shares.sum(axis=1)]) * (found >= 0)[:, None]
        return Stencil(nodes[triangles.simplices[found]], np.nan_to_num(weights))


def _bilinear(corners: Array) -> Array:
    """Return the weights of (cells, 4, 2) corners that give the origin; 0 where it lies outside."""
    start, across, up = corners[:, 0], corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    twist = corners[:, 3] - corners[:, 2] - across
    s, t = np.full((2, len(corners), 1), 0.5)

    def cross(first: Array, other: Array) -> Array:
        return first[:, :1] * other[:, 1:] - first[:, 1:] * other[:, :1]

    with np.errstate(all="ignore"):
        for _ in range(NEWTON_STEPS):
            miss = start + s * across + t * up + s * t * twist
            by_s, by_t = across + t * twist, up + s * twist
            area = cross(by_s, by_t)
            s, t = s - cross(miss, by_t) / area, t - cross(by_s, miss) / area
        inside = (np.maximum(abs(s - 0.5), abs(t - 0.5)) <= 0.5 + SLACK) & (
            abs(miss).max(axis=1, keepdims=True) <= SLACK * abs(corners).max(axis=(1, 2))[:, None]
        )
    s, t = (np.nan_to_num(share).clip(0, 1) for share in (s, t))
    return np.hstack([(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t]) * inside
