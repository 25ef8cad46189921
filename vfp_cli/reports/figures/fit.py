"""The objective of the better trials, against each key."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from vfp_cli.reports.figures.style import COLOURS, GREY, legend_below, literal, panels, thin
from vfp_cli.tasks.fitting.findings import TrialHistory

DEEPEST = 8.0
"""Trials whose log-likelihood is further below the best are not shown."""


def objective(history: TrialHistory, found: Mapping[str, Any]) -> Figure:
    """Draw the objective against each key.

    The others vary too, so a cloud's edge is the profile.
    """
    skill, losses = found["objective"] == "crps", history.losses
    shown = np.flatnonzero(losses < (2 * losses.min() if skill else losses.min() + DEEPEST))
    shown = shown[thin(len(shown))]
    heights = losses[shown] if skill else -losses[shown]
    size = 2.5 if len(shown) > 200 else 4.5
    figure, panel_of = panels(len(history.axes), 3, (3.0, 2.6), sharey=True)
    for panel, axis, values in zip(panel_of, history.axes, history.values[shown].T, strict=True):
        panel.plot(
            values, heights, "o", color=GREY, markersize=size, mew=0, alpha=0.6, label="trial"
        )
        panel.axvline(found["best"][axis.key], color=COLOURS["vfpdae"], label="best")
        wide = axis.log and values.max() > 10 * values.min() > 0
        panel.set(xlabel=literal(axis.key), xscale="log" if wide else "linear")
        if not skill:
            ends = np.clip(found["intervals"][axis.key], values.min(), values.max())
            panel.axvspan(*ends, color=COLOURS["vfpdae"], alpha=0.12, lw=0, label="95% interval")
            level = found["peak"] - found["interval_drop"]
            panel.axhline(level, color="black", linestyle="--", linewidth=0.7, label="its level")
    figure.supylabel("CRPS" if skill else "log-likelihood", fontsize=9)
    legend_below(figure)
    return figure
