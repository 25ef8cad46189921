"""The barotropic vorticity equation: ω′ = −J(ψ, ω) + Δω/Re + (ψₓ + F)/Ro, with −Δψ = ω.

Fields here carry their walls: they are (ny + 2, nx + 2), and zero on the rim.
"""

from typing import NamedTuple

import numpy as np

from vfp_cli.arrays import Array
from vfp_cli.compiled import kernel
from vfp_cli.models.navier_stokes.basin import Basin, sine_modes


class Poisson(NamedTuple):
    """A direct solve: sine transform along x, then one tridiagonal system along y for each mode.

    Sines are even or odd about the middle of a row, so the transform of the folded row is two
    half-size matrix products. Arrays have that parity as their first axis.
    """

    forward: Array
    backward: Array
    pivots: Array
    """Reciprocals, (parity, row, mode)."""


class Physics(NamedTuple):
    hx: float
    hy: float
    viscosity: float
    rotation: float
    forcing: Array
    """F/Ro on each row."""


def plan_poisson(basin: Basin) -> Poisson:
    ny, nx = basin.shape
    half = (nx + 1) // 2
    values, sines = sine_modes(nx, basin.hx)
    backward, diagonal = np.zeros((2, half, half)), np.full((2, half), 2.0)
    for parity in range(2):
        modes = sines[parity::2, :half]
        backward[parity, : len(modes)] = modes
        diagonal[parity, : len(modes)] += basin.hy**2 * values[parity::2]
    forward = basin.hy**2 * backward.transpose(0, 2, 1).copy()
    if nx % 2:
        forward[:, -1] /= 2  # folding counts the middle point twice
    pivots = np.empty((2, ny, half))
    for row in range(ny):
        pivots[:, row] = 1 / (diagonal - (pivots[:, row - 1] if row else 0))
    return Poisson(np.ascontiguousarray(forward), backward, pivots)


@kernel
def solve_poisson(vorticity: Array, plan: Poisson, work: Array, stream: Array) -> None:
    """stream ← −Δ⁻¹vorticity; `work` is (4, ny, half)."""
    _, ny, half = plan.pivots.shape
    last = np.uint64(vorticity.shape[1] - 2)  # unsigned indices let the loops vectorise
    for j in range(ny):
        row, even, odd = vorticity[j + 1], work[0, j], work[1, j]
        for i in range(half):
            left, right = row[i + 1], row[last - np.uint64(i)]
            even[i], odd[i] = left + right, left - right
    for parity in range(2):
        modes, pivots = work[2 + parity], plan.pivots[parity]
        np.dot(work[parity], plan.forward[parity], modes)
        for j in range(1, ny):
            row, before, pivot = modes[j], modes[j - 1], pivots[j - 1]
            for i in range(half):
                row[i] += pivot[i] * before[i]
        for i in range(half):
            modes[ny - 1, i] *= pivots[ny - 1, i]
        for j in range(ny - 2, -1, -1):
            row, after, pivot = modes[j], modes[j + 1], pivots[j]
            for i in range(half):
                row[i] = pivot[i] * (row[i] + after[i])
        np.dot(modes, plan.backward[parity], work[parity])
    for j in range(ny):
        row, even, odd = stream[j + 1], work[0, j], work[1, j]
        for i in range(half):
            row[i + 1] = even[i] + odd[i]
        for i in range(half):
            row[last - np.uint64(i)] = even[i] - odd[i]


@kernel
def euler_stage(
    base: Array, keep: float, vorticity: Array, stream: Array, h: float, on: Physics, out: Array
) -> None:
    """out ← keep·base + (1 − keep)(ω + h·ω′), with Arakawa's Jacobian in ω′."""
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
