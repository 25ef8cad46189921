"""The filter protocol."""

from dataclasses import dataclass
from typing import Protocol

from numpy.random import Generator

from vfp_cli.arrays import Array, Ensemble, Function
from vfp_cli.constraints.manifold import Manifold
from vfp_cli.filters.observation import Observation


def unchanged(past: Array) -> Array:
    return past


@dataclass(frozen=True)
class Analysis:
    """The updated ensemble, and what it took.

    Attributes:
        carry: Applies the same update to a (times, members, state) stack of earlier ensembles.
        failures: How many projections did not converge.
        steps: Of a flow.
        converged: False if a flow gave up, or could not resolve the posterior.
        aim: Where a flow's last step led, before the constraints were applied.
    """

    ensemble: Ensemble
    carry: Function = unchanged
    failures: int = 0
    steps: int = 0
    converged: bool = True
    aim: Ensemble | None = None


class Filter(Protocol):
    def analyse(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        """Update the inflated `forecast`, which is left unchanged."""
