"""The slopes of the observation operator, in units of the errors."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from vfp_cli.numerics.constraints.jacobians import Jacobians, average, transposed_times
from vfp_cli.observations.noise import Noise
from vfp_cli.support.arrays import Array


@dataclass(frozen=True)
class Linearised:
    """L⁻¹H. `rows` holds each member's own H, or one for all, or is None where H selects `indices`.

    `apply` and `adjoint` use the members' average.
    """

    indices: Array
    noise: Noise
    state_size: int
    rows: Jacobians | None
    distinct: bool

    @cached_property
    def average(self) -> Any:
        """An array, a SciPy sparse one, or None."""
        return None if self.rows is None else average(self.rows)

    def apply(self, vectors: Array) -> Array:
        if self.average is None:
            return self.noise.whiten(vectors.take(self.indices, axis=1))
        return self.noise.whiten(vectors @ self.average.T)

    def adjoint(self, whitened: Array) -> Array:
        values = self.noise.whiten(whitened, transposed=True)
        if self.average is not None:
            return values @ self.average
        out = np.zeros((len(values), self.state_size))
        if self.distinct:
            out[:, self.indices] = values
        else:
            np.add.at(out.T, self.indices, values.T)
        return out

    def member_adjoint(self, whitened: Array) -> Array:
        """Apply to each member's row the transpose of that member's H."""
        if self.rows is None:
            return self.adjoint(whitened)
        return transposed_times(self.rows, self.noise.whiten(whitened, transposed=True))
