"""What a fit of a likelihood comes to: the best values, their intervals, and the doubts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vfp_cli.support.arrays import Array
from vfp_cli.tasks.fitting.surface import Evaluate, Profiles, Surface

EDGE = 0.02
"""A best value within this share of its range from an end lies at the edge."""
LOUD = 1.0
"""The deviation of the log-likelihood from which a fit warns."""
RIVALS, REPEATS = 3, 4


@dataclass(frozen=True)
class Axis:
    """A key, and its value at each position from 0 to 1. `limits` are those of its range."""

    key: str
    value: Callable[[float], float]
    limits: tuple[float, float]
    log: bool


@dataclass(frozen=True)
class TrialHistory:
    """The values and the loss of each trial that ended, for the figure."""

    axes: Sequence[Axis]
    values: Array
    losses: Array


def best_supported(peak: Array, rivals: Array, noise: float, evaluate_afresh: Evaluate) -> Array:
    """Return the fitted `peak`, unless one of the best trials is clearly higher on fresh seeds."""
    points = np.vstack([peak, rivals[:RIVALS]])
    heights = np.mean(evaluate_afresh([points] * (REPEATS if noise > 0.01 else 1)), axis=0)
    heights[0] += 2 * noise * np.sqrt(2 / REPEATS)
    return points[heights.argmax()]


def described(
    axes: Sequence[Axis], best: Array, found: Profiles, surface: Surface
) -> dict[str, Any]:
    """Return the entries of `fit.json` on the intervals, with the warnings about them."""
    intervals, open_ends, warnings = {}, {}, []
    for axis, at, ends, settled in zip(axes, best, found.ends, found.settled, strict=True):
        ends = np.array([min(ends[0], at), max(ends[1], at)])
        reached = np.abs(ends - [0, 1]) < 1e-6
        values = [axis.value(end) for end in ends.tolist()]
        finite = reached & np.isfinite(axis.limits)
        intervals[axis.key] = np.where(finite, axis.limits, values).tolist()
        open_ends[axis.key] = reached.tolist()
        sides = " and ".join(np.array(["lower", "upper"])[reached])
        if edge := at_edge(axis, at):
            warnings.append(edge)
        if sides:
            warnings.append(
                f"the interval of {axis.key} meets the {sides} end of its range, so the "
                "observations set no limit there."
            )
        if not settled.all():
            warnings.append(
                f"the search for the interval of {axis.key} did not settle, so it may be wider."
            )
    if surface.noise > LOUD:
        warnings.append(
            f"the log-likelihood varies by {surface.noise:.2g} from seed to seed, so the best "
            "values and their intervals are rough. Use more members."
        )
    return {
        "peak": found.peak.height,
        "interval_drop": found.drop,
        "intervals": intervals,
        "open_ends": open_ends,
        "noise": surface.noise,
        "warnings": warnings,
    }


def at_edge(axis: Axis, position: float) -> str:
    if EDGE < position < 1 - EDGE:
        return ""
    return (
        f"the best {axis.key}, {axis.value(position):.4g}, lies at the edge of its range "
        f"({axis.limits[0]:g}, {axis.limits[1]:g}). Widen the range, if it can be."
    )
