"""An analysis by sampling: from the forecast to a density, to weighted points, and to members."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.random import Generator

from vfp_cli.filters.flow.treatments import Treatment
from vfp_cli.filters.method import Analysis, Info, Method, MethodName
from vfp_cli.filters.rotation import Turn
from vfp_cli.filters.tempering.frame import Frame, standardised
from vfp_cli.filters.tempering.prior import Prior
from vfp_cli.filters.tempering.sampler import Sampler
from vfp_cli.filters.tempering.selection import select_members
from vfp_cli.filters.transforms import IDENTITY, Composed, Regression, Transform
from vfp_cli.numerics.constraints.manifold import Manifold
from vfp_cli.numerics.constraints.metric import MetricName
from vfp_cli.numerics.constraints.system import Constraints
from vfp_cli.numerics.covariance.operators import Covariance, Estimate
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble

BLOCK = 200
"""Members that are paired at a time, since an optimal pairing costs the cube of their number."""


@dataclass(frozen=True)
class Target:
    """The variables of `frame` are sampled, within `constraints`. The others follow them."""

    frame: Frame
    constraints: Constraints


@dataclass(frozen=True, kw_only=True)
class TemperedSMC(Method):
    """The sampler of Del Moral, Doucet and Jasra (2006), from a Gaussian mixture for the forecast.

    As the samples grow, it converges to the posterior of that mixture. As the members grow too,
    the mixture takes on the shape of the forecast, as far as its few components can.

    Attributes:
        estimate: Makes the covariance by which the other variables follow.
        samples: The number of points that it carries; at least four for each member.
        target: The policy's choice of what to sample.
    """

    estimate: Estimate
    treatment: Treatment
    metric: MetricName
    samples: int
    max_steps: int
    target: Target | None = None

    gaussian = False

    def __call__(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        assert self.target is not None
        frame, constraints = self.target.frame, self.target.constraints
        sampler = Sampler(observation, constraints, max(self.samples, 4 * len(forecast)), rng)
        prior = Prior(forecast, frame, constraints, self.metric, sampler.count, rng)
        if not prior.faithful:  # the last projection then has to restore the constraints
            bounds = Constraints(bounds=constraints.bounds)
            prior = Prior(forecast, frame, bounds, self.metric, sampler.count, rng)
        sampled = sampler.run(prior, self.max_steps)
        info = Info(MethodName.SAMPLER, sampled.result, stages=sampled.stages)
        if not info.converged:
            return Analysis(forecast, IDENTITY, info)
        members = select_members(sampled, frame, len(forecast), rng)
        ensemble, transform = _followed(forecast, members, frame, self.estimate(forecast))
        settled = self.treatment.settle(ensemble, manifold)
        info.failures, info.log_evidence = settled.failures, sampled.log_evidence
        return Analysis(settled.ensemble, transform, info)


def _followed(
    forecast: Ensemble, members: Ensemble, frame: Frame, prior: Covariance
) -> tuple[Ensemble, Transform]:
    """Return the analysis that has the sampled variables of `members`. The others follow.

    The new members have nothing to do with the old ones. So each is paired with an old one nearby,
    and the forecast is rotated until its sampled variables line up with theirs. That keeps its
    covariance, and leaves only a small change to be regressed on the other variables.
    """
    scale, old = np.sqrt(len(forecast) - 1), frame.coordinates(forecast)
    members = members[_pairing(old, standardised(frame.coordinates(members)))]
    new = frame.coordinates(members)
    lined_up = standardised(new)
    turn = Turn.between(old / scale, lined_up / scale)
    transform = Composed(turn, Regression(new - lined_up, lined_up.T / scale**2))
    if prior.sample is not None:
        ensemble = transform(forecast)
    else:
        cross = prior.apply(frame.gradients())  # the covariance of the coordinates with the state
        slopes = np.linalg.solve(cross @ frame.gradients().T, cross)
        ensemble = turn(forecast) + (new - lined_up) @ slopes
    ensemble[:, frame.variables] = members[:, frame.variables]
    return ensemble, transform


def _pairing(old: Array, new: Array) -> Array:
    """Pair each row of `old` with a row of `new`, such that the squared distances are least."""
    partners, blocks = np.empty(len(old), int), -(-len(old) // BLOCK)
    slices = (np.array_split(np.argsort(points[:, 0]), blocks) for points in (old, new))
    for rows, others in zip(*slices, strict=True):
        _, best = scipy.optimize.linear_sum_assignment(old[rows] @ new[others].T, maximize=True)
        partners[rows] = others[best]
    return partners
