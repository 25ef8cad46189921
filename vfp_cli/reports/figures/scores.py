"""Figures that compare the scores of runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from vfp_cli.reports.figures.curves import Curve, describe, time_label
from vfp_cli.reports.figures.style import (
    DASHES,
    GREY,
    block_means,
    legend_below,
    literal,
    marker,
    panels,
    thin,
)
from vfp_cli.reports.summary import RUNNING
from vfp_cli.support.arrays import Array

NAMES = {
    "rmse": "RMSE",
    "crmse": "CRMSE",
    "crps": "CRPS",
    "forecast_error": "forecast error",
    "crmse_divergence": "CRMSE of divergence",
    "crmse_energy": "CRMSE of energy",
    "crmse_enstrophy": "CRMSE of enstrophy",
}
FLOOR = 1e-18
"""Where an exact zero is drawn on a logarithmic axis."""
ROUND_OFF = 1e-11


def running_scores(curves: Sequence[Curve], names: Sequence[str] = ()) -> Figure | None:
    """Draw the paper's figures: running RMSE and CRMSE from the end of the spin-up.

    Without a truth, the forecast's error takes the place of the RMSE.
    """
    scored = [curve for curve in curves if curve.run.done > curve.run.spinup]
    if not names:
        names = [n for n in RUNNING if any(any(c.variant.scores.get(n, [])) for c in scored)]
        names = [name for name in names if name != "crmse" or "crmse_divergence" not in names]
        names = names if "rmse" in names else ["forecast_error", *names]
    if not (names and scored):
        return None
    figure, axes = panels(len(names), 2, (3.8, 2.8))
    for panel, name in zip(axes, names, strict=True):
        finals = []
        for place, curve in enumerate(scored):
            if name not in (run := curve.run):
                continue
            rows = np.arange(run.spinup, run.done)[thin(run.done - run.spinup)]
            values = np.maximum(_running(curve, name)[:, rows], FLOOR)
            # Staggered markers show a curve that lies under another.
            marks = (np.arange(4) + (place + 0.5) / len(scored)) * len(rows) / 4
            style = {"marker": curve.marker, "markevery": marks.astype(int)}
            curve.draw(panel, run["time"][rows], values, markersize=4, **style)
            finals.append(values[:, -1].mean())
        panel.set(xlabel=time_label(scored[0].run), ylabel=f"running {NAMES[name]}")
        if name.startswith("crmse") or max(finals) > 10 * min(finals):
            panel.set_yscale("log")
            low, high = panel.get_ylim()
            if high < 100 * low:  # or the noise in round-off would fill the panel
                panel.set_ylim(np.sqrt(low * high) / 10, np.sqrt(low * high) * 10)
        else:
            panel.set_ylim(bottom=0)
        if name.startswith("crmse") and min(finals) < ROUND_OFF:
            panel.axhspan(FLOOR, ROUND_OFF, color="0.93", zorder=0, label="round-off")
    legend_below(figure)
    return figure


def _running(curve: Curve, name: str) -> Array:
    """Return a running score with a row for each seed."""
    if name in RUNNING:
        return curve.stack(name)
    squares = np.square(curve.stack(name))
    squares[:, : curve.run.spinup] = np.nan
    counts = np.isfinite(squares).cumsum(axis=1)
    return np.sqrt(np.nancumsum(squares, axis=1) / np.where(counts > 0, counts, np.nan))


def spread_and_error(curves: Sequence[Curve]) -> Figure:
    """Draw the spread beside the mean's error, which an honest ensemble's spread follows."""
    figure, axes = panels(len(curves), 2 if len(curves) == 4 else 3, (3.0, 2.1), sharey=True)
    for panel, curve in zip(axes, curves, strict=True):
        run = curve.run
        lines = [
            ("mean_error", "error of the mean", "black", "-"),
            ("spread", "spread (in the filter's colour)", curve.colour, "-"),
        ]
        if "smoothed_mean_error" in run and run.smoothed:
            lines.append(("smoothed_mean_error", "error of the smoothed mean", GREY, "--"))
        for name, label, colour, dashes in lines:
            values = curve.stack(name)
            time = block_means(run["time"][: values.shape[1]], 60)
            style = {"label": label, "color": colour, "linestyle": dashes}
            curve.draw(panel, time, block_means(values, 60), **style)
        panel.set(title=curve.label, xlabel=time_label(run))
    axes[0].set_ylim(bottom=0)
    figure.supylabel("RMS over the state", fontsize=9)
    legend_below(figure)
    return figure


def rank_histograms(curves: Sequence[Curve]) -> Figure:
    """Draw the rank histograms.

    Flat is calibrated; a U is too little spread, and a dome too much.
    """
    figure, axes = panels(len(curves), 2 if len(curves) == 4 else 3, (3.0, 2.1))
    for panel, curve in zip(axes, curves, strict=True):
        scored = slice(curve.run.spinup if curve.run.done > curve.run.spinup else 0, None)
        counts = np.sum([run.read("rank_counts", scored).sum(0) for run in curve.variant.runs], 0)
        edges = np.arange(len(counts) + 1) - 0.5
        panel.stairs(counts / counts.mean(), edges, fill=True, color=curve.colour)
        panel.axhline(1, color="black", linestyle="--", linewidth=0.9, label="calibrated")
        panel.set(title=curve.label, xlabel="members below the truth")
    figure.supylabel("relative frequency", fontsize=9)
    legend_below(figure)
    return figure


def innovations(curves: Sequence[Curve]) -> Figure:
    """Draw the forecast against the next observation, which needs no truth."""
    figure, (error, ratio) = panels(2, 2, (3.8, 2.8))
    for curve in curves:
        time = block_means(curve.run["time"], 100)
        for panel, name in ((error, "forecast_error"), (ratio, "innovation_ratio")):
            values = np.sqrt(block_means(np.square(curve.stack(name)), 100))
            seen = np.isfinite(values[0])
            curve.draw(panel, time[seen], values[:, seen])
    ratio.axhline(1, color="black", linestyle="--", linewidth=0.9, label="calibrated")
    label = time_label(curves[0].run)
    error.set(xlabel=label, ylabel="RMS of observation − forecast", ylim=(0, None))
    ratio.set(xlabel=label, ylabel="the same, over its predicted size", ylim=(0, None))
    legend_below(figure)
    return figure


def swept_keys(curves: Sequence[Curve]) -> list[str]:
    keys = (key for curve in curves for key, value in curve.apart.items() if _is_number(value))
    return [key for key in dict.fromkeys(keys) if key != "run"]


def score_against(key: str, curves: Sequence[Curve]) -> Figure | None:
    """Draw the mean and deviation over seeds, with a line for each of the other settings."""
    lines: dict[str, list[Curve]] = {}
    for curve in curves:
        if _is_number(curve.apart.get(key)) and curve.run.status == "complete":
            others = {name: value for name, value in curve.apart.items() if name != key}
            lines.setdefault(describe(curve.variant.filter, others), []).append(curve)
    if not lines:
        return None
    names = ["rmse", "crps"] if "rmse" in curves[0].run else ["forecast_error"]
    figure, axes = panels(len(names), 2, (3.8, 2.8))
    for panel, name in zip(axes, names, strict=True):
        drawn: list[str] = []
        for label, line in lines.items():
            line.sort(key=lambda curve: curve.apart[key])
            scores = [curve.variant.scores.get(name, [np.nan]) for curve in line]
            turn = drawn.count(line[0].colour)
            drawn.append(line[0].colour)
            panel.errorbar(
                [curve.apart[key] for curve in line],
                [np.mean(score) for score in scores],
                [np.std(score, ddof=1) if len(score) > 1 else np.nan for score in scores],
                color=line[0].colour,
                linestyle=DASHES[turn % len(DASHES)],
                marker=marker(line[0].variant.filter, turn),
                markersize=4,
                capsize=2,
                label=label,
            )
        panel.set(xlabel=literal(key), ylabel=NAMES[name])
        panel.locator_params("x", nbins=5)
        for axis in "xy":
            low, high = getattr(panel.dataLim, f"interval{axis}")
            if low > 0 and high > 20 * low:
                panel.set(**{f"{axis}scale": "log"})
    legend_below(figure)
    return figure


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
