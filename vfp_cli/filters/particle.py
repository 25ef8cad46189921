"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993), on the feasible set."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from vfp_cli.filters.base import Filter, Outcome, State, Storage
from vfp_cli.filters.jitter import Copies, jitter_moves
from vfp_cli.filters.method import Analysis, Info, MethodName
from vfp_cli.filters.projector import NearestPoint, project_infeasible
from vfp_cli.filters.transforms import Resampled
from vfp_cli.filters.weights import effective_share, longest_rise, normalised, systematic_sample
from vfp_cli.models.dynamics.dynamics import Dynamics
from vfp_cli.numerics.constraints.metric import MetricName
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Ensemble, centre, variances
from vfp_cli.support.errors import RunError
from vfp_cli.support.streams import BEFORE_START

MIN_EFFECTIVE = 10
"""With fewer effective members than this, or than a quarter of all, the weights are degenerate."""


@dataclass(frozen=True)
class Bootstrap(Filter):
    """Weigh the members by the likelihood, and resample them, in every cycle with an observation.

    So all ensembles are equally weighted. It converges to the exact posterior as the members grow.

    Attributes:
        jitter: The width of the kernel that parts the copies, as a multiple of Scott's rule.
        metric: That of the projection.
    """

    jitter: float
    metric: MetricName

    regresses = False

    @property
    def storage(self) -> Storage:
        """What the filter remembers.

        `parted` is the share of each variable's variance that the model's noise gives it, and
        `astray` is whether the last observation lay outside the members.
        """
        memory = {"parted": ("state",), "astray": ()}
        return Storage(memory, columns=("effective_sample_size", "degenerate"))

    def begin(self, ensemble: Ensemble, dynamics: Dynamics) -> State:
        manifold = dynamics.manifold(ensemble, BEFORE_START)
        memory = {"parted": np.zeros(ensemble.shape[1]), "astray": np.zeros(())}
        return State(0, NearestPoint(self.metric).initial(ensemble, manifold), memory)

    def step(
        self, state: State, dynamics: Dynamics, observation: Observation
    ) -> tuple[State, Outcome]:
        rng, members = dynamics.streams("filter", state.cycle), len(state.ensemble)
        start, noise_share = state.ensemble, state.memory["parted"]
        copies = Copies.among(start) if self.jitter else None
        if copies:
            start = self._jittered(state, copies, dynamics, rng)
        forecast = dynamics.forecast(start, state.cycle).ensemble
        if copies:
            noise_share = copies.noise_share(forecast)

        manifold = dynamics.manifold(forecast, state.cycle)
        prior = project_infeasible(forecast, manifold, self.metric, dynamics.model)
        predicted = observation.predict_all(prior.ensemble)
        observation = observation.resolvable(prior.ensemble)
        analysis, effective = Analysis.none(prior.ensemble), float(members)
        if observation:
            analysis, effective = _resampled(prior.ensemble, observation, predicted, rng)
            moved = prior.ensemble is not forecast
            forecast = analysis.transform(forecast) if moved else analysis.ensemble
            manifold = dynamics.manifold(forecast, state.cycle)  # targets go with their members
        analysis.info.failures = prior.failures
        degenerate = effective < _fewest(members)
        outside = degenerate and _lies_outside(observation, prior.ensemble)
        columns = {"effective_sample_size": effective, "degenerate": degenerate}
        following = state.following(
            dynamics.model.restart(analysis.ensemble, forecast),
            parted=noise_share,
            astray=np.array(outside),
        )
        return following, Outcome(analysis, observation, predicted, manifold, columns=columns)

    def _jittered(
        self, state: State, copies: Copies, dynamics: Dynamics, rng: Generator
    ) -> Ensemble:
        """Jitter the copies.

        One that would leave the bounds stays, so that none piles up on them.
        """
        ensemble, (members, size) = state.ensemble, state.ensemble.shape
        width = min(self.jitter * members ** (-1 / (size + 4)), 1.0)
        searching = bool(state.memory["astray"]) and size <= MIN_EFFECTIVE
        moves = jitter_moves(ensemble, copies.others, width, state.memory["parted"], searching, rng)
        if moves is None:
            return ensemble
        jittered = ensemble.copy()
        jittered[copies.others] = ensemble.take(copies.others, axis=0) + moves
        manifold = dynamics.manifold(ensemble, state.cycle - 1)
        jittered = project_infeasible(
            jittered, manifold.of_equalities(), self.metric, dynamics.model
        ).ensemble
        outside = np.flatnonzero(~manifold.inside(jittered))
        jittered[outside] = ensemble[outside]
        return dynamics.model.restart(jittered, ensemble)


def _lies_outside(observation: Observation, prior: Ensemble) -> bool:
    residuals = observation.given(prior).residuals(prior)
    return bool(np.mean(np.square(centre(residuals)[0]) / (1 + variances(residuals))) > 2)


def _fewest(members: int) -> float:
    return min(MIN_EFFECTIVE, members / 4)


def _resampled(
    prior: Ensemble, observation: Observation, predicted: Ensemble, rng: Generator
) -> tuple[Analysis, float]:
    """Return the analysis, and the effective sample size of its weights.

    Degenerate weights are flattened. That underrates the observation, but one surviving member
    would leave no spread to jitter by, and the filter would be lost for good.
    """
    members, log_likelihood = len(prior), observation.log_likelihood_of(predicted)
    if not np.isfinite(highest := log_likelihood.max()):
        raise RunError("no member can explain the observations. Add members, or widen the prior.")
    weights = np.exp(log_likelihood - highest)
    info = Info(MethodName.PARTICLE, log_evidence=float(highest + np.log(weights.mean())))
    weights /= weights.sum()
    effective = members * effective_share(weights)
    if effective < _fewest(members) / 2:
        share = _fewest(members) / 2 / members
        weights = normalised(longest_rise(np.zeros(()), -log_likelihood, 1, share) * log_likelihood)
    resampled = Resampled(systematic_sample(weights, members, rng))
    return Analysis(resampled(prior), resampled, info), effective
