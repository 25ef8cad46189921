"""A forecast with its bands, after the last stretch of the estimate that it starts from."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from vfp_cli.reports.figures.series import (
    band,
    broken,
    readings_of,
    shown_variables,
    time_panels,
    turn_of,
)
from vfp_cli.reports.figures.style import colour, legend_below, literal, thin
from vfp_cli.runs.store.run import Run
from vfp_cli.support.arrays import Array, Ensemble

FORECAST = "#EE7733"
MAX_MEMBERS = 1000


class Outlook:
    """Keeps as much of a forecast at the times `future` as a figure can show.

    It shows the variables from the members `first` on, and the sensors that read none directly.
    """

    def __init__(self, run: Run, future: Array, first: Ensemble) -> None:
        self.run, self.variables = run, shown_variables(run)
        direct = "observed_index" in run or "observation_place" in run
        self.sensors = [] if direct else list(run["observation_names"][:4])
        self.rows = set(range(len(future))[thin(len(future), 500)])
        self.times = np.append(run["time"][-1], future[sorted(self.rows)])
        self.members = [first[thin(len(first), MAX_MEMBERS), self.variables]]
        self.readings: list[Array] = []

    def see(self, row: int, ensemble: Ensemble, readings: Array) -> None:
        if row in self.rows:
            self.members.append(ensemble[thin(len(ensemble), MAX_MEMBERS), self.variables])
            self.readings.append(readings[thin(len(readings), MAX_MEMBERS), : len(self.sensors)])

    def figure(self) -> Figure:
        run, horizon = self.run, self.times[-1] - self.times[0]
        stored = run["time"][run["snapshot_cycle"]]
        first = min(np.searchsorted(stored, stored[-1] - 3 * horizon), max(len(stored) - 20, 0))
        rows = slice(first, None, thin(len(stored) - first).step)
        cycles = slice(run["snapshot_cycle"][first], None, rows.step)
        indices = run["observed_index"] if "observed_index" in run else np.empty(0, int)
        figure, axes = time_panels(run, len(self.variables) + len(self.sensors))
        for place, (panel, index) in enumerate(zip(axes, self.variables, strict=False)):
            turn, estimate = turn_of(run, index), run.read("ensemble", rows, slice(None), index)
            band(panel, stored[rows], estimate, colour(run.config["filter"]["name"]), turn)
            for column in np.flatnonzero(indices == index).tolist():
                readings_of(panel, run, cycles, column)
            fan(panel, *broken(self.times, np.array(self.members)[..., place], turn), "forecast")
            panel.set_ylabel(literal(run.state_names[index]))
        for column, panel in enumerate(axes[len(self.variables) :]):
            readings_of(panel, run, cycles, column)
            fan(panel, self.times[1:], np.array(self.readings)[..., column], "forecast")
            panel.set_ylabel(f"{literal(self.sensors[column])}, as read")
        legend_below(figure)
        return figure


def fan(axes: Any, times: Array, draws: Array, name: str) -> None:
    """Draw the mean and two central bands of `draws`, which has a row for each time."""
    for share, shade in ((90, 0.2), (50, 0.45)):
        edges = np.quantile(draws, [0.5 - share / 200, 0.5 + share / 200], axis=1)
        label = f"{share}% of the {name}"
        axes.fill_between(times, *edges, color=FORECAST, alpha=shade, lw=0, label=label)
    axes.plot(times, draws.mean(axis=1), color=FORECAST, label=f"{name} mean")
