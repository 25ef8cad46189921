"""The regularised particle filter (Musso, Oudjane and Le Gland, 2001), on the feasible set."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from vfp_cli.covariance.operators import factored
from vfp_cli.dynamics.dynamics import Dynamics
from vfp_cli.filters.base import Analysis, Filter, Outcome, State, Storage
from vfp_cli.filters.projector import NoProjector
from vfp_cli.filters.weights import (
    effective_share,
    log_mean,
    longest_rise,
    normalised,
    systematic_sample,
)
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Ensemble, centre, variances
from vfp_cli.support.errors import RunError
from vfp_cli.support.streams import BEFORE_START

FEWEST_EFFECTIVE = 10
"""With fewer effective members than this, or than a quarter of all, the weights are degenerate."""


@dataclass(frozen=True)
class Resampling(Filter):
    """Weigh the members by the likelihood, and resample them, in every cycle with a reading.

    So all ensembles are equally weighted. Copies of one member are jittered apart after their next
    forecast, as far as the model's own noise has not parted them.

    Attributes:
        jitter: The kernel's width, as a multiple of Scott's rule.
    """

    jitter: float
    projector: NoProjector

    @property
    def storage(self) -> Storage:
        return Storage(columns=("effective_sample_size", "degenerate"))

    def begin(self, ensemble: Ensemble, dynamics: Dynamics) -> State:
        manifold = dynamics.manifold(ensemble, BEFORE_START)
        return State(0, self.projector.initial(ensemble, manifold))

    def step(
        self, state: State, dynamics: Dynamics, observation: Observation
    ) -> tuple[State, Outcome]:
        forecast = dynamics.forecast(state.ensemble, state.cycle)
        manifold = dynamics.manifold(forecast, state.cycle)
        rng, members = dynamics.streams("filter", state.cycle), len(forecast)
        parted = self._jittered(forecast, state.ensemble, rng) if observation else forecast
        prior = self.projector(parted, manifold)
        observation = observation.given(prior.ensemble)
        analysis, effective = Analysis(prior.ensemble), float(members)
        if observation:
            analysis, effective = _resampled(prior.ensemble, observation, rng)
            forecast = analysis.carry(forecast)
            manifold = dynamics.manifold(forecast, state.cycle)  # targets go with their members
        analysis.failures = prior.failures
        columns = {"effective_sample_size": effective, "degenerate": effective < _fewest(members)}
        predicted = observation.predict_all(prior.ensemble)
        following = state.following(dynamics.model.restart(analysis.ensemble, forecast))
        return following, Outcome(analysis, observation, predicted, manifold, columns=columns)

    def _jittered(self, forecast: Ensemble, before: Ensemble, rng: Generator) -> Ensemble:
        """Each copy but the first gets a Gaussian step, and is drawn in to keep the covariance.

        Systematic resampling has left the copies of a member next to each other `before`.
        """
        members, size = forecast.shape
        copies = 1 + np.flatnonzero((before[1:] == before[:-1]).all(axis=1))
        if not (copies.size and self.jitter):
            return forecast
        width = min(self.jitter * members ** (-1 / (size + 4)), 1.0)
        deviation = np.sqrt(variances(forecast))
        unit = np.where(deviation > 0, deviation, np.inf)
        standard = centre(forecast)[1] / unit
        apart = np.square(standard[copies] - standard[copies - 1]).mean(axis=0) / 2
        widths = np.sqrt(np.maximum(width**2 - apart, 0))
        steps = factored(standard / np.sqrt(members - 1)).draw(len(copies), rng)
        moves = widths * steps - (1 - np.sqrt(1 - widths**2)) * standard[copies]
        jittered = forecast.copy()
        jittered[copies] += deviation * moves
        return jittered


def _fewest(members: int) -> float:
    return min(FEWEST_EFFECTIVE, members / 4)


def _resampled(prior: Ensemble, observation: Observation, rng: Generator) -> tuple[Analysis, float]:
    """The analysis, and the effective sample size of its weights.

    Degenerate weights are flattened. That underrates the reading, but one surviving member would
    leave no spread to jitter by, and the filter would be lost for good.
    """
    members, log_likelihood = len(prior), observation.log_likelihood(prior)
    if not np.isfinite(log_likelihood.max()):
        raise RunError("no member can explain the readings. Add members, or widen the prior.")
    weights = normalised(log_likelihood)
    effective = members * effective_share(weights)
    if effective < _fewest(members) / 2:
        share = _fewest(members) / 2 / members
        weights = normalised(longest_rise(np.zeros(()), -log_likelihood, 1, share) * log_likelihood)
    chosen = systematic_sample(weights, members, rng)

    def carry(ensembles: Ensemble) -> Ensemble:
        return ensembles.take(chosen, axis=-2)

    return Analysis(carry(prior), carry, log_evidence=log_mean(log_likelihood)), effective
