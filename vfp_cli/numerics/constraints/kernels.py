"""The compiled inner steps of the Newton projection. All arrays are C-contiguous."""

import numpy as np

from vfp_cli.support.arrays import EPSILON, TINY, Array, Ensemble
from vfp_cli.support.compiled import kernel, summing_kernel


@summing_kernel
def round_off(jacobian: Array, ensemble: Ensemble) -> Array:
    """Return 2ε Σⱼ|Gᵢⱼ|(|xⱼ| + the members' mean |xⱼ|)."""
    members, count, size = jacobian.shape
    typical, out = np.zeros(size), np.empty((members, count))
    for e in range(members):
        for j in range(size):
            typical[j] += abs(ensemble[e, j]) / members
    for e in range(members):
        for i in range(count):
            total = 0.0
            for j in range(size):
                total += abs(jacobian[e, i, j]) * (abs(ensemble[e, j]) + typical[j])
            out[e, i] = 2 * EPSILON * total + TINY
    return out


@summing_kernel
def newton_step(jacobian: Array, directions: Array, residual: Array) -> tuple[Ensemble, bool]:
    """Return Ĝ(GĜ)⁻¹g for each member, and whether some GĜ was singular to round-off.

    GĜ is near the positive definite G·M·Gᵀ, so elimination needs no pivoting. Each pivot is judged
    against its own diagonal entry, which does not depend on the constraints' units.
    """
    members, count, size = jacobian.shape
    step, singular = np.zeros((members, size)), False
    system, diagonal = np.empty((count, count + 1)), np.empty(count)
    for e in range(members):
        for i in range(count):
            for k in range(count):
                total = 0.0
                for j in range(size):
                    total += jacobian[e, i, j] * directions[e, k, j]
                system[i, k] = total
            system[i, count], diagonal[i] = residual[e, i], system[i, i]
        for i in range(count):
            singular |= abs(system[i, i]) <= 1e-13 * abs(diagonal[i])
            inverse = 1 / system[i, i]
            for row in range(count):
                ratio = system[row, i] * inverse if row != i else 0.0
                for k in range(i + 1, count + 1):
                    system[row, k] -= ratio * system[i, k]
        for i in range(count):
            multiplier = system[i, count] / system[i, i]
            for j in range(size):
                step[e, j] += multiplier * directions[e, i, j]
    return step, singular


@kernel
def largest_ratio(residual: Array, tolerance: Array) -> Array:
    """Return maxᵢ|gᵢ|/toleranceᵢ for each member; infinite where one is NaN."""
    error = np.zeros(len(residual))
    for e in range(len(residual)):
        for i in range(residual.shape[1]):
            ratio = abs(residual[e, i]) / tolerance[e, i]
            error[e] = np.inf if np.isnan(ratio) else max(error[e], ratio)
    return error


@kernel
def keep_better(
    states: Ensemble, error: Array, moved: Ensemble, moved_error: Array, active: Array
) -> bool:
    """Put `moved` back to `states` unless an active member improved; say if any stays active."""
    going = False
    for e in range(len(states)):
        if active[e] and moved_error[e] < error[e]:
            error[e] = moved_error[e]
            active[e] = error[e] > 1
            going |= active[e]
        else:
            active[e] = False
            for j in range(states.shape[1]):
                moved[e, j] = states[e, j]
    return going
