"""Linear interpolation within triangles, on a plane or on the sphere itself."""

import numpy as np
import scipy

from vfp_cli.support.arrays import Array

SLACK = 1e-5
"""The share of a cell by which a place may miss it, since coordinates are often of 32 bits."""
CANDIDATES, NEIGHBOURS, LONGEST_EDGE = (4, 40), 6, 3.0


def fanned(faces: Array) -> Array:
    """Cut polygons into the triangles about their first nodes."""
    fans = np.vstack([faces[:, [0, n, n + 1]] for n in range(1, faces.shape[1] - 1)])
    return fans[(fans != np.roll(fans, 1, axis=1)).all(axis=1)]


def on_sphere(points: Array) -> Array:
    """Return Delaunay's triangles of vectors on a sphere, without those that bridge a gap."""
    distinct = np.unique(points.round(6), axis=0, return_index=True)[1]
    triangles = distinct[scipy.spatial.ConvexHull(points[distinct]).simplices]
    spacings = scipy.spatial.KDTree(points[distinct]).query(points, [NEIGHBOURS + 1])[0][:, 0]
    edges = np.linalg.norm(points[triangles] - points[np.roll(triangles, 1, axis=1)], axis=2)
    # Near a pole the neighbours are all on one ring, and only a cell's size shows the spacing.
    longest, smallest_cells = edges.max(axis=1), np.full(len(points), np.inf)
    np.minimum.at(smallest_cells, triangles, longest[:, None])
    spacings = np.maximum(spacings, smallest_cells)
    return triangles[longest <= LONGEST_EDGE * spacings[triangles].max(axis=1)]


def within(points: Array, triangles: Array, targets: Array) -> tuple[Array, Array]:
    """Return the nodes of the triangle that holds each target, and their weights, or else zeros.

    Points with three coordinates are vectors on a sphere, whose triangles have great circles as
    edges.
    """
    nodes, weights = np.zeros((len(targets), 3), np.intp), np.zeros((len(targets), 3))
    if not (len(triangles) and len(targets)):
        return nodes, weights
    tree, first = scipy.spatial.KDTree(points[triangles].mean(axis=1)), 0
    for last in np.minimum(CANDIDATES, len(triangles)).tolist():
        left = np.flatnonzero(~weights.any(axis=1))
        ranks, first = list(range(first + 1, last + 1)), last
        for candidates in tree.query(targets[left], ranks)[1].T if ranks else ():
            waiting = ~weights[left].any(axis=1)
            rows = left[waiting]
            nodes[rows] = triangles[candidates[waiting]]
            weights[rows] = _barycentric(points[nodes[rows]], targets[rows])
    return nodes, weights


def _barycentric(corners: Array, targets: Array) -> Array:
    offsets = corners - targets[:, None]
    after, before = np.roll(offsets, -1, axis=1), np.roll(offsets, 1, axis=1)
    if targets.shape[1] == 3:
        areas = np.vecdot(np.cross(after, before), targets[:, None])
        areas *= np.vecdot(corners.sum(axis=1), targets)[:, None] > 0  # not through the globe
    else:
        areas = after[..., 0] * before[..., 1] - after[..., 1] * before[..., 0]
    with np.errstate(all="ignore"):
        shares = areas / areas.sum(axis=1, keepdims=True)
        kept = shares.clip(0) / shares.clip(0).sum(axis=1, keepdims=True)
    return np.where((shares >= -SLACK).all(axis=1, keepdims=True), kept, 0)
