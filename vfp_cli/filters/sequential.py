"""The ordinary cycle of an ensemble filter: forecast, prepare the prior, analyse."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.random import Generator

from vfp_cli.filters.automatic import (
    has_ample_members,
    has_room_for_the_past,
    should_decorrelate,
    should_inflate,
    should_rotate,
)
from vfp_cli.filters.base import Filter, Outcome, Prepared, State, Storage, require_finite
from vfp_cli.filters.inflation import MEMORY, Inflation, adapted, adaptive_factor
from vfp_cli.filters.localisation import Localisation
from vfp_cli.filters.method import Analysis, Local, Policy
from vfp_cli.filters.noise import MarkovStep, decorrelation, measured_noise
from vfp_cli.filters.policy import TOLERANCE
from vfp_cli.filters.projector import Projector
from vfp_cli.filters.release import released
from vfp_cli.filters.rotation import random_rotation
from vfp_cli.filters.transforms import IDENTITY, Composed, Transform
from vfp_cli.models.dynamics.dynamics import Dynamics
from vfp_cli.models.dynamics.probes import is_linear
from vfp_cli.numerics.constraints.manifold import Manifold
from vfp_cli.numerics.covariance.sample import directions_of, independent_members
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.streams import BEFORE_START


@dataclass(slots=True)
class Forecast:
    """The members at the end of a cycle, before any observation.

    Attributes:
        transform: Carries earlier ensembles through the forecast.
        nonlinear: Whether a model that is not linear has moved the members.
        loses_spread: Whether sampling error has shrunk their spread, so that `auto` inflates.
        noise: What the model's draws added to each member, if that was measured.
        correction: The part of `noise` that is not the model's own, but decorrelates it.
        crowded: Whether the members are too few to keep that noise apart from earlier ensembles.
    """

    ensemble: Ensemble
    transform: Transform
    nonlinear: bool
    loses_spread: bool
    noise: Array | float = 0.0
    correction: Array | float = 0.0
    crowded: bool = False


@dataclass(slots=True)
class Prior:
    """The members that an analysis starts from.

    Attributes:
        observation: In the form that suits these members, and with any estimated taper.
        predicted: The forecast of every sensor, on which the cycle is scored.
        released: Whether the observations have freed members from a bound since then.
        memory: What the filter remembers for its next cycle.
    """

    ensemble: Ensemble
    observation: Observation
    manifold: Manifold
    inflation: Inflation
    predicted: Array
    released: bool
    memory: dict[str, Array]


@dataclass(frozen=True, kw_only=True)
class Sequential(Filter):
    """One analysis of each forecast, by the method that the `policy` chooses.

    Attributes:
        local: The local analysis whose reach is this filter's, if it localises.
        localisation: Estimates the taper of that analysis.
        always_tapers: Whether it does so even where the members span the state.
        projector: Keeps feasible what the method does not: the first members, the inflated ones,
            and the forecast of a cycle with nothing to assimilate.
        remedy: What to do about an analysis that is not finite.
    """

    policy: Policy
    inflation: float | Literal["adaptive", "auto"]
    rotate: bool | Literal["auto"]
    decorrelate: bool | Literal["auto"]
    local: Local | None
    localisation: Localisation | None = None
    always_tapers: bool = False
    projector: Projector
    remedy: str

    @property
    def storage(self) -> Storage:
        """The filter remembers whether the model is `linear`, so that it is probed only once."""
        storage = Storage(dict.fromkeys((*MEMORY, "linear"), ()))
        if self.localisation is None:
            return storage
        return storage + self.localisation.storage + Storage(columns=(self.localisation.column,))

    @property
    def radius(self) -> float | None:
        return None if self.local is None else self.local.radius

    def check(self, dynamics: Dynamics, cycle: int) -> None:
        if "auto" in (self.inflation, self.rotate):
            dynamics.linear = is_linear(dynamics, cycle)

    def begin(self, ensemble: Ensemble, dynamics: Dynamics) -> State:
        ensemble = self.projector.initial(ensemble, dynamics.manifold(ensemble, BEFORE_START))
        return State(0, ensemble, dict.fromkeys((*MEMORY, "linear"), np.zeros(())))

    def step(
        self, state: State, dynamics: Dynamics, observation: Observation
    ) -> tuple[State, Outcome]:
        forecast = self.forecast(state, dynamics)
        prior = self.prepare(state, forecast, dynamics, observation)
        return self.analyse(state, forecast, prior, dynamics)

    def forecast(self, state: State, dynamics: Dynamics, measure_noise: bool = False) -> Forecast:
        """Forecast the members, and decorrelate the model's noise if that is called for."""
        start, cycle, members = state.ensemble, state.cycle, len(state.ensemble)
        made = dynamics.forecast(start, cycle)
        nonlinear = dynamics.moves(cycle) and not (dynamics.linear or state.memory["linear"])
        if not made.random:
            loses_spread = should_inflate(nonlinear, noisy=False, ample_members=False)
            return Forecast(made.ensemble, IDENTITY, nonlinear, loses_spread)
        directions, decorrelate = directions_of(start), self.decorrelate
        ample = has_ample_members(members, directions)
        loses_spread = should_inflate(nonlinear, noisy=True, ample_members=ample)
        if decorrelate == "auto":
            decorrelate = should_decorrelate(members, directions, dynamics.costly)
        ensemble, correction, noise = made.ensemble, np.zeros(()), np.zeros(())
        if decorrelate or measure_noise:
            noise = measured_noise(start, dynamics, cycle)
        if decorrelate:
            correction = decorrelation(start, ensemble, noise)
            possible = dynamics.manifold(ensemble, cycle).admits(ensemble + correction)
            correction *= possible[:, None]
            ensemble = ensemble + correction
        transform = MarkovStep(start, ensemble) if ample else IDENTITY
        crowded = not has_room_for_the_past(members, directions)
        return Forecast(
            ensemble, transform, nonlinear, loses_spread, noise + correction, correction, crowded
        )

    def prepare(
        self, state: State, forecast: Forecast, dynamics: Dynamics, observation: Observation
    ) -> Prior:
        """Inflate the forecast, and keep it where `observe` is defined."""
        observation = observation.given(forecast.ensemble)
        observation, memory = self._localised(state, forecast.ensemble, observation)
        manifold = dynamics.manifold(forecast.ensemble, state.cycle)
        manifold.after_taper = observation.taper is not None
        memory["linear"] = np.array(dynamics.linear or bool(state.memory["linear"]))
        if not observation:
            predicted = observation.predict_all(forecast.ensemble)
            return Prior(
                forecast.ensemble, observation, manifold, Inflation(1.0), predicted, False, memory
            )

        inflation, adapts = self._inflation(state, forecast, dynamics, observation)
        ensemble = inflation(forecast.ensemble)
        if manifold.constraints.one_sided:
            ensemble = self.projector(ensemble, manifold).ensemble
        predicted = observation.predict_all(ensemble)
        if observation.observer is not None or adapts:
            read = observation.of_present(predicted)
            require_finite(read, "predicted observation", "Check the model's `observe`.")
            memory |= adapted(state.memory, observation, read) if adapts else {}
        freed = None
        if self.projector.exact and (bounds := manifold.constraints.bounds) is not None:
            freed = released(ensemble, observation, bounds, dynamics.streams, state.cycle)
        ensemble = ensemble if freed is None else freed
        was_freed = freed is not None
        return Prior(ensemble, observation, manifold, inflation, predicted, was_freed, memory)

    def analyse(
        self, state: State, forecast: Forecast, prior: Prior, dynamics: Dynamics
    ) -> tuple[State, Outcome]:
        ensemble, observation, manifold = prior.ensemble, prior.observation, prior.manifold
        prepared = Prepared(ensemble, forecast.transform, forecast.crowded)
        if observation:
            rng = dynamics.streams("filter", state.cycle)
            method, rotation = self.policy.choose(ensemble, observation, manifold), IDENTITY
            if method.gaussian:
                rotation, ensemble = self.rotated(forecast, prior, observation, rng)
            carried = Composed(forecast.transform, rotation)
            prepared = Prepared(ensemble, carried, forecast.crowded)
            ensemble, update, info = method(ensemble, observation, manifold, rng)
            require_finite(ensemble, "analysis", self.remedy)
            if prior.released:
                info.log_evidence = None  # that prior has seen the observations
            analysis = Analysis(ensemble, Composed(carried, update), info)
            following = dynamics.model.restart(ensemble, forecast.ensemble)
        else:
            kept = self.projector(ensemble, manifold)
            analysis = Analysis.none(kept.ensemble, kept.failures)
            analysis, following = analysis._replace(transform=forecast.transform), kept.ensemble
        outcome = Outcome(analysis, observation, prior.predicted, manifold, prior.inflation.factor)
        outcome.columns, outcome.prepared = self.columns(observation), prepared
        return state.following(following, **prior.memory), outcome

    def columns(self, observation: Observation) -> dict[str, float]:
        """Return the size of this cycle's estimated taper, which is NaN if it has none."""
        if self.localisation is None:
            return {}
        taper = observation.taper
        return {self.localisation.column: np.nan if taper is None else taper.size}

    def _localised(
        self, state: State, forecast: Ensemble, observation: Observation
    ) -> tuple[Observation, dict[str, Array]]:
        """Return the observation with its estimated taper, and what has been learnt of that."""
        if self.localisation is None:
            return observation, {}
        memory = self.localisation.learnt(state, [forecast], observation)
        if observation and (self.always_tapers or independent_members(forecast) is not None):
            observation = replace(observation, taper=self.localisation.taper(memory, observation))
        return observation, memory

    def rotated(
        self, forecast: Forecast, prior: Prior, observation: Observation, rng: Generator
    ) -> tuple[Transform, Ensemble]:
        """Return a random rotation, and what it makes of the prior.

        It makes the members look Gaussian, and so may take some where none could be. It is then
        left out: with `auto` always, and otherwise if `observe` may be undefined there.
        """
        ensemble, automatic = prior.ensemble, self.rotate == "auto"
        wanted = should_rotate(forecast.nonlinear, *ensemble.shape)
        if not (wanted if automatic else self.rotate):
            return IDENTITY, ensemble
        rotation = random_rotation(ensemble, rng)
        mixed, manifold = rotation(ensemble), prior.manifold
        if automatic and not manifold.admits(mixed).all():
            return IDENTITY, ensemble
        curved = automatic and self.projector.exact and manifold.constraints.equalities is not None
        if curved and not forecast.loses_spread and manifold.distortion(mixed)[1] > 2 * TOLERANCE:
            return IDENTITY, ensemble
        if observation.observer is not None:
            leaves = manifold.inside(ensemble).all() and not manifold.inside(mixed).all()
            if leaves or not np.isfinite(observation.predict(mixed)).all():
                return IDENTITY, ensemble
        return rotation, mixed

    def _inflation(
        self, state: State, forecast: Forecast, dynamics: Dynamics, observation: Observation
    ) -> tuple[Inflation, bool]:
        """Return this cycle's inflation, and whether it adapts.

        No observation would take back the spread of a variable beyond their reach, so that is
        spared. An adaptive factor also spares the constants, which the model has left as they were.
        """
        repeated = state.cycle > 0 and not dynamics.moves(state.cycle)
        if (
            self.inflation == 1
            or repeated
            or (self.inflation == "auto" and not forecast.loses_spread)
        ):
            return Inflation(1.0), False
        reached = None if self.local is None else self.local.reach(observation)
        if not isinstance(self.inflation, str):
            return Inflation(float(self.inflation), reached), False
        changed = (forecast.ensemble != state.ensemble).any(axis=0)
        chosen = changed if reached is None else changed & reached
        return Inflation(adaptive_factor(state.memory), None if chosen.all() else chosen), True
