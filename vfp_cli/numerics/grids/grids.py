"""Horizontal grids, and the weights that interpolate linearly in each kind."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import scipy

from vfp_cli.numerics.grids import triangles
from vfp_cli.numerics.grids.space import Space
from vfp_cli.numerics.grids.triangles import SLACK
from vfp_cli.support.arrays import Array

CANDIDATES, NEWTON_STEPS, POLAR = 8, 8, 80.0
FOLDED = 60.0
"""Beyond this latitude, a global grid may have a fold or a cap that none of its cells covers."""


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
        placed: Which points have coordinates, if some have none. Those get another's.
        faces: The nodes of a mesh's own polygons, if it gives them.
        outline: The mesh whose faces have these points as their middles.
        moves: Whether the first dimension is that of time, as for a nest that follows a storm.
    """

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    names: tuple[str, ...]
    coordinates: tuple[Array, ...]
    space: Space
    placed: Array | None = None
    faces: Array | None = None
    outline: "Grid | None" = None
    moves: bool = False

    @classmethod
    def of(
        cls,
        dimensions: tuple[str, ...],
        shape: tuple[int, ...],
        names: tuple[str, ...],
        coordinates: Sequence[Array],
        space: Space,
        faces: Array | None = None,
        moves: bool = False,
    ) -> "Grid":
        """Make a grid whose coordinates may be missing in places, as over land."""
        placed = None
        if any(np.isnan(each).any() for each in coordinates):
            known = np.isfinite(sum(coordinates, np.zeros(shape)))
            coordinates = [
                np.where(known, each, np.broadcast_to(each, shape)[known][0])
                for each in coordinates
            ]
            placed = known.ravel()
        return cls(dimensions, shape, names, tuple(coordinates), space, placed, faces, None, moves)

    def of_faces(self, dimension: str, names: tuple[str, ...], given: Sequence[Array]) -> "Grid":
        """Return the grid of this mesh's faces: at the `given` places, or else at their middles."""
        assert self.faces is not None
        if not given:
            counts = np.ones(self.faces.shape)
            counts[:, 1:] = self.faces[:, 1:] != self.faces[:, :1]
            corners = self.space.points(self.places())[self.faces] * counts[..., None]
            middles = corners.sum(axis=1) / counts.sum(axis=1, keepdims=True)
            given = list(self.space.places(middles).T)
        names = names or (("face_lon", "face_lat") if self.space.sphere else ("face_x", "face_y"))
        return Grid((dimension,), (len(self.faces),), names, tuple(given), self.space, outline=self)

    def at(self, time: int) -> "Grid":
        """Return a grid that `moves` as it lies at one of its times."""
        coordinates = tuple(each[time] for each in self.coordinates)
        return replace(
            self,
            dimensions=self.dimensions[1:],
            shape=self.shape[1:],
            coordinates=coordinates,
            moves=False,
        )

    def described(self) -> str:
        still = self.at(0) if self.moves else self
        kind = (
            "regular"
            if still._is_regular
            else "curvilinear"
            if len(still.shape) == 2
            else "unstructured"
        )
        where = "on the sphere" if self.space.sphere else "flat"
        sizes = " by ".join(f"{size:,}" for size in still.shape)
        return (
            f"{sizes} points, {kind}, {where}, by {' and '.join(self.names)}"
            + ", moving" * self.moves
        )

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def places(self, rows: slice = slice(None)) -> Array:
        """Return the coordinates of the points in some `rows` of the first dimension."""
        whole = (np.broadcast_to(coordinate, self.shape)[rows] for coordinate in self.coordinates)
        return np.column_stack([coordinate.ravel() for coordinate in whole])

    def stencil(self, places: Array) -> Stencil:
        if self.moves:
            return self.at(0).stencil(places)
        if self._is_regular:
            return self._rectilinear(places)
        if len(self.shape) == 2:
            return self._with_folds(self._curvilinear(places), places)
        if self.faces is not None:
            return self._within(triangles.fanned(self.faces), places)
        found = self._within(self._spherical, places) if self._needs_sphere else self._mesh(places)
        if self.outline is None:
            return found
        return Stencil(
            found.nodes,
            found.weights * self.outline.stencil(places).weights.any(axis=1, keepdims=True),
        )

    @property
    def _is_regular(self) -> bool:
        varying = [sum(size > 1 for size in coordinate.shape) for coordinate in self.coordinates]
        return len(self.shape) == len(varying) and max(varying) < 2

    @cached_property
    def _needs_sphere(self) -> bool:
        """Whether the points ring the globe or near a pole, so that no flat map will do."""
        if not self.space.sphere:
            return False
        east, north = self.places().T
        return bool(_widest_gap(east)[1] < 45 or np.abs(north).max() > POLAR)

    @cached_property
    def _spherical(self) -> Array:
        known = np.arange(self.size) if self.placed is None else np.flatnonzero(self.placed)
        if len(self.shape) == 2:  # only its folds need triangles
            known = known[np.abs(self.places()[known, 1]) > FOLDED - 10]
        if len(known) <= triangles.NEIGHBOURS:
            return np.empty((0, 3), np.intp)
        return known[triangles.on_sphere(self.space.points(self.places()[known]))]

    def _within(self, corners: Array, places: Array) -> Stencil:
        points, targets = (self.space.points(each) for each in (self.places(), places))
        return Stencil(*triangles.within(points, corners, targets))

    def _with_folds(self, found: Stencil, places: Array) -> Stencil:
        """Interpolate in triangles where a global grid's cells leave a gap near a pole."""
        if not (
            (self.space.sphere and len(self._cells) > (self.shape[0] - 1) * (self.shape[1] - 1))
            or self._overlaps
        ):
            return found
        lost = np.flatnonzero(~found.weights.any(axis=1) & (np.abs(places[:, 1]) > FOLDED))
        if lost.size:
            found.nodes[lost, :3], found.weights[lost, :3] = self._within(
                self._spherical, places[lost]
            )
        return found

    @property
    def _overlaps(self) -> bool:
        """Whether it rings the globe with repeated points at its seam, as NEMO's halo does."""
        return self._needs_sphere and bool(np.ptp(self.places()[:, 1]) > 90)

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
        cells = np.column_stack([corner.ravel() for corner in corners])
        return cells if self.placed is None else cells[self.placed[cells].all(axis=1)]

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
        """Interpolate in Delaunay's triangles, on a flat map."""
        nodes = np.arange(self.size) if self.placed is None else np.flatnonzero(self.placed)
        node_places, places = self.places()[nodes], places.copy()
        if self.space.sphere:
            seam = _widest_gap(node_places[:, 0])[0]
            for each in (node_places, places):
                each[:, 0] = (each[:, 0] - seam) % 360
        delaunay = scipy.spatial.Delaunay(node_places)
        found = delaunay.find_simplex(places, tol=SLACK)
        maps = delaunay.transform[found]
        shares = np.einsum("rij,rj->ri", maps[:, :-1], places - maps[:, -1])
        weights = np.column_stack([shares, 1 - shares.sum(axis=1)]) * (found >= 0)[:, None]
        return Stencil(nodes[delaunay.simplices[found]], np.nan_to_num(weights))


def _widest_gap(longitudes: Array) -> tuple[float, float]:
    """Return the middle and the width of the widest gap between these longitudes."""
    ordered = np.sort(longitudes % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    return ordered[gaps.argmax()] + gaps.max() / 2, gaps.max()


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
