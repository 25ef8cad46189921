"""Keep the variables that are whole numbers whole, under any filter."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from vfp_cli.filters.base import Filter, Outcome, Smoothed, State, Storage
from vfp_cli.models.dynamics.dynamics import Dynamics
from vfp_cli.numerics.constraints.manifold import Manifold
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble

ATTEMPTS = 30


def rounded(states: Ensemble, whole: Array, rng: Generator) -> Ensemble:
    """Round each of the `whole` variables up or down at random, so that its mean is kept.

    The running sums along a member are rounded, with one draw for them all. So neighbours whose
    total is a whole number keep it.
    """
    values = states[:, whole]
    nearest = np.rint(values)
    values = np.where(np.abs(values - nearest) < 1e-9, nearest, values)
    floors, result = np.floor(values), states.copy()
    sums = np.floor((values - floors).cumsum(axis=1).round(9) + rng.random((len(states), 1)))
    result[:, whole] = floors + np.diff(sums, axis=1, prepend=0)
    return result


def rounded_within(
    states: Ensemble, whole: Array, manifold: Manifold, rng: Generator
) -> tuple[Ensemble, int]:
    """Round so that a feasible member stays feasible, and count those for which that failed.

    The other variables restore the constraints. A member that still fails is rounded afresh, with
    its variables in another order, and in the end becomes a copy of one that did not fail.
    """
    if not (states[:, whole] % 1).any():
        return states, 0
    result = rounded(states, whole, rng)
    if not manifold.constraints:
        return result, 0
    feasible = manifold.holds(states, leeway=1e4)
    metric = manifold.metric("variance", states).without(whole, states.shape[1])
    for _ in range(ATTEMPTS):
        if not (broken := np.flatnonzero(feasible & ~manifold.holds(result))).size:
            return result, 0
        again = rounded(states[broken], rng.permutation(whole), rng)
        if len(whole) < states.shape[1]:
            again = manifold.of_members(broken).project(again, metric, fallback=again).ensemble
        result[broken] = again
    failed = feasible & ~manifold.holds(result)
    if not failed.all():
        result[failed] = rng.choice(result[~failed], failed.sum())
    return result, int(failed.sum())


@dataclass(frozen=True)
class WholeNumbers(Filter):
    """Rounds the `whole` variables of all that the `inner` filter hands on."""

    inner: Filter
    whole: Array

    @property
    def regresses(self) -> bool:
        return self.inner.regresses

    @property
    def storage(self) -> Storage:
        return self.inner.storage

    @property
    def radius(self) -> float | None:
        return self.inner.radius

    def check(self, dynamics: Dynamics, cycle: int) -> None:
        self.inner.check(dynamics, cycle)

    def begin(self, ensemble: Ensemble, dynamics: Dynamics) -> State:
        return self.inner.begin(ensemble, dynamics)

    def step(
        self, state: State, dynamics: Dynamics, observation: Observation
    ) -> tuple[State, Outcome]:
        following, outcome = self.inner.step(state, dynamics, observation)
        analysis, rng = outcome.analysis, dynamics.streams("rounding", state.cycle)
        ensemble, failures = rounded_within(analysis.ensemble, self.whole, outcome.manifold, rng)
        analysis.info.failures += failures
        outcome.analysis = analysis._replace(ensemble=ensemble)
        outcome.smoothed = self._smoothed(outcome.smoothed, dynamics)
        following.ensemble = ensemble
        return following, outcome

    def finish(self, state: State, dynamics: Dynamics) -> Sequence[Smoothed]:
        return self._smoothed(self.inner.finish(state, dynamics), dynamics)

    def _smoothed(self, cycles: Sequence[Smoothed], dynamics: Dynamics) -> Sequence[Smoothed]:
        for cycle in cycles:
            manifold = dynamics.manifold(cycle.ensemble, cycle.cycle)
            rng = dynamics.streams("rounding", cycle.cycle, 1)
            cycle.ensemble, failures = rounded_within(cycle.ensemble, self.whole, manifold, rng)
            cycle.failures += failures
        return cycles
