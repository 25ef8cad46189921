"""The projection onto the constraints. A member is a (1, 2, ny, nx) stack of u and v."""

import numpy as np

from vfp_cli.models.navier_stokes.stencils import divergence, gradient
from vfp_cli.models.navier_stokes.wide import Wide, solve_wide
from vfp_cli.support.arrays import EPSILON, Array, Ensemble
from vfp_cli.support.compiled import kernel


@kernel
def _square(fields: Array) -> float:
    return np.dot(fields.ravel(), fields.ravel())


@kernel
def without_divergence(member: Array, hx: float, hy: float, plan: Wide) -> Array:
    """Remove a member's divergence, unless that is round-off already."""
    source = divergence(member, hx, hy, False)
    if _square(source) <= 1e-30 / (hx * hy) * _square(member):
        return member
    out = gradient(solve_wide(source, plan), hx, hy, False)
    new, old = out.ravel(), member.ravel()
    for i in range(len(new)):
        new[i] += old[i]
    return out


@kernel
def conserve(members: Array, targets: Array, hx: float, hy: float, plan: Wide) -> Ensemble:
    """Project a stack of members; NaN where one did not converge."""
    out = np.empty((len(members), members[0].size))
    for e in range(len(members)):
        if not _conserve(members[e : e + 1], targets[e], hx, hy, plan, out[e]):
            out[e] = np.nan
    return out


@kernel
def _conserve(member: Array, targets: Array, hx: float, hy: float, plan: Wide, out: Array) -> bool:
    """Remove the divergence, then move along the gradients of energy and enstrophy to `targets`.

    The gradients are x and Ax, with A the curl of the curl. At a·x + b·Ax, both invariants are
    quadratics in a and b whose coefficients are the moments xᵀAᵏx. So Newton's method runs on two
    numbers, and never reads the fields. Returns whether it converged.
    """
    flow = without_divergence(member, hx, hy, plan)
    curl = divergence(flow, hx, hy, True)
    rough = gradient(curl, hx, hy, True)
    m0, m1, m2 = _square(flow), _square(curl), _square(rough)
    m3 = _square(divergence(rough, hx, hy, True))
    energy, enstrophy = 2 * targets[0] / (hx * hy), 2 * targets[1] / (hx * hy)
    a, b, last = 1.0, 0.0, np.inf
    for _ in range(20):
        p, q, r = a * m0 + b * m1, a * m1 + b * m2, a * m2 + b * m3
        first, second = a * p + b * q - energy, a * q + b * r - enstrophy
        error = abs(first / energy) + abs(second / enstrophy)
        if error <= 2 * EPSILON or not error < last:
            break
        determinant, last = 2 * (p * r - q * q), error
        a -= (r * first - q * second) / determinant
        b -= (p * second - q * first) / determinant
    x, laplacian = flow.ravel(), rough.ravel()
    for i in range(len(out)):
        out[i] = a * x[i] + b * laplacian[i]
    return error <= 16 * EPSILON
