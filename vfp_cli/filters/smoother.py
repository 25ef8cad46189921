"""The fixed-lag smoother: each analysis also updates the ensembles of the last few cycles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vfp_cli.filters.base import Filter, Outcome, Smoothed, State, Storage, require_finite
from vfp_cli.filters.localisation import Localisation
from vfp_cli.filters.method import MethodName
from vfp_cli.filters.projector import Projector
from vfp_cli.filters.serial import SerialUpdate
from vfp_cli.filters.wrappers import reweighted
from vfp_cli.models.dynamics.dynamics import Dynamics
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble

SMOOTHED, FILTERED = "window_smoothed", "window_filtered"
"""The last `lag` cycles, oldest first: as later observations have updated them, and as they were
analysed. The second sets per-member targets, and is where a failed projection goes back to."""


@dataclass(frozen=True)
class Smoothing(Filter):
    """The `inner` filter, which it leaves alone.

    Attributes:
        projector: Treats each cycle as it leaves.
        localisation: Estimates a taper for each lag. Without one, chance correlations between the
            observations and the earlier states would take away the spread of those.
    """

    inner: Filter
    lag: int
    projector: Projector
    localisation: Localisation | None = None

    @property
    def storage(self) -> Storage:
        stacks = dict.fromkeys((SMOOTHED, FILTERED), ("lag", "member", "state"))
        storage = self.inner.storage + Storage(stacks, {"lag": self.lag})
        return storage if self.localisation is None else storage + self.localisation.storage

    @property
    def radius(self) -> float | None:
        return self.inner.radius

    @property
    def regresses(self) -> bool:
        return self.inner.regresses

    def check(self, dynamics: Dynamics, cycle: int) -> None:
        self.inner.check(dynamics, cycle)

    def begin(self, ensemble: Ensemble, dynamics: Dynamics) -> State:
        state, none = self.inner.begin(ensemble, dynamics), np.empty((0, *ensemble.shape))
        return State(0, state.ensemble, {**state.memory, SMOOTHED: none, FILTERED: none})

    def step(
        self, state: State, dynamics: Dynamics, observation: Observation
    ) -> tuple[State, Outcome]:
        following, outcome = self.inner.step(state, dynamics, observation)
        smoothed, filtered = (state.memory[name][: state.cycle] for name in (SMOOTHED, FILTERED))
        smoothed, learnt = self._updated(state, smoothed, outcome)
        if len(smoothed) == self.lag:
            oldest = state.cycle - self.lag
            outcome.smoothed = [self._final(oldest, smoothed[0], filtered[0], dynamics)]
            smoothed, filtered = smoothed[1:], filtered[1:]
        newest = outcome.analysis.ensemble[None]
        stacks = {
            SMOOTHED: np.concatenate([smoothed, newest]),
            FILTERED: np.concatenate([filtered, newest]),
        }
        return replace(following, memory={**following.memory, **stacks, **learnt}), outcome

    def _updated(
        self, state: State, earlier: Array, outcome: Outcome
    ) -> tuple[Array, dict[str, Array]]:
        """Return the `earlier` ensembles after this analysis, and the memory of their tapers."""
        observation, prepared = outcome.observation, outcome.prepared
        is_local = observation.taper is not None or self.radius is not None
        learnt = {}
        if self.localisation and prepared and (is_local or prepared.has_chance_correlations):
            carried = prepared.transform(earlier) if len(earlier) else earlier
            ensembles = [prepared.ensemble, *carried[::-1]]
            learnt = self.localisation.learnt(state, ensembles, observation)
            is_gaussian = outcome.analysis.info.method in (MethodName.KALMAN, MethodName.FLOW)
            if len(earlier) and is_gaussian:
                taper = partial(self.localisation.taper, learnt, observation)
                tapers = [taper(age) for age in range(len(ensembles))]
                observation = replace(reweighted(observation, prepared.ensemble), taper=tapers[0])
                update = SerialUpdate.of(observation, observation.residuals(prepared.ensemble))
                return np.array(list(map(update.applied, carried, tapers[:0:-1]))), learnt
        return outcome.analysis.transform(earlier) if len(earlier) else earlier, learnt

    def finish(self, state: State, dynamics: Dynamics) -> Sequence[Smoothed]:
        cycles = range(max(state.cycle - self.lag, 0), state.cycle)
        held = zip(cycles, state.memory[SMOOTHED], state.memory[FILTERED], strict=False)
        return [self._final(*past, dynamics) for past in held]

    def _final(
        self, cycle: int, smoothed: Ensemble, filtered: Ensemble, dynamics: Dynamics
    ) -> Smoothed:
        require_finite(smoothed, "smoothing", "Lower smoother.lag.")
        manifold = dynamics.manifold(filtered, cycle)
        projection = self.projector(smoothed.copy(), manifold)
        violations = manifold.violations(projection.ensemble)
        ensemble = dynamics.gathered(projection.ensemble)
        return Smoothed(cycle, ensemble, violations, projection.failures)
