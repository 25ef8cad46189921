"""A direct solve of −Δψ = ω with walls, by marching and a sine transform of a few rows.

Two neighbouring rows of ψ fix the next, through the equation itself. So the rows are cut into
blocks, each of which follows from the two seed rows at its middle. Marching from zero seeds leaves
a residual on the blocks' edge rows alone. In sine modes along x, those rows form one tridiagonal
system for each mode, which gives the true seeds; a second march gives the rest. Marching amplifies
round-off, and that limits a block's height.

Fields carry their walls: they are (ny + 2, nx + 2), and zero on the rim.
"""

from typing import NamedTuple

import numpy as np

from vfp_cli.support.arrays import Array
from vfp_cli.support.compiled import kernel

GROWTH = 2000
"""The most that a march may amplify round-off."""


class Poisson(NamedTuple):
    """The tables of the Poisson solver.

    Sines are even or odd about the middle of a row, so a folded row takes two half-size matrix
    products. The arrays over modes are (parity, edge row, mode).
    """

    blocks: Array
    """Each block's bottom row, lower seed row and top row."""
    square: float
    """hy²."""
    aspect: float
    """hy²/hx²."""
    forward: Array
    backward: Array
    coupling: Array
    """Minus the entry between an edge row and the one before."""
    pivots: Array
    """Reciprocals."""
    seeding: Array
    """A seed row in terms of its block's bottom row, and of its top row."""


def sine_modes(size: int, spacing: float) -> tuple[Array, Array]:
    """Return the eigenvalues of the 1-D −Δ with walls, and its orthogonal eigenvectors."""
    angles = np.pi * np.arange(1, size + 1) / (size + 1)
    vectors = np.sqrt(2 / (size + 1)) * np.sin(np.outer(np.arange(1, size + 1), angles))
    return np.square(2 / spacing * np.sin(angles / 2)), vectors


def plan_poisson(shape: tuple[int, int], hx: float, hy: float) -> Poisson:
    ny, nx = shape
    half = (nx + 1) // 2
    values, sines = sine_modes(nx, hx)
    backward, centre = np.zeros((2, half, half)), np.full((2, half), 3.0)
    for parity in range(2):
        modes = sines[parity::2, :half]
        backward[parity, : len(modes)] = modes
        centre[parity, : len(modes)] = 2 + hy**2 * values[parity::2]
    forward = np.ascontiguousarray(backward.transpose(0, 2, 1))
    if nx % 2:
        forward[:, -1] /= 2  # folding counts the middle point twice

    rate = np.arccosh(centre / 2)
    height = 2 + 2 * int(np.log(GROWTH) / rate.max())
    blocks = np.array_split(np.arange(1, ny + 1), min(-(-ny // height), ny // 2))
    diagonal, coupling, seeding = [], [], []
    for rows in blocks:
        # A homogeneous solution that is 0 on the bottom row and 1 on the top row.
        rising = [np.sinh(rate * j) / np.sinh(rate * (len(rows) - 1)) for j in range(len(rows))]
        diagonal += [centre - rising[-2]] * 2
        coupling += [np.ones_like(rate), rising[1]]
        seeding += [(rising[-1 - j], rising[j]) for j in (len(rows) // 2 - 1, len(rows) // 2)]
    pivots = [1 / diagonal[0]]
    for entry, link in zip(diagonal[1:], coupling[1:], strict=True):
        pivots.append(1 / (entry - link**2 * pivots[-1]))
    return Poisson(
        np.array([(rows[0], rows[len(rows) // 2 - 1], rows[-1]) for rows in blocks]),
        hy**2,
        (hy / hx) ** 2,
        forward,
        backward,
        np.stack(coupling, axis=1),
        np.stack(pivots, axis=1),
        np.ascontiguousarray(np.transpose(seeding, (1, 2, 0, 3))),
    )


@kernel
def solve_fields(fields: Array, times: int, plan: Poisson) -> Array:
    """Apply −Δ⁻¹, `times` over, to each in a stack of fields without walls."""
    count, ny, nx = fields.shape
    out, work = np.empty(fields.shape), np.empty((4, plan.pivots.shape[1], plan.pivots.shape[2]))
    known, unknown = np.zeros((ny + 2, nx + 2)), np.zeros((ny + 2, nx + 2))
    for k in range(count):
        for j in range(ny):
            for i in range(nx):
                known[j + 1, i + 1] = fields[k, j, i]
        for _ in range(times):
            solve_poisson(known, plan, work, unknown)
            known, unknown = unknown, known
        for j in range(ny):
            for i in range(nx):
                out[k, j, i] = known[j + 1, i + 1]
    return out


@kernel
def solve_poisson(vorticity: Array, plan: Poisson, work: Array, stream: Array) -> None:
    """Set stream ← −Δ⁻¹vorticity; `work` is (4, edge rows, modes of one parity)."""
    blocks, half, width = plan.blocks, work.shape[2], stream.shape[1]
    last = np.uint64(width - 2)  # unsigned indices let the loops vectorise
    for block in range(len(blocks)):
        for i in range(width):
            stream[blocks[block, 1], i] = stream[blocks[block, 1] + 1, i] = 0.0
    _march(vorticity, plan, stream)
    square, aspect, residual = plan.square, plan.aspect, np.zeros(width)
    for edge in range(2 * len(blocks)):
        j = np.uint64(blocks[edge // 2, 2 * (edge % 2)])
        below, above = j - np.uint64(1), j + np.uint64(1)
        for i in range(width - 2):
            residual[i + 1] = (
                square * vorticity[j, i + 1]
                + aspect * (stream[j, i] + stream[j, i + 2])
                + (stream[below, i + 1] + stream[above, i + 1])
                - (2 + 2 * aspect) * stream[j, i + 1]
            )
        for i in range(half):
            left, right = residual[i + 1], residual[last - np.uint64(i)]
            work[0, edge, i], work[1, edge, i] = left + right, left - right
    for parity in range(2):
        np.dot(work[parity], plan.forward[parity], work[2])
        _seeds(work[2], plan.coupling[parity], plan.pivots[parity], plan.seeding, parity, work[3])
        np.dot(work[3], plan.backward[parity], work[parity])
    for seed in range(2 * len(blocks)):
        j = np.uint64(blocks[seed // 2, 1] + seed % 2)
        for i in range(half):
            stream[j, i + 1] = work[0, seed, i] + work[1, seed, i]
        for i in range(half):
            stream[j, last - np.uint64(i)] = work[0, seed, i] - work[1, seed, i]
    _march(vorticity, plan, stream)


@kernel
def _march(vorticity: Array, plan: Poisson, stream: Array) -> None:
    """March the solution from the seed rows out to the edges of each block."""
    blocks, square, aspect, width = plan.blocks, plan.square, plan.aspect, stream.shape[1]
    flat, source = stream.ravel(), vorticity.ravel()
    for block in range(len(blocks)):
        bottom, seed, top = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        for turn in range(top - bottom - 1):
            j, way = (seed - turn, -1) if turn < seed - bottom else (bottom + 1 + turn, 1)
            here, ahead = np.uint64(j * width), np.uint64((j + way) * width)
            behind, unit = np.uint64((j - way) * width), np.uint64(1)
            for i in range(unit, np.uint64(width - 1)):
                flat[ahead + i] = (
                    (2 + 2 * aspect) * flat[here + i]
                    - aspect * (flat[here + i - unit] + flat[here + i + unit])
                    - (flat[behind + i] + square * source[here + i])
                )


@kernel
def _seeds(
    modes: Array, coupling: Array, pivots: Array, seeding: Array, parity: int, out: Array
) -> None:
    """Solve for the edge rows in place, and give the seed rows that go with them."""
    edges, half = modes.shape
    for i in range(half):
        modes[0, i] *= pivots[0, i]
    for j in range(edges - 1):
        for i in range(half):
            modes[j + 1, i] = (modes[j + 1, i] + coupling[j + 1, i] * modes[j, i]) * pivots[
                j + 1, i
            ]
    for turn in range(edges - 1):
        row, after = np.uint64(edges - 2 - turn), np.uint64(edges - 1 - turn)
        for i in range(half):
            modes[row, i] += coupling[after, i] * pivots[row, i] * modes[after, i]
    for j in range(edges):
        bottom, top = np.uint64(j - j % 2), np.uint64(j - j % 2 + 1)
        for i in range(half):
            out[j, i] = (
                seeding[0, parity, j, i] * modes[bottom, i]
                + seeding[1, parity, j, i] * modes[top, i]
            )
