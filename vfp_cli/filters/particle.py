"""The regularised particle filter (Musso, Oudjane and Le Gland, 2001), on the feasible set."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from vfp_cli.covariance.operators import factored
from vfp_cli.dynamics.dynamics import Dynamics
from vfp_cli.filters.base import Filter, Outcome, State, Storage
from vfp_cli.filters.method import Analysis, Info, MethodName
from vfp_cli.filters.projector import Projector
from vfp_cli.filters.transforms import Resampled
from vfp_cli.filters.weights import (
    effective_share,
    log_mean,
    longest_rise,
    normalised,
    systematic_sample,
)
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import TINY, Array, Ensemble, centre, variances
from vfp_cli.support.errors import RunError
from vfp_cli.support.streams import BEFORE_START

FEWEST_EFFECTIVE = 10
"""With fewer effective members than this, or than a quarter of all, the weights are degenerate."""
TAILS = 4
"""The jitter's degrees of freedom. Its long steps find a truth that has left the members' bulk."""
SEARCH = 1.5
"""The jitter's width once a reading has lain outside the members, in the survivors' deviations.
It is used only where those few can span the state."""
WITNESSES = 16
"""One copy in so many is not jittered."""


@dataclass(frozen=True)
class Resampling(Filter):
    """Weigh the members by the likelihood, and resample them, in every cycle with a reading.

    So all ensembles are equally weighted. Copies of one member are jittered apart before their next
    forecast, as far as the model's own noise will not part them. A few copies are left as they
    are, to measure that noise.

    Attributes:
        jitter: The kernel's width, as a multiple of Scott's rule.
    """

    jitter: float
    projector: Projector

    regresses = False

    @property
    def storage(self) -> Storage:
        return Storage(
            {"parted": ("state",), "astray": ()},
            columns=("effective_sample_size", "degenerate"),
        )

    def begin(self, ensemble: Ensemble, dynamics: Dynamics) -> State:
        manifold = dynamics.manifold(ensemble, BEFORE_START)
        memory = {"parted": np.zeros(ensemble.shape[1]), "astray": np.zeros(())}
        return State(0, self.projector.initial(ensemble, manifold), memory)

    def step(
        self, state: State, dynamics: Dynamics, observation: Observation
    ) -> tuple[State, Outcome]:
        rng, members = dynamics.streams("filter", state.cycle), len(state.ensemble)
        # Systematic resampling has left the copies of a member next to each other.
        copies = 1 + np.flatnonzero((state.ensemble[1:] == state.ensemble[:-1]).all(axis=1))
        witnesses = copies[~np.isin(copies - 1, copies)][::WITNESSES]
        start = self._jittered(state, np.setdiff1d(copies, witnesses, True), dynamics, rng)
        forecast = dynamics.forecast(start, state.cycle).ensemble
        parted = _parted(forecast, witnesses) if witnesses.size else state.memory["parted"]

        manifold = dynamics.manifold(forecast, state.cycle)
        prior = self.projector(forecast, manifold)
        observation = observation.given(prior.ensemble)
        analysis, effective = Analysis.none(prior.ensemble), float(members)
        if observation:
            analysis, effective = _resampled(prior.ensemble, observation, rng)
            forecast = analysis.transform(forecast)
            manifold = dynamics.manifold(forecast, state.cycle)  # targets go with their members
        analysis.info.failures = prior.failures
        degenerate = effective < _fewest(members)
        astray = degenerate and _lies_outside(observation, prior.ensemble)
        columns = {"effective_sample_size": effective, "degenerate": degenerate}
        predicted = observation.predict_all(prior.ensemble)
        following = state.following(
            dynamics.model.restart(analysis.ensemble, forecast),
            parted=parted,
            astray=np.array(astray),
        )
        return following, Outcome(analysis, observation, predicted, manifold, columns=columns)

    def _jittered(
        self, state: State, copies: Array, dynamics: Dynamics, rng: Generator
    ) -> Ensemble:
        """Each of `copies` takes a random step, and is drawn in to keep the covariance."""
        ensemble, (members, size) = state.ensemble, state.ensemble.shape
        width = min(self.jitter * members ** (-1 / (size + 4)), 1.0)
        widths = np.sqrt(np.maximum(width**2 - state.memory["parted"], 0))
        pull = 1 - np.sqrt(1 - widths**2)
        if state.memory["astray"] and self.jitter and size <= FEWEST_EFFECTIVE:
            widths, pull = np.full(size, SEARCH), np.zeros(size)
        if not (copies.size and widths.any()):
            return ensemble
        deviation = np.sqrt(variances(ensemble))
        standard = centre(ensemble)[1] / np.where(deviation > 0, deviation, np.inf)
        steps = factored(standard / np.sqrt(members - 1)).draw(len(copies), rng)
        steps *= np.sqrt((TAILS - 2) / rng.chisquare(TAILS, (len(copies), 1)))
        moves = widths * steps - pull * standard[copies]
        jittered = ensemble.copy()
        jittered[copies] += deviation * moves
        feasible = self.projector(jittered, dynamics.manifold(ensemble, state.cycle - 1)).ensemble
        return dynamics.model.restart(feasible, ensemble)


def _parted(forecast: Ensemble, witnesses: Array) -> Array:
    """The share of each variable's variance that the model's noise gave it in this forecast."""
    noise = np.square(forecast[witnesses] - forecast[witnesses - 1]).mean(axis=0) / 2
    return noise / (variances(forecast) + TINY)


def _lies_outside(observation: Observation, prior: Ensemble) -> bool:
    residuals = observation.residuals(prior)
    return bool(np.mean(np.square(centre(residuals)[0]) / (1 + variances(residuals))) > 2)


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
    resampled = Resampled(systematic_sample(weights, members, rng))
    info = Info(MethodName.PARTICLES, log_evidence=log_mean(log_likelihood))
    return Analysis(resampled(prior), resampled, info), effective
