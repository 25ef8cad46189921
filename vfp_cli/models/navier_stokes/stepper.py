"""The barotropic vorticity equation: ω′ = −J(ψ, ω) + Δω/Re + (ψₓ + F)/Ro, with −Δψ = ω.

Fields here carry their walls: they are (ny + 2, nx + 2), and zero on the rim.
"""

from typing import NamedTuple

import numpy as np

from vfp_cli.models.navier_stokes.poisson import Poisson, solve_poisson
from vfp_cli.support.arrays import Array
from vfp_cli.support.compiled import kernel


class Physics(NamedTuple):
    hx: float
    hy: float
    viscosity: float
    rotation: float
    forcing: Array
    """F/Ro on each row."""


@kernel
def euler_stage(
    base: Array, keep: float, vorticity: Array, stream: Array, h: float, on: Physics, out: Array
) -> None:
    """Set out ← keep·base + (1 − keep)(ω + h·ω′), with Arakawa's Jacobian in ω′."""
    advect, beta = 1 / (12 * on.hx * on.hy), on.rotation / (2 * on.hx)
    along, across = on.viscosity / on.hx**2, on.viscosity / on.hy**2
    for j in range(1, len(out) - 1):
        ps, p, pn = stream[j - 1], stream[j], stream[j + 1]
        ws, w, wn = vorticity[j - 1], vorticity[j], vorticity[j + 1]
        old, new, wind = base[j], out[j], on.forcing[j]
        for west in range(len(new) - 2):
            i, east = west + 1, west + 2
            # 12·hx·hy·(ψₓωᵧ − ψᵧωₓ), which is −J in the paper's sign
            jacobian = (
                w[east] * (ps[i] + ps[east] - pn[i] - pn[east])
                + w[west] * (pn[west] + pn[i] - ps[west] - ps[i])
                + wn[i] * (p[east] + pn[east] - p[west] - pn[west])
                + ws[i] * (p[west] + ps[west] - p[east] - ps[east])
                + wn[east] * (p[east] - pn[i])
                + ws[west] * (p[west] - ps[i])
                + wn[west] * (pn[i] - p[west])
                + ws[east] * (ps[i] - p[east])
            )
            rate = (
                advect * jacobian
                + along * (w[east] + w[west] - 2 * w[i])
                + across * (wn[i] + ws[i] - 2 * w[i])
                + beta * (p[east] - p[west])
                + wind
            )
            new[i] = keep * old[i] + (1 - keep) * (w[i] + h * rate)


@kernel
def advance(stream: Array, steps: int, h: float, on: Physics, plan: Poisson) -> None:
    """Step one member's ψ in place, by the third-order strong-stability-preserving Runge-Kutta."""
    stages = np.zeros((4, stream.shape[0], stream.shape[1]))
    work = np.empty((4, plan.pivots.shape[1], plan.pivots.shape[2]))
    start, first, second, end = stages[0], stages[1], stages[2], stages[3]
    for j in range(1, len(stream) - 1):
        south, row, north = stream[j - 1], stream[j], stream[j + 1]
        for west in range(len(row) - 2):
            twice = 2 * row[west + 1]
            start[j, west + 1] = (twice - row[west] - row[west + 2]) / on.hx**2 + (
                twice - south[west + 1] - north[west + 1]
            ) / on.hy**2
    for _ in range(steps):
        for now, keep, out in ((start, 0.0, first), (first, 0.75, second), (second, 1 / 3, end)):
            euler_stage(start, keep, now, stream, h, on, out)
            solve_poisson(out, plan, work, stream)
        start, end = end, start
