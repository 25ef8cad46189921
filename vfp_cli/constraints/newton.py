"""Batched Newton solves of g(x̂ − Ĝλ) = 0."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from vfp_cli.support.arrays import Array, Ensemble, Function

STALLED = 1e4
"""A residual that no step can lower counts as round-off up to this many tolerances."""


@dataclass(frozen=True)
class Equations:
    """`residual(states, members)` is g of the given members; `direction` turns G into Ĝᵀ."""

    residual: Callable[[Ensemble, Array], Array]
    jacobian: Function
    direction: Function


@cache
def _kernels() -> Any:
    """Loaded late: Numba is slow to import, and bad input should be refused before that."""
    return importlib.import_module("vfp_cli.constraints.kernels")


def round_off(jacobian: Array, ensemble: Ensemble) -> Array:
    """How far rounding the state can move each constraint, in any units."""
    return _kernels().round_off(np.ascontiguousarray(jacobian), np.ascontiguousarray(ensemble))


def least_squares(matrices: Array, right: Array) -> Array:
    """Solve small systems that may be singular, after scaling their diagonals to one."""
    diagonal = np.abs(np.einsum("eii->ei", matrices))
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    scaled = np.nan_to_num(matrices * scale[:, :, None] * scale[:, None, :], posinf=0, neginf=0)
    return scale * (np.linalg.pinv(scaled, rcond=1e-13) @ (scale * right)[..., None])[..., 0]


def solve(matrices: Array, right: Array) -> Array:
    """Solve small systems by elimination, or by least squares if one is singular."""
    try:
        return np.linalg.solve(matrices, right[..., None])[..., 0]
    except np.linalg.LinAlgError:
        return least_squares(matrices, right)


def newton_step(jacobian: Array, directions: Array, residual: Array) -> Ensemble:
    """Ĝ(GĜ)⁻¹g for each member, by least squares if the constraints are redundant."""
    step, singular = _kernels().newton_step(
        *map(np.ascontiguousarray, (jacobian, directions, residual))
    )
    if not singular:
        return step
    multipliers = least_squares(jacobian @ directions.transpose(0, 2, 1), residual)
    return (multipliers[:, None, :] @ directions)[:, 0]


def find_roots(
    equations: Equations, start: Ensemble, linearised_at: Ensemble | None = None
) -> tuple[Ensemble, Array]:
    """Move each member onto g = 0; return the states and which of them converged.

    Plain Newton runs along the direction taken at `linearised_at`, by default `start`. Members
    that it loses start again with damped steps, and then with a new direction at every step.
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
    for relinearise in (False, True):
        if np.count_nonzero(converged) == len(start):
            break
        lost = members[~converged]
        fixed = None if relinearise else directions[lost]
        states[lost], converged[lost] = _damped(
            equations, start[lost], lost, fixed, tolerance[lost]
        )
    return states, converged


def _plain(
    equations: Equations,
    states: Ensemble,
    residual: Array,
    jacobian: Array,
    directions: Array,
    tolerance: Array,
) -> tuple[Ensemble, Array]:
    """Full steps. A member stops when its residual is round-off or no longer falls."""
    kernels, members = _kernels(), np.arange(len(states))
    error = kernels.largest_ratio(residual, tolerance)
    active = error > 1
    for _ in range(20):
        moved = states - newton_step(jacobian, directions, residual)
        residual = equations.residual(moved, members)
        moved_error = kernels.largest_ratio(residual, tolerance)
        going, states = kernels.keep_better(states, error, moved, moved_error, active), moved
        if not going:
            break
        jacobian = equations.jacobian(states)
    return states, error <= 8


def _damped(
    equations: Equations,
    states: Ensemble,
    members: Array,
    directions: Array | None,
    tolerance: Array,
) -> tuple[Ensemble, Array]:
    """Steps are halved until the residual falls. No `directions`: re-linearise."""
    residual = equations.residual(states, members)
    error = np.linalg.norm(residual / tolerance, axis=1)
    active = error > 1
    for _ in range(25 if directions is not None else 100):
        if not active.any():
            break
        jacobian = equations.jacobian(states)
        along = equations.direction(jacobian) if directions is None else directions
        step = newton_step(jacobian, along, residual)
        searching = active.copy()
        for _ in range(12):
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
        active &= ~searching & (error > 1)
    # A start far from the manifold makes `tolerance` loose, so judge at the end point too.
    at_end = round_off(equations.jacobian(states), states)
    return states, ~active & (np.abs(residual) <= STALLED * at_end).all(axis=1)
