"""Minimise a rough function over the unit cube, and find how far it stays near its minimum."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, stats

from vfp_cli.support.arrays import Array

Loss = Callable[[Any], float]
Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
"""Like `map`, and in parallel."""

DROP = 1.92
"""Of the log-likelihood, at the ends of a 95% interval: half of χ²'s quantile."""
SIMPLEX = 0.15
SECANT_STEPS = 6


@dataclass(frozen=True)
class Effort:
    """A simplex stops at this `width`, or after `trials` for each key."""

    width: float
    trials: int


LIKELIHOOD, SKILL = Effort(2e-3, 60), Effort(0.02, 12)
"""A twin experiment's CRPS is too rough to reward a fine search."""


def survey(size: int) -> Array:
    """Points that cover the cube evenly: the middle first, and then the rest of Sobol's."""
    count = 2 ** math.ceil(math.log2(8 * size))
    return stats.qmc.Sobol(size, scramble=False).random(count)[1:]


def minimise(loss: Loss, size: int, starts: int, effort: Effort, each: Map) -> None:
    """Nelder and Mead's simplex, from each of the best few points of the survey.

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
    """Mirrored at the cube's faces. Clipping would let a simplex go flat on one."""
    return 1 - np.abs(1 - np.abs(point) % 2)


def intervals(loss: Loss, best: Array, each: Map, luck: float = 0.0) -> Array:
    """For each key, where the profile of the log-likelihood has fallen by `DROP`: (keys, 2).

    To find a profile, the other keys would be fitted again at each value. Here they move along
    the straight line that is best under a quadratic fit, which is exact for a Gaussian likelihood.
    The fall is counted from `luck` below the peak.
    """
    size, lowest = len(best), loss(best) + luck

    def reach(directions: Array, guesses: Array) -> Array:
        pairs = [
            (sign * one, guess)
            for one, guess in zip(directions, guesses, strict=True)
            for sign in (-1, 1)
        ]
        return np.reshape(
            list(each(lambda pair: _reach(loss, best, lowest, *pair), pairs)), (size, 2)
        )

    alone = reach(np.eye(size), np.full(size, 0.05))
    scale = alone.max(axis=1) / 2

    def rise(steps: Array) -> float:
        return sum(loss((best + sign * steps * scale).clip(0, 1)) - lowest for sign in (-1, 1))

    def curvature(pair: tuple[int, int]) -> float:
        one, other = np.eye(size)[list(pair)]
        return (rise(one + other) - rise(one - other)) / 4

    pairs, hessian = (
        list(itertools.combinations(range(size), 2)),
        np.diag(list(each(rise, np.eye(size)))),
    )
    for pair, value in zip(pairs, each(curvature, pairs), strict=True):
        hessian[pair] = hessian[pair[::-1]] = value
    # A key that is not bounded on both sides has no curvature to speak of, and stays put.
    inside = (best - alone[:, 0] > 1e-9) & (best + alone[:, 1] < 1 - 1e-9)
    usable = np.isfinite(hessian) & np.outer(inside, inside)
    hessian = np.where(usable, hessian, np.eye(size))
    values, vectors = np.linalg.eigh(hessian)
    covariance = (vectors / np.maximum(values, 0.01)) @ vectors.T * np.outer(scale, scale)
    together = reach(
        covariance / covariance.diagonal()[:, None], 2 * np.sqrt(covariance.diagonal())
    )
    return (best[:, None] + np.maximum(alone, together) * [-1, 1]).clip(0, 1)


def _reach(loss: Loss, best: Array, lowest: float, direction: Array, guess: float) -> float:
    """How far along `direction` the loss has risen by `DROP`. Its root is nearly linear there."""
    near, near_root, far, far_root = 0.0, 0.0, math.inf, math.inf
    distance, goal = min(guess, 1.0), math.sqrt(DROP)
    for _ in range(SECANT_STEPS):
        root = math.sqrt(max(loss((best + distance * direction).clip(0, 1)) - lowest, 0))
        if abs(root - goal) < 0.05:
            return distance * goal / root
        if root > goal:
            far, far_root = distance, root
        elif distance >= 1:
            return 1.0
        else:
            near, near_root = distance, root
        if far == math.inf:
            distance = min(distance * min(goal / max(root, 1e-9), 5), 1.0)
        else:
            distance = near + (far - near) * min(
                max((goal - near_root) / (far_root - near_root), 0.1), 0.9
            )
    return distance
