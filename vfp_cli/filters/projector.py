"""The part of a filter that puts members back on the feasible set."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from vfp_cli.models.model import Model
from vfp_cli.numerics.constraints.manifold import Manifold, Projection
from vfp_cli.numerics.constraints.metric import MetricName
from vfp_cli.numerics.covariance.operators import Estimate
from vfp_cli.support.arrays import EPSILON, Ensemble, thinned
from vfp_cli.support.errors import InputError, log


class Projector(ABC):
    exact: ClassVar[bool]
    """Whether every member that it hands on is feasible."""

    @abstractmethod
    def __call__(self, ensemble: Ensemble, manifold: Manifold) -> Projection: ...

    def initial(self, ensemble: Ensemble, manifold: Manifold) -> Ensemble:
        """Return the members that the filter starts from, given a sample of the prior."""
        return ensemble


class NoProjection(Projector):
    exact = False

    def __call__(self, ensemble: Ensemble, manifold: Manifold) -> Projection:
        return Projection.needless(ensemble)


@dataclass(frozen=True)
class NearestPoint(Projector):
    """Moves each member to the nearest feasible point. `estimate` serves `metric=covariance`."""

    metric: MetricName
    estimate: Estimate | None = None

    exact = True

    def __call__(self, ensemble: Ensemble, manifold: Manifold) -> Projection:
        if not manifold.constraints:
            return Projection.needless(ensemble)
        covariance = None
        if self.metric == "covariance" and self.estimate is not None:
            covariance = self.estimate(ensemble).apply
        return manifold.project(ensemble, manifold.metric(self.metric, ensemble, covariance))

    def initial(self, ensemble: Ensemble, manifold: Manifold) -> Ensemble:
        projection = self(ensemble, manifold)
        if projection.failures:
            raise InputError(
                f"{projection.failures} of the {len(ensemble)} initial members cannot be "
                "brought onto the model's constraints. Check that some state satisfies its "
                "constraints, inequalities and bounds together, and start near it."
            )
        sizes = np.abs(ensemble).max(axis=0)
        round_off = 1e-9 * sizes + 8 * EPSILON * sizes.max()  # one that should be 0 has no size
        if moved := (np.abs(projection.ensemble - ensemble) > round_off).any(axis=1).sum():
            log.warning(
                f"{moved} of the {len(ensemble)} initial members lay outside the feasible set "
                "and were projected onto it."
            )
        return projection.ensemble


def project_infeasible(
    states: Ensemble, manifold: Manifold, metric: MetricName, model: Model
) -> Projection:
    """Project many particles.

    Only those that are infeasible cost anything, and no parameter moves unless constraints tie
    them.
    """
    constraints, projection = manifold.constraints, Projection.needless(states)
    if not constraints or not (infeasible := np.flatnonzero(~manifold.holds(states))).size:
        return projection
    if constraints.bounds is not None and not replace(constraints, bounds=None):
        return Projection.needless(states.clip(*constraints.bounds))
    chosen = Manifold(constraints, thinned(manifold.forecast)).metric(metric, thinned(states))
    ties_parameters = model.parameter_constraints is not None and model.parameters.scored
    if (count := model.parameters.count) and not ties_parameters:
        chosen = chosen.without(np.arange(-count, 0), states.shape[1])
    if 2 * len(infeasible) > len(states):
        return manifold.project(states, chosen)
    part, states = (
        manifold.of_members(infeasible).project(states[infeasible], chosen),
        states.copy(),
    )
    states[infeasible], projection.failed[infeasible] = part.ensemble, part.failed
    return Projection(states, projection.failed)
