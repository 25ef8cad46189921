"""Derivatives by central differences, for functions that come without their own."""

import numpy as np

from vfp_cli.support.arrays import EPSILON, Array, Ensemble, Function

SHORTEST = 1e-9
"""Of a variable's size. A shorter step would measure little but round-off."""


def difference_steps(ensemble: Ensemble, share: float | None = None) -> Array:
    """A step for each variable. It follows the spread, so neither units nor an origin matter.

    By default it balances the truncation error of a function that bends over the spread against
    the round-off of the variable's size. With `share` it is that share of the spread.
    """
    spread, size = ensemble.std(axis=0), np.abs(ensemble).max(axis=0)
    steps = np.cbrt(EPSILON * size) * np.cbrt(spread) ** 2 if share is None else share * spread
    return np.where(size > 0, np.maximum(steps, SHORTEST * size), np.cbrt(EPSILON))


def differenced_jacobian(
    function: Function, ensemble: Ensemble, steps: Array, bounds: tuple[Array, Array] | None = None
) -> Array:
    """The Jacobian of a row-wise `function` at each member, shaped (members, outputs, state).

    No step leaves the `bounds`, where the function may be undefined: there it is one-sided.
    """
    members, size = ensemble.shape
    above, below = ensemble + steps, ensemble - steps
    if bounds is not None:
        below = np.maximum(below, np.minimum(bounds[0], ensemble))
        above = np.minimum(above, np.maximum(bounds[1], ensemble))
    widths = np.where(above > below, above - below, np.inf)
    batch = max(1, 2**20 // ensemble.size)
    columns = []
    for first in range(0, size, batch):
        variables = np.arange(first, min(first + batch, size))
        copies = np.arange(len(variables))
        moved = np.tile(ensemble, (2, len(variables), 1, 1))
        moved[0, copies, :, variables] = above.T[variables]
        moved[1, copies, :, variables] = below.T[variables]
        high, low = function(moved.reshape(-1, size)).reshape(2, len(variables), members, -1)
        columns.append((high - low) / widths.T[variables, :, None])
    return np.ascontiguousarray(np.concatenate(columns).transpose(1, 2, 0))
