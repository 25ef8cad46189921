"""The few things that are done with the members' Jacobians, be they dense or sparse."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import scipy

from vfp_cli.numerics.constraints.sparsity import Pattern, SparseJacobians
from vfp_cli.support.arrays import Array, Function

Jacobians: TypeAlias = Array | SparseJacobians
"""Shaped (members, functions, state)."""

RIDGE = 1e-14
"""On the unit diagonal of a sparse system, which lets redundant constraints through."""


def times(jacobians: Jacobians, vectors: Array) -> Array:
    """Return G·v for each member."""
    if isinstance(jacobians, SparseJacobians):
        return (jacobians.matrix @ vectors.ravel()).reshape(jacobians.shape[:2])
    return (jacobians @ vectors[..., None])[..., 0]


def transposed_times(jacobians: Jacobians, multipliers: Array) -> Array:
    """Return Gᵀ·λ for each member. One member's G may stand for all."""
    if not isinstance(jacobians, SparseJacobians):
        return (multipliers[:, None, :] @ jacobians)[:, 0]
    if len(jacobians.values) == 1:
        return multipliers @ jacobians.matrix
    return (multipliers.ravel() @ jacobians.matrix).reshape(len(multipliers), -1)


def each_entry(function: Function, jacobians: Jacobians) -> Jacobians:
    """Apply to each entry of the Jacobians a `function` that leaves 0 as it is."""
    if isinstance(jacobians, SparseJacobians):
        return jacobians.with_values(function(jacobians.values))
    return function(jacobians)


def scaled(jacobians: Jacobians, columns: Array | float, rows: Array | None = None) -> Jacobians:
    """Return diag(rows)·G·diag(columns), with factors for all members or for each."""
    factors = np.asarray(columns)
    if not isinstance(jacobians, SparseJacobians):
        result = jacobians * (factors[:, None] if factors.ndim == 2 else factors)
        return result if rows is None else result * rows[..., None]
    pattern = jacobians.pattern
    values = jacobians.values * (factors[..., pattern.columns] if factors.ndim else factors)
    return jacobians.with_values(values if rows is None else values * rows[..., pattern.rows])


def selected(jacobians: Jacobians, functions: Array | slice) -> Jacobians:
    """Return the rows of some of the functions."""
    if not isinstance(jacobians, SparseJacobians):
        return jacobians[:, functions]
    pattern = jacobians.pattern
    firsts, counts = pattern.starts[:-1][functions], np.diff(pattern.starts)[functions]
    rows = np.repeat(np.arange(len(counts)), counts)
    entries = np.arange(len(rows)) + (firsts - (np.cumsum(counts) - counts))[rows]
    chosen = Pattern(rows, pattern.columns[entries], (len(counts), pattern.shape[1]))
    return SparseJacobians(chosen, jacobians.values[:, entries])


def stacked(parts: Sequence[Jacobians]) -> Jacobians:
    """Return the functions of each part, one part after another."""
    dense = [part for part in parts if not isinstance(part, SparseJacobians)]
    if len(dense) == len(parts):
        return np.hstack(dense)
    sparse = [as_sparse(part) for part in parts]
    ends = np.cumsum([part.shape[1] for part in sparse])
    rows = [part.pattern.rows + end - part.shape[1] for part, end in zip(sparse, ends, strict=True)]
    columns = np.concatenate([part.pattern.columns for part in sparse])
    pattern = Pattern(np.concatenate(rows), columns, (int(ends[-1]), sparse[0].shape[2]))
    return SparseJacobians(pattern, np.hstack([part.values for part in sparse]))


def as_sparse(jacobians: Jacobians) -> SparseJacobians:
    if isinstance(jacobians, SparseJacobians):
        return jacobians
    rows, columns = np.nonzero((jacobians != 0).any(axis=0))
    pattern = Pattern(rows, columns, (jacobians.shape[1], jacobians.shape[2]))
    return SparseJacobians(pattern, jacobians[:, rows, columns])


def average(jacobians: Jacobians) -> Any:
    """Average the Jacobians over the members, into an array or a SciPy sparse one."""
    if isinstance(jacobians, SparseJacobians):
        return jacobians.with_values(jacobians.values.mean(axis=0, keepdims=True)).matrix
    return jacobians.mean(axis=0)


def dense_member(jacobians: Jacobians, member: int) -> Array:
    if isinstance(jacobians, SparseJacobians):
        return jacobians[member : member + 1].matrix.toarray()
    return jacobians[member]


def solve_products(left: Any, right: Any, values: Array, added: Array | None = None) -> Array:
    """Solve (L·Rᵀ + diag(`added`))·λ = `values` for each member's λ. The matrix may be singular."""
    if isinstance(left, SparseJacobians):
        return _solve_sparse(left, right, values, added)
    matrices = left @ right.mT
    if added is not None:
        matrices += added[..., None] * np.eye(values.shape[1])
    with suppress(np.linalg.LinAlgError):
        return np.linalg.solve(matrices, values[..., None])[..., 0]
    return least_squares(matrices, values)


def least_squares(matrices: Array, right: Array) -> Array:
    """Solve small systems that may be singular, after scaling their diagonals to one."""
    scale = _unit_scale(np.einsum("eii->ei", matrices))
    unit = np.nan_to_num(matrices * scale[:, :, None] * scale[:, None, :], posinf=0, neginf=0)
    return scale * (np.linalg.pinv(unit, rcond=1e-13) @ (scale * right)[..., None])[..., 0]


def _solve_sparse(
    left: SparseJacobians, right: SparseJacobians, values: Array, added: Array | None
) -> Array:
    """Solve for all members in one factorisation by SuperLU, which one that is NaN cannot spoil."""
    sparse = scipy.sparse
    system = left.matrix @ right.matrix.T
    if added is not None:
        system = system + sparse.diags_array(added.ravel())
    system = system.tocsc()
    system.data[~np.isfinite(system.data)] = 0
    scale = _unit_scale(system.diagonal())
    system.data *= scale[system.indices] * np.repeat(scale, np.diff(system.indptr))
    system = system + sparse.diags_array(np.where(scale > 0, RIDGE, 1.0), format="csc")
    try:
        factors = sparse.linalg.splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, panel_size=1)
    except RuntimeError:
        return np.full(values.shape, np.nan)
    return (scale * factors.solve(scale * values.ravel())).reshape(values.shape)


def _unit_scale(diagonal: Array) -> Array:
    return 1 / np.sqrt(np.where(np.abs(diagonal) > 0, np.abs(diagonal), np.inf))
