"""Newton's method for the projection of each member x̂ onto the equalities:

    find λ such that g(x̂ − Ĝλ) = 0,

where the columns of Ĝ = M·Gᵀ are the constraints' gradients in the metric M. A step is
x ← x − Ĝ(GĜ)⁻¹g, with the Jacobian G at the latest x. Each residual is measured against its own
round-off, so no tolerance has units.
"""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from vfp_cli.numerics.constraints.jacobians import (
    Jacobians,
    each_entry,
    least_squares,
    solve_products,
    times,
    transposed_times,
)
from vfp_cli.numerics.constraints.sparsity import SparseJacobians
from vfp_cli.support.arrays import EPSILON, TINY, Array, Ensemble

CONVERGED = 8
"""Round-offs, within which a residual counts as zero."""
STALLED = 1e4
"""The round-offs within which a residual counts as zero, if no step can lower it."""
MAX_FULL_STEPS = 20
MAX_DAMPED_STEPS = 25
MAX_TURNING_STEPS = 100
"""Damped steps that take a new direction each time converge only linearly."""
MAX_HALVINGS = 12
CRAWLING = 0.8
"""A step that leaves more than this share of the residual has hardly helped."""


@dataclass(frozen=True)
class Equations:
    """The equations of a projection.

    `residual` is g of some members; `direction` turns G into Ĝᵀ.
    """

    residual: Callable[[Ensemble, Array], Array]
    jacobian: Callable[[Ensemble], Jacobians]
    direction: Callable[[Jacobians], Jacobians]


@cache
def _kernels() -> Any:
    """Import the compiled kernels late, so that bad input is refused before Numba has loaded."""
    return importlib.import_module("vfp_cli.numerics.constraints.kernels")


def round_off(jacobian: Jacobians, ensemble: Ensemble) -> Array:
    """Return how far round-off can move each constraint: 2ε|G|(|x| + the members' mean |x|)."""
    if isinstance(jacobian, SparseJacobians):
        sizes = np.abs(ensemble) + np.abs(ensemble).mean(axis=0)
        return 2 * EPSILON * times(each_entry(np.abs, jacobian), sizes) + TINY
    return _kernels().round_off(np.ascontiguousarray(jacobian), np.ascontiguousarray(ensemble))


def newton_step(jacobian: Any, directions: Any, residual: Array) -> Ensemble:
    """Return Ĝ(GĜ)⁻¹g for each member, by least squares if the constraints are redundant.

    Args:
        jacobian: G, shaped (members, constraints, state), as `directions` is Ĝᵀ.
        residual: g, shaped (members, constraints).
    """
    if isinstance(jacobian, SparseJacobians):
        return transposed_times(directions, solve_products(jacobian, directions, residual))
    step, singular = _kernels().newton_step(
        *map(np.ascontiguousarray, (jacobian, directions, residual))
    )
    if not singular:
        return step
    return transposed_times(directions, least_squares(jacobian @ directions.mT, residual))


def find_roots(
    equations: Equations, start: Ensemble, linearised_at: Ensemble | None = None
) -> tuple[Ensemble, Array]:
    """Move each member onto g = 0; return the states and which of them converged.

    Plain Newton runs along the direction taken at `linearised_at`, by default `start`. Members
    that it loses go on with damped steps, then with a new direction at every step, and at last
    start again in that way.
    """
    start, members = np.ascontiguousarray(start), np.arange(len(start))
    jacobian = equations.jacobian(start)
    tolerance = round_off(jacobian, start)
    residual = equations.residual(start, members)
    if (np.abs(residual) <= tolerance).all():
        return start, np.ones(len(start), bool)
    directions = equations.direction(
        jacobian if linearised_at is None else equations.jacobian(linearised_at)
    )
    states, converged = _plain(equations, start, residual, jacobian, directions, tolerance)
    for origins, turning in ((states, False), (states, True), (start, True)):
        if np.count_nonzero(converged) == len(start):
            break
        lost = members[~converged]
        fixed = None if turning else directions[lost]
        states[lost], converged[lost] = _damped(
            equations, origins[lost], lost, fixed, tolerance[lost]
        )
    return states, converged


def _plain(
    equations: Equations,
    states: Ensemble,
    residual: Array,
    jacobian: Jacobians,
    directions: Jacobians,
    tolerance: Array,
) -> tuple[Ensemble, Array]:
    """Take full Newton steps. A member stops when its residual is round-off or no longer falls."""
    kernels, members = _kernels(), np.arange(len(states))
    error = kernels.largest_ratio(residual, tolerance)
    active = error > 1
    for _ in range(MAX_FULL_STEPS):
        moved = states - newton_step(jacobian, directions, residual)
        residual = equations.residual(moved, members)
        moved_error = kernels.largest_ratio(residual, tolerance)
        going, states = kernels.keep_better(states, error, moved, moved_error, active), moved
        if not going:
            break
        jacobian = equations.jacobian(states)
    return states, error <= CONVERGED


def _damped(
    equations: Equations,
    states: Ensemble,
    members: Array,
    directions: Jacobians | None,
    tolerance: Array,
) -> tuple[Ensemble, Array]:
    """Take Newton steps, each halved until the residual falls.

    Args:
        members: Which members `states` belong to.
        directions: Ĝᵀ. If it is None, each step goes along the gradients where it starts.
    """
    residual = equations.residual(states, members)
    error = np.linalg.norm(residual / tolerance, axis=1)
    active = (np.abs(residual) > tolerance).any(axis=1)
    for _ in range(MAX_TURNING_STEPS if directions is None else MAX_DAMPED_STEPS):
        if not active.any():
            break
        jacobian = equations.jacobian(states)
        along = equations.direction(jacobian) if directions is None else directions
        step = newton_step(jacobian, along, residual)
        searching, before = active.copy(), error
        for _ in range(MAX_HALVINGS):
            moved = states - step
            moved_residual = equations.residual(moved, members)
            moved_error = np.linalg.norm(moved_residual / tolerance, axis=1)
            better = searching & (moved_error < error)
            states = np.where(better[:, None], moved, states)
            residual = np.where(better[:, None], moved_residual, residual)
            error = np.where(better, moved_error, error)
            searching &= ~better
            if not searching.any():
                break
            step = step / 2
        active &= ~searching & (np.abs(residual) > tolerance).any(axis=1)
        if directions is not None:  # a line that misses the manifold shows by crawling
            active &= error < CRAWLING * before
    # A start far from the manifold makes `tolerance` loose, so judge at the end point too.
    at_end = round_off(equations.jacobian(states), states)
    return states, np.asarray(~active & (np.abs(residual) <= STALLED * at_end).all(axis=1))
