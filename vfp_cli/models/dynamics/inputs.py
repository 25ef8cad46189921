"""What drives a model from outside, such as rainfall or a control: a step function of time."""

from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal, TypeAlias

import numpy as np

from vfp_cli.models.model import Model
from vfp_cli.models.protocol import Stretch
from vfp_cli.observations.readings import Series
from vfp_cli.support.arrays import EPSILON, Array
from vfp_cli.support.errors import InputError, log

Holds: TypeAlias = Literal["after", "before"]


@dataclass(frozen=True)
class Inputs:
    """Each input by its name.

    Attributes:
        holds: A row's value holds `after` its time, or over the stretch `before` it.
        beside_readings: Whether there is a row for each cycle. Observations that share a time may
            then have inputs of their own, such as their sensor's position.
        impulses: The names of those that act once, at the time of their row, and are else 0.
    """

    series: Mapping[str, Series] = field(default_factory=dict)
    holds: Holds = "after"
    beside_readings: bool = False
    impulses: Sequence[str] = ()

    def at(self, time: float, cycle: int | None = None) -> dict[str, float]:
        if not self.series:
            return {}
        own_row = cycle if self.beside_readings else None
        held = {
            name: float(series.values[self._row(series, time) if own_row is None else own_row])
            for name, series in self.series.items()
        }
        return held | self._impulses_at(time)

    def stretches(self, start: float, stop: float) -> list[Stretch]:
        """Cut the span at every row that falls within it."""
        if not self.series:
            return [Stretch(start, stop, {})]
        low, high = start + _slack(start), stop - _slack(stop)
        cuts = {
            float(time)
            for series in self.series.values()
            for time in series.times[
                bisect_right(series.times, low) : bisect_left(series.times, high)
            ]
        }
        edges = pairwise([start, *sorted(cuts), stop])
        return [
            Stretch(first, last, self.at((first + last) / 2) | self._impulses_at(first))
            for first, last in edges
        ]

    def followed_by(self, later: "Inputs", now: float) -> "Inputs":
        """Return these inputs, until the rows of `later` take over. No gap may follow `now`."""
        series = {}
        for name, new in later.series.items():
            old = self.series[name]
            kept = bisect_left(old.times, new.times[0])
            if kept and self.holds == "after" and new.times[0] > now and name not in self.impulses:
                Inputs({name: old}).require_cover(now, new.times[0], at_cycles=False)
            if self.holds == "before" and len(new.times) > 1 and name not in self.impulses:
                kept = 0  # only a single row needs one before it, to give the step

            def place(row: int, old: Series = old, new: Series = new, kept: int = kept) -> str:
                return old.place(row) if row < kept else new.place(row - kept)

            times = np.append(old.times[:kept], new.times)
            series[name] = Series(times, np.append(old.values[:kept], new.values), place)
        return Inputs(series, self.holds, impulses=self.impulses)

    def require_cover(self, start: float, stop: float, at_cycles: bool) -> None:
        """Refuse inputs that begin late, end early or have a gap between `start` and `stop`.

        The outermost row holds for one more step. With `at_cycles`, the values are needed at the
        two ends themselves too.
        """
        for name, series in self.series.items():
            if name in self.impulses:
                continue
            times = np.asarray(series.times)
            steps = np.diff(np.unique(times))
            step = float(np.median(steps)) if steps.size else 0.0
            first = times[0] - step * (self.holds == "before")
            last = times[-1] + step * (self.holds == "after")
            if first > start + _slack(start) + 1e-9 * step:
                raise InputError(
                    f"{series.place(0)}: the input '{name}' begins at time {times[0]:.10g}, but it "
                    f"is needed from {start:.10g}. Add earlier rows, or see inputs.holds."
                )
            if last < stop - _slack(stop) - 1e-9 * step:
                raise InputError(
                    f"{series.place(len(times) - 1)}: the input '{name}' ends at time "
                    f"{times[-1]:.10g}, but it is needed until {stop:.10g}. Add later rows."
                )
            needed = self._needed(series, start, stop, at_cycles)
            if gaps := np.flatnonzero(np.isnan(np.asarray(series.values)[needed])).tolist():
                raise InputError(
                    f"{series.place(needed[gaps[0]])}: the input '{name}' has a gap. The model "
                    "needs it at every time, so fill the cell in."
                )

    def require_values(self, span: tuple[float, float], cycle: int, model: Model) -> None:
        """Refuse a gap in what one cycle needs."""
        if not self.series:
            return
        rows = [stretch.inputs for stretch in self.stretches(*span)] if span[1] > span[0] else []
        if model.reads_inputs_at_cycles:
            rows.append(self.at(span[1], cycle))
        if gaps := [name for row in rows for name, value in row.items() if np.isnan(value)]:
            raise InputError(f"the input '{gaps[0]}' has a gap before time {span[1]:.10g}.")

    def rows_used(self, name: str, start: float, stop: float, at_cycles: bool) -> list[Array]:
        """Return the times and values of an input that a run from `start` to `stop` uses."""
        series = self.series[name]
        rows = np.array(self._needed(series, start, stop, at_cycles), int)
        return [np.asarray(series.times)[rows], np.asarray(series.values)[rows]]

    def warn_of_early_impulses(self, start: float) -> None:
        for name in self.impulses:
            series = self.series[name]
            early = np.nan_to_num(series.values[: bisect_left(series.times, start - _slack(start))])
            if early.any():
                log.warning(
                    f"{series.place(int(np.flatnonzero(early)[0]))}: the impulse '{name}' is not "
                    f"given, since the run starts later, at {start:.10g}. Set observations.start."
                )

    def _impulses_at(self, time: float) -> dict[str, float]:
        """Sum each impulse's rows at this time. An empty cell is 0."""
        sums, slack = {}, _slack(time)
        for name in self.impulses:
            series = self.series[name]
            rows = slice(
                bisect_left(series.times, time - slack), bisect_right(series.times, time + slack)
            )
            sums[name] = float(np.nansum(series.values[rows]))
        return sums

    def _needed(self, series: Series, start: float, stop: float, at_cycles: bool) -> Sequence[int]:
        if at_cycles and self.beside_readings:
            return range(bisect_right(series.times, stop))
        if not at_cycles:
            start, stop = start + 2 * _slack(start) + 1e-300, stop - 2 * _slack(stop) - 1e-300
        return range(self._row(series, start), self._row(series, stop) + 1) if start <= stop else []

    def _row(self, series: Series, time: float) -> int:
        if self.holds == "after":
            return max(bisect_right(series.times, time + _slack(time)) - 1, 0)
        return min(bisect_left(series.times, time - _slack(time)), len(series.times) - 1)


def _slack(time: float) -> float:
    """Return the distance within which times count as the same, as 3 × 0.1 and 0.3 do."""
    return 8 * EPSILON * abs(time)
