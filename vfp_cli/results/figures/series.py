"""The estimate of each variable against time, with its band and the observations."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from vfp_cli.results.figures.curves import Curve, time_label
from vfp_cli.results.figures.style import legend_below, literal, panels, thin
from vfp_cli.results.reader import Run
from vfp_cli.support.arrays import Array

MOST_PANELS = 12
TWIN_SNAPSHOTS = 120
"""A twin experiment shows its last stretch, where single observations can be told apart."""


def band(axes: Any, x: Array, members: Array, colour: str) -> None:
    """The mean and the central 90% of (points, members)."""
    low, high = np.quantile(members, [0.05, 0.95], axis=1)
    axes.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0, label="90% of members")
    axes.plot(x, members.mean(axis=1), color=colour, marker="o" * (len(x) < 2), label="mean")


def truth_line(axes: Any, x: Array, values: Array) -> None:
    axes.plot(x, values, color="black", linewidth=0.8, label="truth")


def observed_points(axes: Any, x: Array, values: Array) -> None:
    size = 3.5 if len(x) < 60 else 1.8
    axes.plot(x, values, "o", color="#333333", markersize=size, mew=0, label="observed")


def series(curve: Curve) -> Figure:
    run = curve.run
    snapshots = run["snapshot_cycle"]
    rows = slice(-TWIN_SNAPSHOTS, None) if "truth" in run else thin(len(snapshots))
    rows = slice(*rows.indices(len(snapshots)))
    first = snapshots[rows][0] if "truth" in run else 0
    cycles = slice(first, None, thin(run.done - first, 5 * 2000).step)
    time, observed_time = run["time"][snapshots[rows]], run.read("time", cycles)
    indices = run["observed_index"] if "observed_index" in run else np.empty(0, int)
    variables = list(dict.fromkeys([*indices[:MOST_PANELS].tolist(), *range(MOST_PANELS)]))
    variables = sorted([index for index in variables if index < run.state_size][:MOST_PANELS])
    derived = [] if indices.size else list(run["observation_names"][:4])
    count = len(variables) + len(derived)
    figure, axes = panels(count, 1 if count < 4 else 2, (6.5 if count < 4 else 4, 1.8), sharex=True)
    for panel, index in zip(axes, variables, strict=False):
        band(panel, time, run.read("ensemble", rows, slice(None), index), curve.colour)
        if "smoothed_ensemble" in run:
            _smoothed(panel, time, run.read("smoothed_ensemble", rows, slice(None), index))
        if "truth" in run:
            truth_line(panel, time, run.read("truth", rows, index))
        for column in np.flatnonzero(indices == index).tolist():
            observed_points(panel, observed_time, run.read("observations", cycles, column))
        panel.set_ylabel(literal(run.state_names[index]))
    for column, name in enumerate(derived):
        _forecast_of(axes[len(variables) + column], run, cycles, column, curve.colour)
        axes[len(variables) + column].set_ylabel(literal(name))
    for panel in axes[-1 if count < 4 else -2 :]:
        panel.set_xlabel(time_label(run))
    shown = f" ({len(variables)} of {run.state_size} variables)" * (run.state_size > MOST_PANELS)
    figure.suptitle(curve.label + shown)
    legend_below(figure)
    return figure


def _smoothed(axes: Any, time: Array, members: Array) -> None:
    if len(members):
        time, style = time[: len(members)], {"color": "#EE7733"}
        axes.plot(time, members.mean(axis=1), "--", label="smoothed mean", **style)
        for edge in np.quantile(members, [0.05, 0.95], axis=1):
            axes.plot(time, edge, ":", linewidth=0.9, label="90% of smoothed members", **style)


def _forecast_of(axes: Any, run: Run, cycles: slice, column: int, colour: str) -> None:
    """An observed function of the state, of which the file holds the forecast."""
    time, values = run.read("time", cycles), run.read("observations", cycles, column)
    forecast = values - run.read("innovation", cycles, column)
    seen = np.isfinite(forecast)
    axes.plot(time[seen], forecast[seen], "-.", color=colour, label="forecast")
    observed_points(axes, time, values)
