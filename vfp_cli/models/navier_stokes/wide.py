"""A direct solve of (DₓᵀDₓ + DᵧᵀDᵧ)φ = f, the wide Laplacian of the central difference.

In the eigenvectors of DₓᵀDₓ, each mode leaves a tridiagonal system on the even rows and another on
the odd rows.
"""

from typing import NamedTuple

import numpy as np

from vfp_cli.support.arrays import Array
from vfp_cli.support.compiled import kernel


class Wide(NamedTuple):
    forward: Array
    backward: Array
    coupling: float
    """Minus the entry between a row and the next but one."""
    pivots: Array
    """Reciprocals, (row, mode). With an odd count along both axes, the singular one is 0."""


def plan_wide(shape: tuple[int, int], hx: float, hy: float) -> Wide:
    ny, nx = shape
    difference = (np.eye(nx, k=1) - np.eye(nx, k=-1)) / (2 * hx)
    values, vectors = np.linalg.eigh(difference.T @ difference)
    values[: nx % 2] = 0.0
    coupling, pivots = 0.25 / hy**2, np.empty(shape)
    for j in range(ny):
        pivot = values + coupling * ((j > 0) + (j < ny - 1))
        if j > 1:
            pivot -= coupling**2 * pivots[j - 2]
        if j == ny - 1 and ny % 2:
            pivot[: nx % 2] = np.inf
        pivots[j] = 1 / pivot
    return Wide(np.ascontiguousarray(vectors), np.ascontiguousarray(vectors.T), coupling, pivots)


@kernel
def solve_wide(fields: Array, plan: Wide) -> Array:
    count, ny, nx = fields.shape
    out, modes = np.empty(fields.shape), np.empty((ny, nx))
    flat, pivots, two_rows = modes.ravel(), plan.pivots.ravel(), np.uint64(2 * nx)
    for k in range(count):
        np.dot(fields[k], plan.forward, modes)
        for i in range(two_rows):
            flat[i] *= pivots[i]
        for j in range(2, ny):
            for i in range(np.uint64(j * nx), np.uint64((j + 1) * nx)):
                flat[i] = (flat[i] + plan.coupling * flat[i - two_rows]) * pivots[i]
        for j in range(ny - 3, -1, -1):
            for i in range(np.uint64(j * nx), np.uint64((j + 1) * nx)):
                flat[i] += plan.coupling * pivots[i] * flat[i + two_rows]
        np.dot(modes, plan.backward, out[k])
    return out
