"""The filter protocol."""

from dataclasses import dataclass
from typing import Protocol

from numpy.random import Generator

from vfp_cli.arrays import Ensemble, Function
from vfp_cli.constraints.manifold import Manifold
from vfp_cli.filters.observation import Observation


@dataclass(frozen=True)
class Analysis:
    """The updated ensemble, and what it took.

    `carry` applies the same update to a (times, members, state) stack of earlier ensembles.
    `failures` counts projections that did not converge.
    """

    ensemble: Ensemble
    carry: Function
    failures: int = 0
    steps: int = 0


class Filter(Protocol):
    def analyse(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        """Update the inflated `forecast`, which is left unchanged."""
