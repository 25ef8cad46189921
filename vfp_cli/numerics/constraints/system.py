"""What a model says about its constraints."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from vfp_cli.numerics.constraints.differences import (
    Bounds,
    coloured_jacobian,
    difference_steps,
    differenced_jacobian,
)
from vfp_cli.numerics.constraints.jacobians import Jacobians
from vfp_cli.numerics.constraints.sparsity import Pattern
from vfp_cli.support.arrays import Array, Ensemble, Function


class Subspace(Protocol):
    """Many linear constraints Dx = 0, which the model solves by its own structure."""

    def residual(self, ensemble: Ensemble) -> Array:
        """Return Dx, shaped (members, constraints)."""

    def project(self, vectors: Array) -> Array:
        """Return the orthogonal projection of (..., state) onto Dx = 0."""


@dataclass(frozen=True)
class Smooth:
    """Smooth functions of the state. Without a derivative they are differenced.

    The differences stay within `bounds`, and are taken only at the entries of `pattern`. `rows`
    tells how many states a user's function has been handed so far.
    """

    values: Function
    derivative: Callable[[Ensemble], Jacobians] | None = None
    bounds: Bounds | None = None
    pattern: Pattern | None = None
    rows: Callable[[], int] = int

    def jacobian(self, ensemble: Ensemble, steps: Array | None = None) -> Jacobians:
        """Return the Jacobians, shaped (members, functions, state).

        `steps` serve any differences.
        """
        if self.derivative is not None:
            return self.derivative(ensemble)
        steps = difference_steps(ensemble) if steps is None else steps
        if self.pattern is not None:
            return coloured_jacobian(self.values, ensemble, steps, self.bounds, self.pattern)
        return differenced_jacobian(self.values, ensemble, steps, self.bounds)


@dataclass(frozen=True)
class Constraints:
    """The feasible set of a model.

    `equalities` are zero on it or, with `per_member`, equal to their value at the member's own
    forecast. `weights` is the diagonal of the paper's E, which only the scores use; per-member
    equalities are scored relative to their target. `groups` names slices of the scored residual,
    which lists the subspace's constraints, the equalities, the inequalities and the bounds.

    `solver(ensemble, targets)` is a quick, compiled form of the Euclidean projection onto the
    subspace and the equalities. It returns None to leave a hard case to the general method.
    """

    equalities: Smooth | None = None
    per_member: bool = False
    weights: Array | float = 1.0
    subspace: Subspace | None = None
    solver: Callable[[Ensemble, Any], Ensemble | None] | None = None
    inequalities: Smooth | None = None
    bounds: Bounds | None = None
    groups: Mapping[str, slice] = field(default_factory=dict)

    @property
    def one_sided(self) -> bool:
        return self.inequalities is not None or self.bounds is not None

    def __bool__(self) -> bool:
        return self.one_sided or self.equalities is not None or self.subspace is not None
