"""The nearest point under linear equalities, linear inequalities and bounds."""

from dataclasses import dataclass

import numpy as np

from vfp_cli.numerics.constraints.jacobians import (
    Jacobians,
    dense_member,
    each_entry,
    scaled,
    solve_products,
    times,
    transposed_times,
)
from vfp_cli.numerics.constraints.newton import round_off
from vfp_cli.support.arrays import TINY, Array, Ensemble

MAX_ITERATIONS = 30
DENSE_LIMIT = 3000
"""The most variables for which the dense fall-back is tried."""


@dataclass(frozen=True)
class Polyhedra:
    """Each member's polyhedron: values + rows·(x − point) is 0 in the `equalities`, else ≤ 0."""

    point: Ensemble
    values: Array
    rows: Jacobians
    equalities: int
    lower: Array
    upper: Array

    def at(self, states: Ensemble) -> Array:
        return self.values + times(self.rows, states - self.point)


def nearest_points(origin: Ensemble, weights: Array, sets: Polyhedra) -> tuple[Ensemble, Array]:
    """Minimise Σ(x − origin)²/weights over each set; return the points and which were found."""
    states, found = _primal_dual(origin, weights, sets)
    if origin.shape[1] <= DENSE_LIMIT and not found.all():
        # A few round-offs of room keep redundant equalities from contradicting each other.
        values, room = sets.at(origin), _tolerance(origin, sets)
        for member in np.flatnonzero(~found).tolist():
            problem = origin[member], values[member], room[member], dense_member(sets.rows, member)
            states[member], found[member] = _least_distance(*problem, weights, sets)
    return states, found


def _tolerance(origin: Ensemble, sets: Polyhedra) -> Array:
    return 4 * round_off(sets.rows, np.abs(origin) + np.abs(sets.point))


def _primal_dual(origin: Ensemble, weights: Array, sets: Polyhedra) -> tuple[Ensemble, Array]:
    """Apply Newton's method to the multipliers λ of x = clip(origin − W·rowsᵀλ), for all members.

    Each iteration picks the active bounds and rows afresh, so nothing sticks to a bound. It can
    cycle on degenerate sets; a member counts as found only if the optimality conditions hold.
    """
    rows, count = sets.rows, sets.rows.shape[1]
    equality = np.arange(count) < sets.equalities
    tolerance = _tolerance(origin, sets)
    multipliers = np.zeros(sets.values.shape)
    unclipped, squares = origin, each_entry(np.square, rows)
    lengths = times(squares, np.broadcast_to(weights, origin.shape))
    for _ in range(MAX_ITERATIONS):
        states = np.clip(unclipped, sets.lower, sets.upper)
        residual = sets.at(states)
        binding = equality | (multipliers > 0)
        holds = np.where(binding, np.abs(residual), residual) <= tolerance
        found: Array = np.asarray(holds.all(axis=1))
        if found.all():
            break
        active = binding | ~holds
        free = weights * (states == unclipped)
        # With every variable of a row on a bound, step as if all were free, to release some.
        stuck = (times(squares, free) == 0) | ~active
        added = stuck * (lengths + ~active + TINY)
        chosen = rows if active.all() else scaled(rows, 1.0, active)
        moved = multipliers + solve_products(scaled(chosen, free), chosen, residual * active, added)
        moved = np.where(equality, moved, np.maximum(moved, 0))
        multipliers = np.where(found[:, None], multipliers, moved)
        unclipped = origin - weights * transposed_times(rows, multipliers)
    return states, found


def _least_distance(
    start: Array, values: Array, room: Array, rows: Array, weights: Array, sets: Polyhedra
) -> tuple[Array, bool]:
    """Solve min‖z‖ with Az ≥ b by Lawson and Hanson's reduction to non-negative least squares.

    It ends in finitely many steps on any set, degenerate or empty.
    """
    from scipy.optimize import nnls

    equalities, identity = slice(sets.equalities), np.eye(len(start))
    matrix = np.vstack([-rows, rows[equalities], identity, -identity]) * np.sqrt(weights)
    right = np.concatenate(
        [values - room, (-values - room)[equalities], sets.lower - start, start - sets.upper]
    )
    norms = np.linalg.norm(matrix, axis=1)
    used = (norms > 0) & (right > -np.inf)
    matrix, right = matrix[used] / norms[used, None], right[used] / norms[used]
    if not (np.isfinite(matrix).all() and np.isfinite(right).all()):
        return start, False
    unit = right.max(initial=0.0)
    if unit == 0:
        return np.clip(start, sets.lower, sets.upper), True
    stacked = np.vstack([matrix.T, right / unit])
    target = np.append(np.zeros(len(start)), 1.0)
    try:
        miss = stacked @ nnls(stacked, target, maxiter=50 * len(right))[0] - target
    except RuntimeError:
        return start, False
    if miss[-1] > -1e-13:
        return start, False
    moved = start - np.sqrt(weights) * unit * miss[:-1] / miss[-1]
    return np.clip(moved, sets.lower, sets.upper), True
