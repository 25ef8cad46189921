"""Derivatives by central differences, for functions that come without their own."""

from typing import TypeAlias

import numpy as np

from vfp_cli.numerics.constraints.sparsity import Pattern, SparseJacobians
from vfp_cli.support.arrays import EPSILON, Array, Ensemble, Function

Bounds: TypeAlias = tuple[Array, Array]
"""The lowest and the highest value of each variable."""

SHORTEST = 1e-9
"""The least step, as a share of a variable's size. A shorter one would measure round-off."""


def difference_steps(ensemble: Ensemble, share: float | None = None) -> Array:
    """Return a step for each variable.

    It follows the spread, so that units and origin do not matter.

    By default it balances the truncation error of a function that is nonlinear over the spread
    against the round-off of the variable's size. With `share` it is that share of the spread.
    """
    spread, size = ensemble.std(axis=0), np.abs(ensemble).max(axis=0)
    steps = np.cbrt(EPSILON * size) * np.cbrt(spread) ** 2 if share is None else share * spread
    return np.where(size > 0, np.maximum(steps, SHORTEST * size), np.cbrt(EPSILON))


def differenced_jacobian(
    function: Function, ensemble: Ensemble, steps: Array, bounds: Bounds | None = None
) -> Array:
    """Difference a row-wise `function` at each member, into (members, outputs, state).

    No step leaves the `bounds`, where the function may be undefined: there it is one-sided.
    """
    changes, widths = _changes(function, ensemble, steps, bounds, np.arange(ensemble.shape[1]))
    return np.ascontiguousarray(changes.transpose(1, 2, 0)) / widths[:, None]


def coloured_jacobian(
    function: Function, ensemble: Ensemble, steps: Array, bounds: Bounds | None, pattern: Pattern
) -> SparseJacobians:
    """Return the Jacobian at the entries of `pattern`, from two calls for each of its colours."""
    changes, widths = _changes(function, ensemble, steps, bounds, pattern.colours)
    entries = changes[pattern.colours[pattern.columns], :, pattern.rows].T
    return SparseJacobians(pattern, entries / widths[:, pattern.columns])


def step_ends(ensemble: Ensemble, steps: Array, bounds: Bounds | None) -> tuple[Ensemble, Ensemble]:
    """Return a step above and a step below each member, within the bounds."""
    above, below = ensemble + steps, ensemble - steps
    if bounds is None:
        return above, below
    lower, upper = np.minimum(bounds[0], ensemble), np.maximum(bounds[1], ensemble)
    return above.clip(lower, upper), below.clip(lower, upper)


def _changes(
    function: Function, ensemble: Ensemble, steps: Array, bounds: Bounds | None, groups: Array
) -> tuple[Array, Array]:
    """Return each group's step's change, as (groups, members, outputs), and the steps' widths."""
    members, size = ensemble.shape
    above, below = ends = np.array(step_ends(ensemble, steps, bounds))
    batch, count, changes = max(1, 2**20 // ensemble.size), groups.max() + 1, []
    for first in range(0, count, batch):
        stepping = groups == np.arange(first, min(first + batch, count))[:, None, None]
        moved = np.where(stepping, ends[:, None], ensemble)
        high, low = function(moved.reshape(-1, size)).reshape(2, len(stepping), members, -1)
        changes.append(high - low)
    return np.concatenate(changes), np.where(above > below, above - below, np.inf)
