"""Estimate each observed field's radius for one analysis, by cross-validation over the members.

A cycling filter judges each correlation by itself, and the next forecast shows what that has
missed. One analysis has no second chance, and many accurate observations can use up the members
however real the far correlations are. So it tries each radius on its own network of observations.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from vfp_cli.numerics.covariance.estimated import PER_OCTAVE, left_out_errors
from vfp_cli.numerics.covariance.taper import gaspari_cohn
from vfp_cli.numerics.grids.field import Field
from vfp_cli.numerics.grids.records import Radius, Records
from vfp_cli.numerics.grids.space import Space
from vfp_cli.support.arrays import TINY, Array
from vfp_cli.tasks.offline.tiles import Blocks, Tile, Tiler

POINTS = 400
"""The points of a field, masked ones among them, at which each radius is tried."""
OCTAVES = 14
"""The least radius that is tried lies so far below the domain's size."""
MAX_NEAR = 3000
"""No radius is tried that brings more observations than this to a typical point."""
MAX_GAPS = 1000
"""The observations whose distance to the grid is measured."""
MAX_ACCURACY = 1e3
"""An observation whose spread is more times its error counts as this accurate, to keep digits."""
Sample = tuple[Array, float, Array]
"""A point, its level, and the members' anomalies there."""


def estimated_radii(
    tiler: Tiler, tiles: Sequence[Tile], records: Records, predicted: Array, vertical: Radius
) -> dict[str, float]:
    """Return the radius by each name in the `records`, which have a row of `predicted` each.

    It is the one that serves that field best, but no less than reaches the grid. A name that is no
    field serves them all.
    """
    samples: dict[str, list[Sample]] = {}
    for by_field in tiler.each([partial(partial, _sampled, tile) for tile in tiles], tiles):
        for name, found in by_field.items():
            samples.setdefault(name, []).extend(found)
    anomalies = (predicted - predicted.mean(axis=1, keepdims=True)) / records.deviations[:, None]
    anomalies /= np.maximum(anomalies.std(axis=1, keepdims=True) / MAX_ACCURACY, 1)
    radii = {}
    for name in np.unique(records.names).tolist():
        rows = records.names == name
        targets = [samples[name]] if name in samples else list(samples.values())
        scaled = [sample for field in targets for sample in _without_units(field)]
        space, reach = tiles[0].grid.space, records[rows].vertical_radii(vertical)
        best = _best_radius(space, scaled, records[rows], anomalies[rows], reach[0])
        grids = {tile.grid for tile in tiles if name in [field.name for field in tile.fields]}
        places = even_sample(records.places[rows])
        gaps = [gaps_to_grid(grid, places).max() for grid in grids]
        radii[name] = float(max([best, *gaps]))
    return radii


def even_sample(rows: Array) -> Array:
    """Return the rows of those observations whose distance to the grid is measured."""
    return rows[:: -(-len(rows) // MAX_GAPS)]


def gaps_to_grid(grid: Any, places: Array) -> Array:
    """Return the distance from each of the `places` to the nearest point of its cell."""
    space, nodes = grid.space, grid.stencil(places).nodes
    corners = space.points(grid.places()[nodes.ravel()]).reshape(*nodes.shape, -1)
    pairs = zip(space.points(places), corners, strict=True)
    return np.array([space.distances(point[None], its).min() for point, its in pairs])


def _sampled(tile: Tile, blocks: Blocks) -> dict[str, list[Sample]]:
    """Return each field's samples that lie in this tile. They do not depend on the tiling."""
    return {field.name: _samples_of(field, tile, blocks[field.name]) for field in tile.fields}


def _samples_of(field: Field, tile: Tile, block: Array) -> list[Sample]:
    grid, rng = tile.grid, np.random.default_rng(0)
    chosen = np.sort(rng.choice(grid.size, min(POINTS, grid.size), replace=False))
    levels = rng.integers(len(field.levels), size=len(chosen))
    inside = (tile.points.start <= chosen) & (chosen < tile.points.stop)
    chosen, levels = chosen[inside] - tile.points.start, levels[inside]
    points = grid.space.points(grid.places(tile.rows)[chosen])
    values = block[:, block.shape[1] // 2][:, levels, chosen].T.astype(float)
    anomalies = values - values.mean(axis=1, keepdims=True)
    heights = np.broadcast_to(field.levels_at(tile.points)[0], block.shape[2:])[levels, chosen]
    samples = zip(points, heights, anomalies, strict=True)
    return [sample for sample in samples if np.isfinite(sample[2]).all()]


def _without_units(samples: Sequence[Sample]) -> list[Sample]:
    size = np.sqrt(sum(values @ values for *_, values in samples)) + TINY
    return [(point, level, values / size) for point, level, values in samples]


def _best_radius(
    space: Space, samples: Sequence[Sample], records: Records, anomalies: Array, vertical: float
) -> float:
    """Try ever wider radii, an octave at a time, until the error has passed its least."""
    places = space.points(records.places)
    points = np.array([places[0], *(point for point, *_ in samples)])
    tree, extent = space.tree(places), float(space.distances(points, points).max()) or 1.0
    radii = extent * 2 ** (np.arange(-OCTAVES * PER_OCTAVE, PER_OCTAVE) / PER_OCTAVE)
    errors = np.empty((0, anomalies.shape[1]))
    for octave in radii.reshape(-1, PER_OCTAVE):
        counts = tree.query_ball_point(points, 2 * octave[-1], return_length=True)
        if len(errors) and (np.median(counts) > MAX_NEAR or _is_past_least(errors.mean(axis=1))):
            break
        total = np.zeros((PER_OCTAVE, anomalies.shape[1]))
        for point, level, values in samples:
            near = np.array(tree.query_ball_point(point, 2 * octave[-1], return_sorted=True), int)
            if not near.size:
                total += np.square(values * len(values) / (len(values) - 1))
                continue
            distances = space.distances(point[None], places[near])
            weights = gaspari_cohn(distances / octave[:, None], 1.0)
            weights *= gaspari_cohn(np.nan_to_num(records.levels[near] - level) / vertical, 1.0)
            total += left_out_errors(values, anomalies[near], weights)
        errors = np.vstack([errors, total])
    return float(radii[_narrowest_as_good(errors)])


def _is_past_least(errors: Array) -> bool:
    return bool(errors[-PER_OCTAVE:].min() > 1.01 * errors.min())


def _narrowest_as_good(errors: Array) -> int:
    """Choose the first row whose mean exceeds the least by under a standard error of that excess.

    That is the one-standard-error rule, on paired differences. It suits here, since the members
    resemble one another more than the truth. A radius that reaches no point is never preferred.
    """
    means = errors.mean(axis=1)
    best = int(np.flatnonzero(means <= means.min() * (1 + 1e-9))[-1])
    margin = (errors - errors[best]).std(axis=1, ddof=1) / np.sqrt(errors.shape[1])
    is_good = (means <= means[best] + margin) & (means < means[0] * (1 - 1e-9))
    return int(is_good.argmax()) if is_good.any() else best
