"""The objective of every trial, against each key."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from vfp_cli.fitting.trials import Trials
from vfp_cli.results.figures.style import COLOURS, GREY, legend_below, literal, panels, save


def draw_objective(trials: Trials, found: Mapping[str, Any], path: Path) -> Path:
    """The other keys vary too, so the lower edge of each cloud is that key's profile."""
    ranges, done, skill = trials.problem.ranges, trials.successes(), trials.problem.has_truth
    losses = np.array([one.loss for one in done])
    heights = losses if skill else np.maximum(losses + found["score"], 0)
    figure, axes = panels(len(ranges), 3, (3.0, 2.6), sharey=True)
    for panel, one in zip(axes, ranges, strict=True):
        values = [trial.values[one.key] for trial in done]
        panel.plot(values, heights, "o", color=GREY, markersize=3, mew=0, alpha=0.7, label="trial")
        panel.axvline(found["best"][one.key], color=COLOURS["vfpdae"], label="best")
        if not skill:
            ends = found["intervals"][one.key]
            panel.axvspan(*ends, color=COLOURS["vfpdae"], alpha=0.12, lw=0, label="95% interval")
            panel.axhline(found["interval_drop"], color="black", linestyle="--", linewidth=0.7)
        scale = "log" if one.log else "linear"
        panel.set(xlabel=literal(one.key), xscale=scale, xlim=(one.low, one.high))
    if skill:
        axes[0].set_ylim(0.97 * heights.min(), min(1.03 * heights.max(), 2 * heights.min()))
    else:
        axes[0].set_yscale("symlog", linthresh=2)
        axes[0].set_ylim(bottom=-0.2)
    figure.supylabel("CRPS" if skill else "log-likelihood below the best", fontsize=9)
    legend_below(figure)
    return save(figure, path)
