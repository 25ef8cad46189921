"""The estimate of each variable against time, with its band and the observations."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from vfp_cli.reports.figures.curves import Curve, time_label
from vfp_cli.reports.figures.style import legend_below, literal, panels, thin
from vfp_cli.runs.store.run import Run
from vfp_cli.support.angles import wrapped
from vfp_cli.support.arrays import Array

MAX_PANELS = 12
TWIN_SNAPSHOTS = 120
"""A twin experiment shows its last stretch, where single observations can be told apart."""


def band(axes: Any, x: Array, members: Array, colour: str, turn: float = 0) -> None:
    """Draw the mean and the central 90% of (points, members)."""
    x, members = broken(x, members, turn)
    low, high = np.quantile(members, [0.05, 0.95], axis=1)
    axes.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0, label="90% of members")
    axes.plot(x, members.mean(axis=1), color=colour, marker="o" * (len(x) < 2), label="mean")


def broken(x: Array, values: Array, turn: float) -> tuple[Array, Array]:
    """Break a line wherever an angle of this full `turn` wraps, so that none is drawn across."""
    if not (turn and len(x)):
        return x, values
    jumps = 1 + np.flatnonzero(np.abs(np.diff(values.reshape(len(x), -1).mean(axis=1))) > turn / 2)
    return np.insert(x, jumps, x[jumps]), np.insert(values, jumps, np.nan, axis=0)


def turn_of(run: Run, index: int) -> float:
    return float(run["state_turn"][index]) if "state_turn" in run else 0.0


def truth_line(axes: Any, x: Array, values: Array) -> None:
    axes.plot(x, values, color="black", linewidth=0.8, label="truth")


def observed_points(axes: Any, x: Array, values: Array, sides: Array | None = None) -> None:
    style = {"color": "#333333", "markersize": 3.5 if len(x) < 60 else 1.8, "mew": 0}
    sides = np.zeros(len(x)) if sides is None else sides
    for side, mark, label in (
        (0, "o", "observed"),
        (-1, "v", "below this"),
        (1, "^", "above this"),
    ):
        if (on_side := sides == side).any():
            axes.plot(x[on_side], values[on_side], mark, label=label, **style)


def readings_of(axes: Any, run: Run, cycles: slice, column: int) -> None:
    """Draw one sensor's observations. An angle is drawn on the turn of its forecast."""
    time, values = run.read("time", cycles), run.read("observations", cycles, column)
    if "observed_index" in run and (turn := turn_of(run, run["observed_index"][column])):
        mean = run.read("mean", slice(None), run["observed_index"][column])
        nearest = mean[np.searchsorted(run["time"][run["snapshot_cycle"]], time, "right") - 1]
        values = nearest + wrapped(values - nearest, np.array(turn))
    sides = run.read("observation_side", cycles, column) if "observation_side" in run else None
    observed_points(axes, time, values, sides)


def shown_variables(run: Run) -> list[int]:
    """Choose the variables to show.

    Those that are observed come first, if there is no room for all.
    """
    observed = run["observed_index"][:MAX_PANELS].tolist() if "observed_index" in run else []
    variables = dict.fromkeys([*observed, *range(MAX_PANELS)])
    return sorted([index for index in variables if index < run.state_size][:MAX_PANELS])


def time_panels(run: Run, count: int) -> tuple[Figure, Any]:
    figure, axes = panels(count, 1 if count < 4 else 2, (6.5 if count < 4 else 4, 1.8), sharex=True)
    for panel in axes[-1 if count < 4 else -2 :]:
        panel.set_xlabel(time_label(run))
    return figure, axes


def series(curve: Curve) -> Figure:
    run = curve.run
    snapshots = run["snapshot_cycle"]
    rows = slice(-TWIN_SNAPSHOTS, None) if "truth" in run else thin(len(snapshots))
    rows = slice(*rows.indices(len(snapshots)))
    first = snapshots[rows][0] if "truth" in run else 0
    cycles = slice(first, None, thin(run.done - first, 5 * 2000).step)
    time, variables = run["time"][snapshots[rows]], shown_variables(run)
    indices = run["observed_index"] if "observed_index" in run else np.empty(0, int)
    derived = [] if indices.size else list(run["observation_names"][:4])
    figure, axes = time_panels(run, len(variables) + len(derived))
    for panel, index in zip(axes, variables, strict=False):
        turn = turn_of(run, index)
        band(panel, time, run.read("ensemble", rows, slice(None), index), curve.colour, turn)
        if "smoothed_ensemble" in run:
            smoothed = run.read("smoothed_ensemble", rows, slice(None), index)
            _smoothed(panel, *broken(time[: len(smoothed)], smoothed, turn))
        if "truth" in run:
            truth_line(panel, *broken(time, run.read("truth", rows, index), turn))
        for column in np.flatnonzero(indices == index).tolist():
            readings_of(panel, run, cycles, column)
        panel.set_ylabel(literal(run.state_names[index]))
    for column, name in enumerate(derived):
        _forecast_of(axes[len(variables) + column], run, cycles, column, curve.colour)
        axes[len(variables) + column].set_ylabel(literal(name))
    shown = f" ({len(variables)} of {run.state_size} variables)" * (run.state_size > MAX_PANELS)
    figure.suptitle(curve.label + shown)
    legend_below(figure)
    return figure


def _smoothed(axes: Any, time: Array, members: Array) -> None:
    if len(members):
        style = {"color": "#EE7733"}
        axes.plot(time, members.mean(axis=1), "--", label="smoothed mean", **style)
        for edge in np.quantile(members, [0.05, 0.95], axis=1):
            axes.plot(time, edge, ":", linewidth=0.9, label="90% of smoothed members", **style)


def _forecast_of(axes: Any, run: Run, cycles: slice, column: int, colour: str) -> None:
    """Draw an observed function of the state, of which the file holds the forecast."""
    time, values = run.read("time", cycles), run.read("observations", cycles, column)
    forecast = values - run.read("innovation", cycles, column)
    seen = np.isfinite(forecast)
    turn = float(run["observation_turn"][column]) if "observation_turn" in run else 0.0
    axes.plot(*broken(time[seen], forecast[seen], turn), "-.", color=colour, label="forecast")
    readings_of(axes, run, cycles, column)
