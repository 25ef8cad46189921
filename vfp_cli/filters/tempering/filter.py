"""Decide whether a Gaussian flow will do, and sample the posterior where it will not."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from vfp_cli.constraints.manifold import Manifold
from vfp_cli.constraints.metric import MetricName
from vfp_cli.constraints.system import Constraints
from vfp_cli.covariance.operators import Covariance, Estimate
from vfp_cli.filters.base import Analysis, Update
from vfp_cli.filters.flow.fit import Fit
from vfp_cli.filters.flow.treatments import OnManifold, Unconstrained
from vfp_cli.filters.rotation import rotation_between
from vfp_cli.filters.tempering import MOST_VARIABLES
from vfp_cli.filters.tempering.frame import Frame, dependence, standardised
from vfp_cli.filters.tempering.prior import Prior
from vfp_cli.filters.tempering.sampler import Sampler
from vfp_cli.filters.tempering.selection import select_members
from vfp_cli.filters.tempering.shape import BEND, bends, is_lumpy
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble, anomalies_of, variances

MOST_DIRECTIONS = 20
"""That are sampled. In more, the sample's own error would outweigh what it mends."""
CURVE = 0.2
"""How far, as a share of the spread, the projection may move a Gaussian analysis."""


@dataclass(frozen=True, kw_only=True)
class Tempered:
    """The `gaussian` flow where the posterior is nearly Gaussian, and a sampler elsewhere.

    Only the variables that the readings or the constraints depend on are sampled. The others
    follow by regression. If those are too many, or the members do not span them, the Gaussian flow
    stands, and counts as unconverged if `observe` still bends across its members.

    Attributes:
        estimate: Makes the covariance by which the other variables follow.
        samples: The number of points that the sampler carries; at least four for each member.
    """

    gaussian: Update
    estimate: Estimate
    treatment: Unconstrained
    samples: int
    max_steps: int

    def analyse(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        problem = forecast, observation, manifold, rng
        bent = bends(observation, forecast)
        lumpy = manifold.constraints.equalities is None and is_lumpy(forecast)
        sampled = self._sample(*problem, needed=True, whole=lumpy) if bent or lumpy else None
        if sampled is not None and sampled.converged:
            return sampled
        analysis = self.gaussian.analyse(*problem)
        if not bent:
            bent = bends(observation, analysis.ensemble)
            if bent or self._strained(analysis, observation, manifold):
                sampled = self._sample(*problem, needed=bent)
        if sampled is not None:
            return sampled if sampled.converged else replace(analysis, converged=False)
        if bent and Fit(observation, analysis.ensemble).scatter.mean() > 1:
            return replace(analysis, converged=False)
        return analysis

    def _strained(self, analysis: Analysis, observation: Observation, manifold: Manifold) -> bool:
        """Whether the constraints moved the Gaussian analysis by enough to distort it."""
        ensemble, aim, constraints = analysis.ensemble, analysis.aim, manifold.constraints
        if aim is None or aim.shape[1] > MOST_VARIABLES:
            return False
        if not (self._keeps_constraints and constraints and _shared(constraints)):
            return False
        strained = analysis.failures > 0 or not manifold.inside(aim).all()
        if not strained and constraints.equalities is not None:
            weights = manifold.metric(self.metric, ensemble).weights
            precision = np.broadcast_to(1 / np.where(weights, weights, np.inf), ensemble.shape[1])
            moved = np.square(ensemble - aim).mean(axis=0) @ precision
            shift = observation.residuals(ensemble) - observation.residuals(aim)
            strained = (
                moved > CURVE**2 * (variances(ensemble) @ precision)
                or np.square(shift).mean(axis=0).max() > (3 * BEND) ** 2
            )
        # Sampling helps only if it can take the constraints in.
        return strained and _frame(ensemble, _constrained(ensemble, constraints)) is not None

    def _sample(
        self,
        forecast: Ensemble,
        observation: Observation,
        manifold: Manifold,
        rng: Generator,
        needed: bool,
        whole: bool = False,
    ) -> Analysis | None:
        """None if there are too many directions to sample.

        If the prior cannot be put on the constraints, it is sampled without them where that is
        `needed`, and the last projection has to restore them. With `whole`, no variable is left
        to a regression.
        """
        if forecast.shape[1] > MOST_VARIABLES:
            return None
        forecast = self.treatment.enter(forecast, manifold).ensemble
        constraints = manifold.constraints if self._keeps_constraints else Constraints()
        observed, prior = _observed(forecast, observation) | whole, None
        if constraints and _shared(constraints):
            variables = observed | _constrained(forecast, constraints)
            prior = self._prior(forecast, variables, constraints, rng)
        if prior is None or not prior.faithful:
            bounds = Constraints(bounds=constraints.bounds)
            prior = self._prior(forecast, observed, bounds, rng) if needed else None
        if prior is None:
            return None

        sampler = Sampler(prior, observation, rng)
        sampled = sampler.run(self.max_steps)
        if not sampled.converged:
            return Analysis(forecast, steps=sampled.steps, converged=False)
        members = select_members(sampler, sampled, len(forecast), rng)
        analysis = _followed(forecast, members, prior.frame, self.estimate(forecast))
        settled = self.treatment.settle(analysis.ensemble, manifold)
        return Analysis(
            settled.ensemble,
            analysis.carry,
            failures=settled.failures,
            steps=sampled.steps,
            log_evidence=sampled.log_evidence,
        )

    def _prior(
        self, forecast: Ensemble, variables: Array, constraints: Constraints, rng: Generator
    ) -> Prior | None:
        if (frame := _frame(forecast, variables)) is None:
            return None
        feasible, count = Manifold(constraints, forecast), max(self.samples, 4 * len(forecast))
        return Prior(forecast, frame, feasible, feasible.metric(self.metric, forecast), count, rng)

    @property
    def metric(self) -> MetricName:
        return self.treatment.metric if isinstance(self.treatment, OnManifold) else "euclidean"

    @property
    def _keeps_constraints(self) -> bool:
        return isinstance(self.treatment, OnManifold)


def _shared(constraints: Constraints) -> bool:
    """Whether all members have one feasible set, which a sampled point can then be put on."""
    return not constraints.per_member and constraints.subspace is None


def _observed(ensemble: Ensemble, observation: Observation) -> Array:
    """Which variables the readings depend on."""
    if (observer := observation.observer) is not None:
        return dependence(observer, ensemble, observation.indices)
    return np.bincount(observation.indices, minlength=ensemble.shape[1]) > 0


def _constrained(ensemble: Ensemble, constraints: Constraints) -> Array:
    """Which variables the constraints depend on."""
    variables = np.zeros(ensemble.shape[1], bool)
    if constraints.bounds is not None:
        variables |= np.isfinite(constraints.bounds).any(axis=0)
    for functions in (constraints.equalities, constraints.inequalities):
        if functions is not None:
            variables |= dependence(functions, ensemble, slice(None))
    return variables


def _frame(ensemble: Ensemble, variables: Array) -> Frame | None:
    """A frame for `variables`, if they vary in few directions and the members span those."""
    frame = Frame(ensemble, variables)
    spanned = frame.rank < len(ensemble) - 1 or frame.rank == len(frame.variables)
    return frame if spanned and 0 < frame.rank <= MOST_DIRECTIONS else None


def _followed(forecast: Ensemble, members: Ensemble, frame: Frame, prior: Covariance) -> Analysis:
    """The analysis whose sampled variables are those of `members`, and whose others follow them.

    The new members have nothing to do with the old ones. So the forecast is first rotated until its
    sampled variables line up with theirs, which keeps its covariance, and leaves only a small
    change to be regressed on the other variables, and on earlier cycles for a smoother.
    """
    scale = np.sqrt(len(forecast) - 1)
    old, new = frame.coordinates(forecast), frame.coordinates(members)
    lined_up = standardised(new)
    turn = rotation_between(old / scale, lined_up / scale)

    def rotate(ensembles: Array) -> Array:
        anomalies = anomalies_of(ensembles)
        return ensembles - anomalies + turn(anomalies)

    def carry(ensembles: Array) -> Array:
        return rotate(ensembles) + (new - lined_up) @ (old.T @ anomalies_of(ensembles)) / scale**2

    if prior.sample is not None:
        ensemble = carry(forecast)
    else:
        cross = prior.apply(frame.gradients())  # the covariance of the coordinates with the state
        ensemble = rotate(forecast) + (new - lined_up) @ np.linalg.solve(
            cross @ frame.gradients().T, cross
        )
    ensemble[:, frame.variables] = members[:, frame.variables]
    return Analysis(ensemble, carry)
