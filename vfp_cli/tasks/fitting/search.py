"""Find the valley of a rough function over the unit cube."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, stats

from vfp_cli.support.arrays import Array

Loss = Callable[[Any], float]
Map = Callable[[Callable[[Any], Any], Any], Iterable[Any]]
"""Like `map`, and in parallel."""

SIMPLEX = 0.15


@dataclass(frozen=True)
class Effort:
    """A simplex stops at this `width`, or after `trials` for each key."""

    width: float
    trials: int


LIKELIHOOD, SKILL = Effort(0.02, 25), Effort(0.02, 12)
"""A likelihood's peak is refined later, and a twin experiment's CRPS is too rough for that."""


def survey(size: int) -> Array:
    """Return points that cover the cube evenly: the middle first, and then the rest of Sobol's."""
    count = 2 ** math.ceil(math.log2(8 * size))
    return stats.qmc.Sobol(size, scramble=False).random(count)[1:]


def minimise(loss: Loss, size: int, starts: int, effort: Effort, each: Map) -> None:
    """Run Nelder and Mead's simplex, from each of the best few points of the survey.

    It needs no gradient, and takes a failed trial for a bad one. `loss` keeps the results.
    """
    points = survey(size)
    losses = np.array(list(each(loss, points)))

    def descend(start: Array) -> None:
        steps = np.diag(np.where(start < 0.5, SIMPLEX, -SIMPLEX))
        options = {
            "initial_simplex": np.vstack([start, start + steps]),
            "xatol": effort.width,
            "fatol": np.inf,
            "maxfev": effort.trials * size,
            "adaptive": size > 2,
        }
        with np.errstate(invalid="ignore"):
            optimize.minimize(
                lambda x: loss(_folded(x)), start, method="Nelder-Mead", options=options
            )

    best = np.argsort(losses, kind="stable")[: min(starts, np.isfinite(losses).sum())]
    list(each(descend, points[best]))


def _folded(point: Array) -> Array:
    """Mirror a point at the cube's faces. Clipping would let a simplex go flat on one."""
    return 1 - np.abs(1 - np.abs(point) % 2)
