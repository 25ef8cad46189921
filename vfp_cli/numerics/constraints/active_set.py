"""Projection onto equalities, inequalities and bounds together."""

from collections.abc import Callable

import numpy as np

from vfp_cli.numerics.constraints.newton import CONVERGED, STALLED, round_off
from vfp_cli.numerics.constraints.quadratic import Polyhedra, nearest_points
from vfp_cli.support.arrays import TINY, Array, Ensemble

MAX_ITERATIONS = 100
MAX_POLISHING_STEPS = 20


def nearest_feasible(
    linearise: Callable[[Ensemble], Polyhedra], origin: Ensemble, weights: Array
) -> tuple[Ensemble, Array]:
    """Minimise Σ(x − origin)²/weights over the feasible set; say which members reached it.

    Sequential quadratic programming: project `origin` onto the linearised set, linearise there,
    and repeat. A few steps from the last iterate then bring the residual down to round-off.
    """
    sets = linearise(origin)
    if (_error(sets) <= 1).all():
        return origin, np.ones(len(origin), bool)
    inverse = 1 / np.where(weights > 0, weights, np.inf)
    damping, last = np.ones(len(origin)), None
    for _ in range(MAX_ITERATIONS):
        nearest, found = nearest_points(origin, weights, sets)
        # An empty linearised set says little about the true one: try again inside the bounds.
        nearest = np.where(found[:, None], nearest, np.clip(sets.point, sets.lower, sets.upper))
        step = nearest - sets.point
        length = np.square(step) @ inverse
        if last is not None:
            # Far from a curved set the iterates overshoot; Barzilai and Borwein's rule damps them.
            change = last - step
            ratio = (last * change) @ inverse / (np.square(change) @ inverse + TINY)
            damping = np.where(ratio > 0, np.clip(damping * ratio, 1e-4, 1), damping)
        last = step
        moved = np.where(damping[:, None] < 1, sets.point + damping[:, None] * step, nearest)
        sets = linearise(moved)
        if (length <= 1e-16 * (np.square(moved - origin) @ inverse)).all():
            break
    for _ in range(MAX_POLISHING_STEPS):
        rough = _error(sets) > 1
        if not rough.any():
            break
        nearest, found = nearest_points(sets.point, weights, sets)
        if not (moving := rough & found & (nearest != sets.point).any(axis=1)).any():
            break
        sets = linearise(np.where(moving[:, None], nearest, sets.point))
    return sets.point, _error(sets) <= STALLED


def _error(sets: Polyhedra) -> Array:
    """Return each member's largest violation, in round-offs. Bounds allow none."""
    violated = np.maximum(sets.values, 0)
    violated[:, : sets.equalities] = np.abs(sets.values[:, : sets.equalities])
    error = (violated / (CONVERGED * round_off(sets.rows, sets.point))).max(axis=1, initial=0.0)
    inside = ((sets.point >= sets.lower) & (sets.point <= sets.upper)).all(axis=1)
    return np.where(inside, error, np.inf)
