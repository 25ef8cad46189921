"""The state itself: a pendulum, a field on a line, or maps of a basin."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from vfp_cli.reports.figures.curves import Curve, time_label
from vfp_cli.reports.figures.series import band, observed_points, truth_line
from vfp_cli.reports.figures.style import legend_below, panels
from vfp_cli.runs.store.run import Run
from vfp_cli.support.arrays import Array

LAST = slice(-1, None)
SPACE_TIME_SNAPSHOTS = 150


def pendulum(curve: Curve) -> Figure:
    run = curve.run
    snapshots = run["snapshot_cycle"]
    shown = np.unique(np.linspace(0, len(snapshots) - 1, 4).astype(int))
    figure, axes = panels(len(shown), 4, (2.2, 2.4), sharex=True, sharey=True)
    for panel, row in zip(axes, shown.tolist(), strict=True):
        rows = slice(row, row + 1)
        for member in run.read("ensemble", rows)[0][:100]:
            _rods(panel, member, color=curve.colour, alpha=0.3, linewidth=0.8, label="members")
        if "truth" in run:
            _rods(panel, run.read("truth", rows)[0], color="black", linewidth=1, label="truth")
        title = f"t = {run['time'][snapshots[row]]:.4g}"
        panel.set(title=title, xlabel="x", xlim=(-2.1, 2.1), ylim=(-2.1, 2.1), aspect="equal")
    axes[0].set_ylabel("y")
    figure.suptitle(curve.label)
    legend_below(figure)
    return figure


def _rods(axes: Any, state: Array, **style: Any) -> None:
    axes.plot([0, state[0], state[4]], [0, state[1], state[5]], "o-", markersize=3, **style)


def line(curve: Curve) -> Figure:
    """Draw the last profile, above space-time plots of the last stretch."""
    run = curve.run
    points = slice(min(run.state_size, 400))
    x, snapshots = run["location"][points, 0], run["snapshot_cycle"]
    rows = slice(-SPACE_TIME_SNAPSHOTS, None)
    time, mean = run["time"][snapshots[rows]], run.read("mean", rows, points)
    figure = Figure((7.6, 5.4), layout="constrained")
    axes = figure.subplot_mosaic([["profile", "profile"], ["mean", "other"]])
    profile = axes["profile"]
    band(profile, x, run.read("ensemble", LAST, slice(None), points)[0].T, curve.colour)
    indices = run["observed_index"]
    values = run.read("observations", slice(snapshots[-1], snapshots[-1] + 1))[0]
    observed_points(profile, x[indices[indices < len(x)]], values[indices < len(x)])
    _field(axes["mean"], x, time, mean, "ensemble mean")
    if "truth" in run:
        truth = run.read("truth", rows, points)
        truth_line(profile, x, truth[-1])
        _field(axes["other"], x, time, mean - truth, "mean − truth", signed=True)
    else:
        spread = run.read("ensemble", rows, slice(None), points).std(axis=1, ddof=1)
        _field(axes["other"], x, time, spread, "spread")
    profile.set(title=f"{curve.label}, t = {time[-1]:.4g}", xlabel="x", ylabel="state")
    for name in ("mean", "other"):
        axes[name].set(xlabel="x", ylabel=time_label(run))
    legend_below(figure)
    return figure


def _field(
    axes: Any, x: Array, y: Array, values: Array, title: str, signed: bool = False, top: float = 0
) -> None:
    top = top or float(np.quantile(np.abs(values), 0.999)) or 1.0
    scale = {"cmap": "RdBu_r", "vmin": -top, "vmax": top} if signed else {"cmap": "viridis"}
    mesh = axes.pcolormesh(x, y, values, rasterized=True, **scale)
    axes.figure.colorbar(mesh, ax=axes, shrink=0.85)
    axes.set_title(title)


def _grid(run: Run) -> tuple[Array, Array]:
    x, y = run["location"].T
    return np.unique(x), np.unique(y)


def maps(curve: Curve) -> Figure:
    """Draw both velocities at the last snapshot, and the observation sites on the spread."""
    run = curve.run
    x, y = _grid(run)
    ensemble = run.read("ensemble", LAST)[0].reshape(-1, 2, len(y), len(x))
    mean = ensemble.mean(axis=0)
    fields = {"mean": mean, "spread": ensemble.std(axis=0, ddof=1)}
    if "truth" in run:
        truth = run.read("truth", LAST)[0].reshape(mean.shape)
        fields = {"truth": truth, "mean": mean, "error": mean - truth} | fields
    figure, axes = panels(2 * len(fields), len(fields), (2.2, 3.0), sharex=True, sharey=True)
    sites = run["location"][run["observed_index"]].T
    for component, row in enumerate(axes.reshape(2, -1)):
        top = float(np.quantile(np.abs(mean[component]), 0.995))
        for panel, (name, field) in zip(row, fields.items(), strict=True):
            highest = top if name in ("truth", "mean") else 0
            _field(
                panel,
                x,
                y,
                field[component],
                f"{'uv'[component]}: {name}",
                name != "spread",
                highest,
            )
            panel.set(aspect="equal", xlabel="x" * component, xlim=(0, 1), xticks=[0, 0.5, 1])
        dots = {"color": "white", "markeredgecolor": "black", "markeredgewidth": 0.3}
        row[-1].plot(*sites, "o", markersize=2, label="observation sites", **dots)
        row[0].set_ylabel("y")
    figure.suptitle(f"{curve.label}, t = {run['time'][run['snapshot_cycle'][-1]]:.4g}")
    legend_below(figure)
    return figure


def mean_streamfunction(curve: Curve) -> Figure | None:
    """Draw ψ of the velocity averaged over the cycles after the spin-up."""
    run = curve.run
    if run.done <= run.spinup:
        return None
    from vfp_cli.models.navier_stokes.basin import Basin  # brings in Numba

    x, y = _grid(run)
    basin = Basin(len(x), len(y))
    names = {"time_mean_truth": "truth", "time_mean": curve.label}
    streams = {label: basin.of(run[name]) for name, label in names.items() if name in run}
    top = max(np.abs(stream).max() for stream in streams.values())
    figure, axes = panels(len(streams), 2, (2.5, 3.8), sharey=True)
    for panel, (label, stream) in zip(axes, streams.items(), strict=True):
        field, levels = stream.reshape(basin.shape), np.linspace(-top, top, 20)
        filled = panel.contourf(x, y, field, levels, cmap="RdBu_r")
        panel.contour(x, y, field, levels, colors="black", linewidths=0.3)
        panel.set(title=label, xlabel="x", aspect="equal")
    axes[0].set_ylabel("y")
    ticks = MaxNLocator(7, symmetric=True)
    figure.colorbar(filled, ax=list(axes), label="time-mean ψ", ticks=ticks, shrink=0.75)
    return figure
