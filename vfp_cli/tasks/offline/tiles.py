"""A tile is some rows of one grid, with every field, level and member.

Its halo is of observations.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from vfp_cli.filters.local_fields import LocalObservations, Patches
from vfp_cli.filters.wrappers import relaxed
from vfp_cli.numerics.grids.field import Field
from vfp_cli.numerics.grids.space import Space
from vfp_cli.support.arrays import Array
from vfp_cli.support.threads import using_threads
from vfp_cli.tasks.offline.columns import ColumnConstraints
from vfp_cli.tasks.offline.members import Members, loaded

MIN_TILES, SMALLEST = 64, 2**19
"""An ensemble is cut into so many tiles or more, unless they would have fewer values than this."""

Blocks = Mapping[str, Array]


class Loaded(dict[str, Array]):
    """A tile's blocks as they were read, and by field the `gaps` that `loaded` has counted."""

    def __init__(self) -> None:
        self.gaps: dict[str, Array] = {}


@dataclass(frozen=True)
class Tile:
    fields: Sequence[Field]
    rows: slice

    @property
    def grid(self) -> Any:
        return self.fields[0].grid

    @property
    def updated(self) -> list[Field]:
        return [field for field in self.fields if field.is_updated]

    @property
    def points(self) -> slice:
        each = self.grid.size // self.grid.shape[0]
        return slice(self.rows.start * each, self.rows.stop * each)

    def shape(self, field: Field, whole: Sequence[int]) -> list[int]:
        """Return the shape of this tile's part of a field, whose shape is `whole`."""
        rows, first = self.rows.stop - self.rows.start, self.grid.dimensions[0]
        return [
            rows if name == first else size
            for name, size in zip(field.dimensions, whole, strict=True)
        ]


def tiles_of(fields: Mapping[str, Field], members: int, most_values: int) -> list[Tile]:
    total = members * sum(field.grid.size * field.count for field in fields.values())
    most, tiles = min(most_values, max(total // MIN_TILES, SMALLEST)), []
    for grid in dict.fromkeys(field.grid for field in fields.values()):
        on_grid, count = [field for field in fields.values() if field.grid is grid], grid.shape[0]
        step = max(most * count // (members * grid.size * sum(field.count for field in on_grid)), 1)
        tiles += [
            Tile(on_grid, slice(first, min(first + step, count))) for first in range(0, count, step)
        ]
    return tiles


@dataclass(frozen=True)
class Update:
    """What is done to a tile."""

    space: Space
    inflation: float
    relaxation: float
    bounds: Mapping[str, tuple[Array, Array]]
    columns: ColumnConstraints | None = None

    def __call__(self, tile: Tile, readings: LocalObservations, background: Blocks) -> Blocks:
        """Return the analysis of the tile. A field that is not updated is passed on as it is."""
        blocks = {field.name: background[field.name].copy() for field in tile.updated}
        if not blocks:
            return background
        points = self.space.points(tile.grid.places(tile.rows))
        levels = [field.levels_at(tile.points) for field in tile.updated]
        Patches(self.space, points, readings, self.inflation).update(list(blocks.values()), levels)
        bounds = {
            name: (
                low[..., tile.points] if low.ndim else low,
                high[..., tile.points] if high.ndim else high,
            )
            for name, (low, high) in self.bounds.items()
            if name in blocks
        }
        for name, block in blocks.items():
            if self.relaxation:
                block[:] = relaxed(block, background[name], self.relaxation)
            if name in bounds:
                np.clip(block, *bounds[name], out=block, casting="same_kind")
        blocks = {**background, **blocks}
        if self.columns is not None and self.columns.grid == tile.grid.names:
            self.columns.kept(list(tile.fields), blocks, background, bounds)
        return blocks


def read_at(operators: Mapping[str, Any], blocks: Blocks) -> Array:
    """Return each member's share of some observations in a tile, and last the masked share."""
    total: Any = 0.0
    for name, operator in operators.items():
        _, times, levels, _ = (block := blocks[name]).shape
        point, time, level = np.unravel_index(operator.columns, (block.shape[3], times, levels))
        values = block[:, time, level, point].T
        total = total + operator.matrix @ np.column_stack(
            [np.nan_to_num(values), np.isnan(values[:, 0])]
        )
    return total


@dataclass(frozen=True)
class Tiler:
    """Runs work on tiles through Dask: in threads here, or on the cluster of a `client`."""

    members: Members
    at_once: int
    client: Any = None

    def task(self, work: Callable[[Blocks], Any], tile: Tile) -> Any:
        """Return a delayed call of `work` on the tile's blocks."""
        import dask

        blocks = [self.members.block(field, tile.rows) for field in tile.fields]
        lazy = [
            block if dask.is_dask_collection(block) else dask.delayed(block, traverse=False)
            for block in blocks
        ]
        return dask.delayed(partial(_on_blocks, work, tile), traverse=False)(*lazy)

    def each(
        self, works: Sequence[Callable[[], Callable[[Blocks], Any]]], tiles: Sequence[Tile]
    ) -> Iterator[Any]:
        """Yield what each tile's work returns, in order. Only a few tiles are in memory at once."""
        if len(tiles) == 1 and self.client is None:
            blocks = [self.members.block(field, tiles[0].rows) for field in tiles[0].fields]
            yield _on_blocks(works[0](), tiles[0], *blocks, threads=self.at_once)
            return
        import dask

        keys = {"scheduler": self.client or "threads", "num_workers": self.at_once}
        for first in range(0, len(tiles), self.at_once):
            pairs = zip(works[first : first + self.at_once], tiles[first:], strict=False)
            yield from dask.compute(*(self.task(work(), tile) for work, tile in pairs), **keys)


def _on_blocks(work: Callable[[Blocks], Any], tile: Tile, *blocks: Any, threads: int = 1) -> Any:
    held = Loaded()
    for field, block in zip(tile.fields, blocks, strict=True):
        held[field.name], held.gaps[field.name] = loaded(block, field, tile.points)
    with using_threads(threads):
        return work(held)
