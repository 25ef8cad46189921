"""Try a user's function on a sample of the prior, and compare what they say of its slopes."""

from dataclasses import replace

import numpy as np

from vfp_cli.models.functions import UserFunction
from vfp_cli.models.protocol import Moment
from vfp_cli.numerics.constraints.differences import difference_steps, step_ends
from vfp_cli.numerics.constraints.jacobians import as_sparse, each_entry, times
from vfp_cli.numerics.constraints.sparsity import Pattern, SparseJacobians
from vfp_cli.numerics.constraints.system import Smooth
from vfp_cli.support.arrays import EPSILON, Array, Ensemble
from vfp_cli.support.errors import InputError, log

TRIED = 8
"""Members at which slopes are compared."""
LARGE = 100_000
"""Entries of one member's dense Jacobian, from which the user hears of a quicker way."""


def check_function(function: UserFunction, moment: Moment, sample: Ensemble) -> int:
    """Refuse a faulty function, and return how many numbers one member's Jacobian holds."""
    user, smooth = function.user, function.at(moment)
    shape = user.finite(function.method, smooth.values(sample)).shape[1], sample.shape[1]
    if smooth.pattern is not None and smooth.pattern.shape != shape:
        raise InputError(
            f"{user.name}.{function.sparsity} must have the shape {shape}: a row for each output "
            f"of `{function.method}`, and a column for each variable."
            f" It has {smooth.pattern.shape}."
        )
    given = None if smooth.derivative is None else smooth.derivative(sample[:TRIED])
    pattern = given.pattern if isinstance(given, SparseJacobians) else smooth.pattern
    differenced = replace(smooth, derivative=None, pattern=pattern)
    steps, states = difference_steps(sample), sample[:TRIED]
    if pattern is not None:
        culprit = function.derivative if smooth.pattern is None else function.sparsity
        _check_pattern(differenced, pattern, states, steps, f"{user.name}.{culprit}")
    elif shape[0] * shape[1] >= LARGE and shape[0] > 10:
        log.warning(
            f"{user.name}.{function.method} has {shape[0]:,} outputs of {shape[1]:,} variables: "
            f"a dense Jacobian is slow and large. If each output depends on a few variables, add "
            f"`{function.sparsity}`, or return sparse matrices from `{function.derivative}`."
        )
    if given is not None:
        _check_derivative(function, as_sparse(given), differenced, states, steps)
    return shape[0] * shape[1] if pattern is None else len(pattern.rows)


def _check_pattern(
    smooth: Smooth, pattern: Pattern, states: Ensemble, steps: Array, name: str
) -> None:
    """Refuse a pattern that misses a dependence.

    That spoils the slope in a random direction, and bisection then finds the variable.
    """
    rng, slopes = np.random.default_rng(0), smooth.jacobian(states, steps)
    high, low = step_ends(states, steps * rng.uniform(0.2, 1, states.shape), smooth.bounds)
    change, expected = smooth.values(high) - smooth.values(low), times(slopes, high - low)
    size = times(each_entry(np.abs, slopes), high - low) + np.abs(change) + 1e-300
    doubt = np.nan_to_num(np.abs(change - expected) / size)
    far = step_ends(states, 1000 * steps, smooth.bounds)[0]
    for row in np.argsort(-doubt.max(axis=0))[:5].tolist():
        member = doubt[:, row].argmax()
        listed = pattern.columns[pattern.starts[row] : pattern.starts[row + 1]]
        suspects = np.setdiff1d(np.arange(states.shape[1]), listed)
        noise = 1e3 * EPSILON * times(each_entry(np.abs, slopes), np.abs(states))[member, row]

        def matters(
            variables: Array, member: int = member, row: int = row, noise: float = noise
        ) -> bool:
            pair = states[[member, member]]
            pair[1, variables] += (far - states)[member, variables] * rng.uniform(
                0.5, 1, len(variables)
            )
            before, after = smooth.values(pair)[:, row]
            return bool(abs(after - before) > noise + 1e3 * EPSILON * abs(before))

        if suspects.size and matters(suspects):
            while len(suspects) > 1:
                half, rest = np.array_split(suspects, 2)
                suspects = half if matters(half) else rest
            raise InputError(
                f"{name} misses a dependence: output {row} changes with variable {suspects[0]}. "
                "Add that entry."
            )


def _check_derivative(
    function: UserFunction, given: SparseJacobians, smooth: Smooth, states: Ensemble, steps: Array
) -> None:
    slopes = smooth.jacobian(states, steps)
    round_off = times(
        each_entry(np.abs, slopes), np.broadcast_to(np.abs(states).max(0), states.shape)
    )
    round_off = EPSILON * (round_off + np.abs(smooth.values(states)))
    three = given, as_sparse(slopes), as_sparse(smooth.jacobian(states, 10 * steps))
    pattern = Pattern.of([jacobians[:1].matrix for jacobians in three])
    theirs, fine, rough = (
        np.array([pattern.entries_of(jacobians[n : n + 1].matrix) for n in range(len(states))])
        for jacobians in three
    )
    rows, widths, change = pattern.rows, steps[pattern.columns], np.zeros(pattern.shape[0])
    np.maximum.at(change, rows, np.abs(fine).max(axis=0) * widths)
    noise = (1e-7 * change[rows] + 10 * round_off[:, rows]) / widths
    # The two step lengths show how far the differences themselves can be trusted.
    allowed = 1e-4 * np.abs(fine) + noise + 10 * np.abs(rough - fine)
    if len(wrong := np.argwhere(~(np.abs(theirs - fine) <= allowed) & np.isfinite(allowed))):
        member, entry = place = tuple(wrong[0])
        raise InputError(
            f"{function.user.name}.{function.derivative} disagrees with finite differences of "
            f"`{function.method}`: for member {member}, output {rows[entry]} and variable "
            f"{pattern.columns[entry]}, expected {fine[place]:.6g} but got {theirs[place]:.6g}. "
            "Correct it, or remove it."
        )
