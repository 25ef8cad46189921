"""Which variables each of some functions depends on, and Jacobians that hold only those entries."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from vfp_cli.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Pattern:
    """The row and the column of each entry, row by row, in a matrix of this `shape`."""

    rows: Array
    columns: Array
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrices: Sequence[Any]) -> "Pattern":
        """Return the pattern of every entry that any of these SciPy sparse matrices stores."""
        shape = matrices[0].shape
        places = np.unique(np.concatenate([_places(matrix.tocoo()) for matrix in matrices]))
        return cls(places // shape[1], places % shape[1], shape)

    def entries_of(self, matrix: Any) -> Array | None:
        """Return the values of a sparse `matrix` at these entries; None if it has others."""
        matrix = matrix.tocoo()
        ours, theirs = self.rows * self.shape[1] + self.columns, _places(matrix)[matrix.data != 0]
        found = np.searchsorted(ours, theirs).clip(max=len(ours) - 1)
        if len(theirs) and (not len(ours) or (ours[found] != theirs).any()):
            return None
        return np.bincount(found, matrix.data[matrix.data != 0], len(ours))

    @cached_property
    def starts(self) -> Array:
        """The place at which each row's entries begin, and at which the last row's end."""
        return np.searchsorted(self.rows, np.arange(self.shape[0] + 1))

    @cached_property
    def colours(self) -> Array:
        """A colour for each variable.

        Those of one colour share no row, and are differenced together.

        This is the greedy colouring of Curtis, Powell and Reid (1974).
        """
        order = np.argsort(self.columns, kind="stable")
        rows, ends = (
            self.rows[order].tolist(),
            np.cumsum(np.bincount(self.columns, None, self.shape[1])),
        )
        colours, in_row, start = [], [0] * self.shape[0], 0  # each row's colours, as bits
        for end in ends.tolist():
            taken = 0
            for row in rows[start:end]:
                taken |= in_row[row]
            lowest_free = ~taken & (taken + 1)
            for row in rows[start:end]:
                in_row[row] |= lowest_free
            colours.append(lowest_free.bit_length() - 1)
            start = end
        return np.array(colours)


def _places(matrix: Any) -> Array:
    return matrix.row.astype(np.int64) * matrix.shape[1] + matrix.col


@dataclass(frozen=True, eq=False)
class SparseJacobians:
    """Stands for a (members, functions, state) array. `values` is (members, entries)."""

    pattern: Pattern
    values: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.values), *self.pattern.shape

    def __getitem__(self, members: Any) -> "SparseJacobians":
        return SparseJacobians(self.pattern, self.values[members])

    def with_values(self, values: Array) -> "SparseJacobians":
        return SparseJacobians(self.pattern, values)

    @cached_property
    def matrix(self) -> Any:
        """A single SciPy matrix, with the members' Jacobians along its diagonal."""
        (members, count, size), pattern = self.shape, self.pattern
        offsets = np.arange(members)[:, None]
        starts = (pattern.starts[:-1] + len(pattern.rows) * offsets).ravel()
        parts = self.values.ravel(), (pattern.columns + size * offsets).ravel()
        shape = members * count, members * size
        return scipy.sparse.csr_array((*parts, np.append(starts, self.values.size)), shape)
