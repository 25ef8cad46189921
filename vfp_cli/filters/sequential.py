"""The ordinary cycle of an ensemble filter: forecast, inflate, analyse."""

from dataclasses import dataclass

import numpy as np

from vfp_cli.dynamics.dynamics import Dynamics
from vfp_cli.filters.base import Analysis, Filter, Outcome, State, Storage, Update, require_finite
from vfp_cli.filters.inflation import MEMORY, Inflation
from vfp_cli.filters.projector import NoProjector
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.streams import BEFORE_START


@dataclass(frozen=True)
class Sequential(Filter):
    """One `update` of each forecast.

    Attributes:
        projector: Keeps feasible what the update does not: the first members, the inflated ones,
            and the forecast of a cycle with nothing to assimilate.
        remedy: What to do about an analysis that is not finite.
    """

    update: Update
    inflation: Inflation
    projector: NoProjector
    remedy: str

    @property
    def storage(self) -> Storage:
        return Storage(dict.fromkeys(MEMORY, ()))

    @property
    def radius(self) -> float | None:
        return None if self.inflation.local is None else self.inflation.local.radius

    def check(self, dynamics: Dynamics, cycle: int) -> None:
        self.inflation.check(dynamics, cycle)

    def begin(self, ensemble: Ensemble, dynamics: Dynamics) -> State:
        ensemble = self.projector.initial(ensemble, dynamics.manifold(ensemble, BEFORE_START))
        return State(0, ensemble, dict.fromkeys(MEMORY, np.zeros(())))

    def step(
        self, state: State, dynamics: Dynamics, observation: Observation
    ) -> tuple[State, Outcome]:
        forecast = dynamics.forecast(state.ensemble, state.cycle)
        return self.assimilate(state, forecast, dynamics, observation.given(forecast))

    def assimilate(
        self, state: State, forecast: Ensemble, dynamics: Dynamics, observation: Observation
    ) -> tuple[State, Outcome]:
        """The rest of the cycle, once the `forecast` is made."""
        manifold = dynamics.manifold(forecast, state.cycle)
        if not observation:
            kept = self.projector(forecast, manifold)
            analysis = Analysis(kept.ensemble, failures=kept.failures)
            outcome = Outcome(analysis, observation, observation.predict_all(forecast), manifold)
            return state.following(kept.ensemble, **self.inflation.recall(state, dynamics)), outcome

        inflate = self.inflation.choose(state, forecast, dynamics, observation)
        prior = inflate(forecast)
        if manifold.constraints.one_sided:
            prior = self.projector(prior, manifold).ensemble  # h never sees a member outside
        predicted = finite_predictions(observation, prior)
        rng = dynamics.streams("filter", state.cycle)
        analysis = self.update.analyse(prior, observation, manifold, rng)
        require_finite(analysis.ensemble, "analysis", self.remedy)

        following = dynamics.model.restart(analysis.ensemble, forecast)
        outcome = Outcome(analysis, observation, predicted, manifold, inflate.factor)
        return state.following(following, **inflate.memory), outcome


def finite_predictions(observation: Observation, ensemble: Ensemble) -> Array:
    """Of every sensor. Those that were read must be finite."""
    predicted = observation.predict_all(ensemble)
    if observation.observer is not None:
        read = predicted[:, observation.present]
        require_finite(read, "predicted observation", "Check the model's `observe`.")
    return predicted
