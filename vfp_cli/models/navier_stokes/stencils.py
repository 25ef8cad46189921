"""Central differences of stacks of fields, with zeros beyond the walls."""

import numpy as np

from vfp_cli.support.arrays import Array
from vfp_cli.support.compiled import kernel


@kernel
def _add_difference(field: Array, across: bool, factor: float, out: Array) -> None:
    """Add factor·(next − previous) to `out`, along a row if `across` and else along a column."""
    ny, nx = field.shape
    for j in range(ny):
        row, target = field[j], out[j]
        if across:
            target[0] += factor * row[1]
            for i in range(nx - 2):
                target[i + 1] += factor * (row[i + 2] - row[i])
            target[nx - 1] -= factor * row[nx - 2]
        else:
            above, below = field[min(j + 1, ny - 1)], field[max(j - 1, 0)]
            has_above, has_below = 1.0 * (j < ny - 1), 1.0 * (j > 0)
            for i in range(nx):
                target[i] += factor * (has_above * above[i] - has_below * below[i])


@kernel
def gradient(fields: Array, hx: float, hy: float, turned: bool) -> Array:
    """Return (Dₓ, Dᵧ) of each field or, `turned`, (Dᵧ, −Dₓ)."""
    out = np.zeros((len(fields), 2, fields.shape[1], fields.shape[2]))
    for k in range(len(fields)):
        _add_difference(fields[k], True, (-0.5 if turned else 0.5) / hx, out[k, int(turned)])
        _add_difference(fields[k], False, 0.5 / hy, out[k, 1 - int(turned)])
    return out


@kernel
def divergence(fields: Array, hx: float, hy: float, turned: bool) -> Array:
    """Return Dₓu + Dᵧv of each pair or, `turned`, the curl Dₓv − Dᵧu."""
    out = np.zeros((len(fields), fields.shape[2], fields.shape[3]))
    for k in range(len(fields)):
        _add_difference(fields[k, int(turned)], True, 0.5 / hx, out[k])
        _add_difference(fields[k, 1 - int(turned)], False, (-0.5 if turned else 0.5) / hy, out[k])
    return out


@kernel
def biharmonic(fields: Array, hx: float, hy: float) -> Array:
    """Return Δ² of each field, with the five-point Δ."""
    count, ny, nx = fields.shape
    out, walled = np.empty(fields.shape), np.zeros((ny + 2, nx + 2))
    along, across = 1 / hx**2, 1 / hy**2
    centre = 2 * (along + across)
    for k in range(count):
        for source in (fields[k], out[k]):
            for j in range(ny):
                for i in range(nx):
                    walled[j + 1, i + 1] = source[j, i]
            for j in range(ny):
                south, row, north, new = walled[j], walled[j + 1], walled[j + 2], out[k, j]
                for i in range(nx):
                    new[i] = (
                        centre * row[i + 1]
                        - along * (row[i] + row[i + 2])
                        - across * (south[i + 1] + north[i + 1])
                    )
    return out
