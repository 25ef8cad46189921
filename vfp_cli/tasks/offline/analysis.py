"""Predict the observations, judge them, and analyse each tile with those that reach it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vfp_cli.filters.local_fields import LocalObservations
from vfp_cli.filters.presets.kalman import LETKF
from vfp_cli.numerics.grids.field import Field
from vfp_cli.numerics.grids.grids import SLACK
from vfp_cli.numerics.grids.records import Records, interpolation
from vfp_cli.observations.tables.records import RecordTable
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import log
from vfp_cli.tasks.offline.constraints import FieldConstraints
from vfp_cli.tasks.offline.doubts import judge_gaps, warn_of_large_innovations
from vfp_cli.tasks.offline.members import Members
from vfp_cli.tasks.offline.radius import estimated_radii, even_sample, gaps_to_grid
from vfp_cli.tasks.offline.tiles import Blocks, Loaded, Tile, Tiler, Update, read_at
from vfp_cli.tasks.offline.timing import screened_by_time, timed

STATISTICS = ("background_mean", "background_spread", "mean", "spread", "increment")


class Operator(NamedTuple):
    """The part of an interpolation that lies in a tile: a `matrix` over some of its `columns`."""

    matrix: Any
    columns: Array


class Analysed(NamedTuple):
    """One tile's members and `STATISTICS`, and its share of the observations in `rows`."""

    tile: Tile
    blocks: Blocks
    statistics: Mapping[str, Array]
    rows: Array
    shares: Array


@dataclass
class TiledAnalysis:
    """One analysis by the `letkf`. Its `observe` may stand in for the interpolation."""

    tiler: Tiler
    read_fields: Mapping[str, Field]
    tiles: list[Tile]
    table: RecordTable
    letkf: LETKF
    reject: float | None
    constraints: FieldConstraints
    observe: Callable[[Members], Array] | None
    progress: Callable[[str], None]
    window: Any = None

    @cached_property
    def fields(self) -> dict[str, Field]:
        """Those that are updated."""
        return {name: field for name, field in self.read_fields.items() if field.is_updated}

    @cached_property
    def records(self) -> tuple[Records, dict[str, Any]]:
        """The observations, and for each field the matrix that interpolates it to them."""
        records, times = timed(self.table, self.read_fields, self.window is not None)
        each = {
            name: interpolation(field, records, times[name])
            for name, field in self.read_fields.items()
        }
        return records, {name: matrix.tocsc() for name, matrix in each.items()}

    @cached_property
    def background(self) -> Array:
        """The members' predictions, with a row for each observation; NaN if that is outside."""
        parts = [self._operators(tile) for tile in self.tiles]
        works = [partial(partial, _shares_and_gaps, operators) for _, operators in parts]
        total, gaps = self.no_shares(), dict[str, Array]()
        for turn, (shares, lacking) in enumerate(self.tiler.each(works, self.tiles)):
            self.progress(f"reading tile {turn + 1} of {len(self.tiles)}")
            total[parts[turn][0]] += shares
            gaps |= {name: gaps.get(name, 0) + counts for name, counts in lacking.items()}
        judge_gaps(gaps, self.tiler.members.labels)
        return self.predictions(total, self.tiler.members)

    def no_shares(self) -> Array:
        return np.zeros((len(self.table.records), len(self.tiler.members) + 1))

    def predictions(self, shares: Array, members: Members) -> Array:
        """Predict the observations from the tiles' `shares`, or by the user's function."""
        weights = sum(matrix.sum(axis=1) for matrix in self.records[1].values())
        inside = (weights > 0.5) & (shares[:, -1] <= SLACK)
        predicted = shares[:, :-1] / np.where(inside, 1 - shares[:, -1], np.nan)[:, None]
        if self.observe is None:
            return predicted
        observed = self.observe(members)
        return np.where(np.isfinite(observed).all(axis=1, keepdims=True), observed, predicted)

    @cached_property
    def status(self) -> Array:
        records, predicted, most = self.table.records, self.background, self.reject
        spread = np.hypot(
            self._update.inflation * predicted.std(axis=1, ddof=1), records.deviations
        )
        far = np.abs(records.values - predicted.mean(axis=1)) > (most or np.inf) * spread
        outside = np.isnan(predicted[:, 0]) | ~np.isfinite(records.places).all(axis=1)
        late = screened_by_time(self.table, self.read_fields, self.window)
        cases = [late, outside, np.isnan(records.values), self.table.held_out, far]
        status = np.select(
            cases, ["outside_window", "outside", "rejected", "held_out", "rejected"], "used"
        )
        outside = status == "outside"
        seen = ~(late | outside | np.isnan(records.values))
        warn_of_large_innovations(records[seen], predicted[seen], spread[seen])
        if outside.any():
            log.warning(
                f"{outside.sum():,} of the {len(status):,} observations lie on land or off the "
                "grid, and were not used. Their status is 'outside'."
            )
        if not (status == "used").any():
            log.warning("no observation was used, so the members are as they came.")
        return status

    @cached_property
    def radius(self) -> float | dict[str, float]:
        """The taper's half-width as it was given, or as it is estimated for each observed field."""
        if not (self.letkf.radius is None or isinstance(self.letkf.radius, str)):
            return self.letkf.radius
        used = np.flatnonzero(self.status == "used")
        if not used.size:
            return {}
        self.progress("estimating the radius")
        observations = self.table.records[used], self._update.inflation * self.background[used]
        return estimated_radii(self.tiler, self.tiles, *observations, self.letkf.vertical_radius)

    @cached_property
    def reaching(self) -> LocalObservations:
        used, update = np.flatnonzero(self.status == "used"), self._update
        records, predicted = self.table.records[used], self.background[used]
        mean = predicted.mean(axis=1, keepdims=True)
        residuals = records.values[:, None] - mean - update.inflation * (predicted - mean)
        radii = self.radius, self.letkf.vertical_radius
        points = update.space.points(records.places)
        return LocalObservations.of(
            records, points, *radii, residuals / records.deviations[:, None]
        )

    def work(self, tile: Tile) -> Callable[[Blocks], Analysed]:
        """Return the function that analyses one tile. It holds only what that tile needs."""
        space = self._update.space
        near = self.reaching.near(space, space.points(tile.grid.places(tile.rows)))
        return partial(_analysed, self._update, tile, near, *self._operators(tile))

    def analysed(self) -> Iterator[Analysed]:
        """Analyse each tile in turn. Constraints that tie tiles together need them all at once."""
        self._warn_of_short_reach()
        made = self.tiler.each([partial(self.work, tile) for tile in self.tiles], self.tiles)
        for turn, finished in enumerate(self._kept(list(made)) if self.constraints.whole else made):
            self.progress(f"analysing tile {turn + 1} of {len(self.tiles)}")
            yield finished

    def frame(self, analysis: Array) -> Any:
        """Return each row that came, with what became of it."""
        columns: dict[str, Array] = {}
        for name, predicted in (("background", self.background), ("analysis", analysis)):
            columns |= {
                name: predicted.mean(axis=1),
                f"{name}_spread": predicted.std(axis=1, ddof=1),
            }
        frame = self.table.frame.assign(**columns, status=self.status)
        if not len(self.table.unselected):
            return frame
        whole = pd.concat([frame, self.table.unselected.assign(status="unselected")])
        order = np.argsort(whole.index, kind="stable")
        is_read = order < len(frame)
        order[is_read] = np.arange(len(frame))  # those keep the order of the records
        return whole.iloc[order].reset_index(drop=True)

    @property
    def _update(self) -> Update:
        space, letkf = self.tiles[0].grid.space, self.letkf
        return Update(
            space,
            float(letkf.inflation),
            letkf.relaxation,
            self.constraints.bounds,
            self.constraints.columns,
        )

    def _operators(self, tile: Tile) -> tuple[Array, dict[str, Operator]]:
        """Return the observations that draw on a tile, and its part of their operator."""
        parts = {}
        for field in tile.fields:
            columns = slice(tile.points.start * field.count, tile.points.stop * field.count)
            parts[field.name] = self.records[1][field.name][:, columns]
        rows = np.unique(np.concatenate([part.indices for part in parts.values()]))
        used = {name: np.flatnonzero(np.diff(matrix.indptr)) for name, matrix in parts.items()}
        return rows, {
            name: Operator(matrix[:, used[name]].tocsr()[rows], used[name])
            for name, matrix in parts.items()
        }

    def with_blocks(self, analysed: Analysed, blocks: Blocks) -> Analysed:
        """Return a tile whose analysis has been changed, with statistics and shares to match."""
        statistics = {
            name: _statistics(stack[:2], blocks[name])
            for name, stack in analysed.statistics.items()
        }
        shares = read_at(self._operators(analysed.tile)[1], blocks)
        return analysed._replace(blocks=blocks, statistics=statistics, shares=shares)

    def _kept(self, made: list[Analysed]) -> Iterator[Analysed]:
        projected = self.constraints.projected([(each.tile, each.blocks) for each in made])
        return map(self.with_blocks, made, projected)

    def _warn_of_short_reach(self) -> None:
        radii, places = self.reaching.radii, self.table.records.places[self.status == "used"]
        if self.observe is not None or not len(radii):
            return
        radii, places = even_sample(radii), even_sample(places)
        gaps = [gaps_to_grid(grid, places) for grid in {tile.grid for tile in self.tiles}]
        if (np.min(gaps, axis=0) >= 2 * radii).any():
            log.warning(
                "some observations reach no point of the grid, and so have no effect. "
                "filter.radius is a half-width, in km on a sphere. Raise it."
            )


def selected(readings: Any) -> Any:
    """Return the rows of an analysis' table that were read as observations."""
    return readings[readings["status"] != "unselected"]


def _shares_and_gaps(
    operators: Mapping[str, Operator], blocks: Loaded
) -> tuple[Array, dict[str, Array]]:
    return read_at(operators, blocks), blocks.gaps


def _analysed(
    update: Update,
    tile: Tile,
    near: LocalObservations,
    rows: Array,
    operators: Mapping[str, Operator],
    background: Blocks,
) -> Analysed:
    blocks = update(tile, near, background)
    statistics = {
        field.name: _statistics(_moments(background[field.name]), blocks[field.name])
        for field in tile.updated
    }
    return Analysed(tile, blocks, statistics, rows, read_at(operators, blocks))


def _moments(block: Array) -> Array:
    mean = block.mean(axis=0, dtype=float)
    squares = sum(np.square(member - mean) for member in block)
    return np.array([mean, np.sqrt(squares / (len(block) - 1))])


def _statistics(prior: Array, block: Array) -> Array:
    moments = _moments(block)
    return np.concatenate([prior, moments, moments[:1] - prior[:1]])
