"""What a flow does about the constraints: nothing, pull toward them, or stay on them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from vfp_cli.arrays import Array, Ensemble
from vfp_cli.constraints.manifold import Manifold
from vfp_cli.constraints.metric import Metric


@dataclass(frozen=True)
class Unconstrained:
    """VFP, and the base of the others. Each method returns an ensemble and a count of failures."""

    def enter(self, ensemble: Ensemble, manifold: Manifold, metric: Metric) -> tuple[Ensemble, int]:
        return ensemble, 0

    def advance(
        self, ensemble: Ensemble, move: Array, step: float, manifold: Manifold, metric: Metric
    ) -> tuple[Ensemble, int]:
        return ensemble + move, 0


@dataclass(frozen=True)
class Stabilized(Unconstrained):
    """VFPSTAB: the added drift −γG†g, under which g decays like exp(−γτ).

    It follows the step, outside a Rosenbrock solve that would damp it away, and with the exact
    factor 1 − exp(−γh) for γh, so that it is stable for any γ.
    """

    strength: float

    def advance(
        self, ensemble: Ensemble, move: Array, step: float, manifold: Manifold, metric: Metric
    ) -> tuple[Ensemble, int]:
        moved = ensemble + move
        return moved - np.expm1(-self.strength * step) * manifold.pull(moved, metric), 0


@dataclass(frozen=True)
class OnManifold(Unconstrained):
    """VFPDAE: project after every step. A member that fails stays where it was."""

    scheme: Literal["end", "start", "tangent"]

    def enter(self, ensemble: Ensemble, manifold: Manifold, metric: Metric) -> tuple[Ensemble, int]:
        projection = manifold.project(ensemble, metric)
        return projection.ensemble, int(projection.failed.sum())

    def advance(
        self, ensemble: Ensemble, move: Array, step: float, manifold: Manifold, metric: Metric
    ) -> tuple[Ensemble, int]:
        if self.scheme == "tangent":
            move = manifold.tangent(ensemble, move, metric)
        start = ensemble if self.scheme == "start" else None
        moved = manifold.project(ensemble + move, metric, fallback=ensemble, linearised_at=start)
        return moved.ensemble, int(moved.failed.sum())
