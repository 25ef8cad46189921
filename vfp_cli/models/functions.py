"""A user's `constraints`, `inequalities` or `observe`, with its derivative."""

from functools import partial
from typing import Any

import numpy as np
import scipy

from vfp_cli.models.parameters import Parameters
from vfp_cli.models.protocol import Moment
from vfp_cli.numerics.constraints.differences import Bounds
from vfp_cli.numerics.constraints.jacobians import Jacobians
from vfp_cli.numerics.constraints.sparsity import Pattern, SparseJacobians
from vfp_cli.numerics.constraints.system import Smooth
from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.errors import InputError, RunError
from vfp_cli.support.user_code import UserObject

PREFIXES = {"constraints": "constraint", "inequalities": "inequality", "observe": "observation"}
"""Each method, and how the names of its Jacobian and its sparsity pattern begin."""


class UserFunction:
    """The user's `method`. Its number of outputs is taken from its first call."""

    def __init__(
        self, user: UserObject, method: str, bounds: Bounds | None, parameters: Parameters
    ) -> None:
        self.user, self.method, self.bounds, self.parameters = user, method, bounds, parameters
        # The user's slopes say nothing of the parameters, so such a function is differenced.
        self._differenced = bool(parameters.count) and user.takes(method, "parameters")
        self.derivative, self.sparsity = (
            f"{PREFIXES[method]}_{end}" for end in ("jacobian", "sparsity")
        )
        self.count: int | None = None
        self.rows = 0
        self.pattern = self._declared_pattern()
        self._last_pattern = self.pattern

    def takes(self, parameter: str) -> bool:
        return any(self.user.takes(name, parameter) for name in (self.method, self.derivative))

    def at(self, moment: Moment) -> Smooth:
        given = self.user.get(self.derivative) is not None and not self._differenced
        derivative = partial(self._jacobian, moment) if given else None
        values, rows = partial(self.values, moment), partial(getattr, self, "rows")
        return Smooth(values, derivative, self.bounds, self.pattern, rows)

    def values(self, moment: Moment, states: Ensemble) -> Array:
        result = self._invoke(self.method, moment, states)
        values = self.user.as_array(self.method, (len(states), self.count or "outputs"), result)
        self.count = values.shape[1]
        return values

    def _invoke(self, method: str, moment: Moment, states: Ensemble) -> Any:
        self.rows += len(states)
        offered = {"time": moment.time, "inputs": dict(moment.inputs)}
        if self.user.takes(method, "parameters"):
            offered |= self.parameters.offered(states)
        return self.user.invoke(method, self.parameters.variables(states), **offered)

    def _jacobian(self, moment: Moment, states: Ensemble) -> Jacobians:
        """Call the user's Jacobian, which gives an array, or one or more sparse matrices."""
        result = self._invoke(self.derivative, moment, states)
        listed = result if isinstance(result, list | tuple) else [result]
        if listed and all(hasattr(matrix, "tocoo") for matrix in listed):
            return self._from_sparse([self._widened(matrix) for matrix in listed], *states.shape)
        shape = len(states), self.count or "outputs", states.shape[1] - self.parameters.count
        dense = self.user.as_array(self.derivative, shape, result)
        if self.parameters.count:
            dense = np.pad(dense, ((0, 0), (0, 0), (0, self.parameters.count)))
        if (pattern := self.pattern) is None:
            return dense
        return SparseJacobians(pattern, dense[:, pattern.rows, pattern.columns])

    def _from_sparse(self, matrices: Any, members: int, size: int) -> SparseJacobians:
        name, shape = f"{self.user.name}.{self.derivative}", (self.count, size)
        if len(matrices) not in (1, members) or any(matrix.shape != shape for matrix in matrices):
            raise RunError(
                f"{name} must return a sparse matrix of shape {shape} for each of the {members} "
                f"members; it returned {len(matrices)}, the first of shape {matrices[0].shape}."
            )
        pattern = self._last_pattern or Pattern.of(matrices)
        values = [pattern.entries_of(matrix) for matrix in matrices]
        if any(value is None for value in values):
            if self.pattern is not None:
                raise RunError(f"{name} has an entry that `{self.sparsity}` misses. Add it there.")
            pattern = Pattern.of(matrices)
            values = [pattern.entries_of(matrix) for matrix in matrices]
        self._last_pattern = pattern
        return SparseJacobians(
            pattern, np.broadcast_to(np.array(values), (members, len(pattern.rows)))
        )

    def _widened(self, matrix: Any) -> Any:
        """Add an empty column for each parameter."""
        if not (count := self.parameters.count):
            return matrix
        return scipy.sparse.hstack([matrix, scipy.sparse.coo_array((matrix.shape[0], count))])

    def _declared_pattern(self) -> Pattern | None:
        if (given := self.user.get(self.sparsity)) is None or self._differenced:
            return None
        try:
            matrix = scipy.sparse.coo_array(given)
            return Pattern.of([self._widened(matrix.reshape(-1, matrix.shape[-1]))])
        except (TypeError, ValueError):
            raise InputError(
                f"{self.user.name}.{self.sparsity} must be a SciPy sparse matrix or an array, "
                f"with a row for each output of `{self.method}`; got {given!r:.60}."
            ) from None
