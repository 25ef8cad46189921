"""What a flow does about the constraints: nothing, pull toward them, or stay on them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

import numpy as np

from vfp_cli.numerics.constraints.manifold import Manifold, Projection
from vfp_cli.numerics.constraints.metric import MetricName
from vfp_cli.support.arrays import Array, Ensemble, Function


class Treatment(ABC):
    """How a flow treats the constraints. Its `covariance` multiplies by the analysis covariance."""

    def enter(
        self, ensemble: Ensemble, manifold: Manifold, covariance: Function | None = None
    ) -> Projection:
        """Return where a flow from `ensemble` starts."""
        return Projection.needless(ensemble)

    @abstractmethod
    def advance(
        self,
        ensemble: Ensemble,
        move: Array,
        step: float,
        manifold: Manifold,
        covariance: Function | None = None,
    ) -> Projection:
        """Return where a step of length `step` ends, if the drift and the noise make it `move`."""

    def settle(
        self, ensemble: Ensemble, manifold: Manifold, covariance: Function | None = None
    ) -> Projection:
        """Treat an analysis that did not come from the flow's own steps."""
        return self.enter(ensemble, manifold, covariance)


class Unconstrained(Treatment):
    """VFP: the constraints are ignored."""

    def advance(
        self,
        ensemble: Ensemble,
        move: Array,
        step: float,
        manifold: Manifold,
        covariance: Function | None = None,
    ) -> Projection:
        return Projection.needless(ensemble + move)


@dataclass(frozen=True)
class Stabilized(Treatment):
    """VFPSTAB: the added drift −γG†g, under which g decays like exp(−γτ).

    It follows the step, outside a Rosenbrock solve that would damp it away, and with the exact
    factor 1 − exp(−γh) for γh, so that it is stable for any γ.
    """

    strength: float
    metric: MetricName

    def advance(
        self,
        ensemble: Ensemble,
        move: Array,
        step: float,
        manifold: Manifold,
        covariance: Function | None = None,
    ) -> Projection:
        moved = ensemble + move
        pull = manifold.pull(moved, manifold.metric(self.metric, moved, covariance))
        return Projection.needless(moved - np.expm1(-self.strength * step) * pull)

    def settle(
        self, ensemble: Ensemble, manifold: Manifold, covariance: Function | None = None
    ) -> Projection:
        return self.advance(ensemble, np.zeros(()), 1.0, manifold, covariance)


@dataclass(frozen=True)
class OnManifold(Treatment):
    """VFPDAE: project after every step. A member that fails stays where it was."""

    scheme: Literal["end", "start", "tangent"]
    metric: MetricName

    def enter(
        self, ensemble: Ensemble, manifold: Manifold, covariance: Function | None = None
    ) -> Projection:
        return manifold.project(ensemble, manifold.metric(self.metric, ensemble, covariance))

    def advance(
        self,
        ensemble: Ensemble,
        move: Array,
        step: float,
        manifold: Manifold,
        covariance: Function | None = None,
    ) -> Projection:
        metric = manifold.metric(self.metric, ensemble + move, covariance)
        if self.scheme == "tangent":
            move = manifold.tangent(ensemble, move, metric)
        start = ensemble if self.scheme == "start" else None
        return manifold.project(ensemble + move, metric, fallback=ensemble, linearised_at=start)
