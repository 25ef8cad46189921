"""Many small filters in one ensemble: a block of rows for each draw of the parameters.

One call of the model then serves them all. Each block is a bootstrap particle filter, whose
likelihood is unbiased, or else an ensemble Kalman filter, whose likelihood is approximate.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.random import Generator

from vfp_cli.filters.projector import project_infeasible
from vfp_cli.filters.whole import rounded
from vfp_cli.models.dynamics.dynamics import Dynamics
from vfp_cli.models.dynamics.runners import Forecasts, run_isolating
from vfp_cli.observations.likelihood import LOG_ROOT_TWO_PI
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble, all_finite, anomalies_of, row_sums


@dataclass(frozen=True)
class LikelihoodEstimator:
    """How a draw's likelihood is found: by so many `particles`, or members of a `kalman` filter.

    Attributes:
        laplace: Whether the model has no noise, and the particles are importance samples of each
            subject's random effects.
    """

    particles: int
    kalman: bool = False
    laplace: bool = False

    @property
    def of_state(self) -> "LikelihoodEstimator":
        """The filter of one draw whose random effects are given too."""
        return LikelihoodEstimator(1) if self.laplace else self

    def __str__(self) -> str:
        if self.laplace:
            return f"{self.particles} samples of the effects"
        kind = "Kalman members" if self.kalman else "particles"
        return f"{self.particles} {kind}" if self.particles > 1 else "one row"


@dataclass(frozen=True)
class Step:
    """One cycle of all blocks.

    Attributes:
        densities: Each block's log density of the observations. It is NaN where the model has
            failed on the whole block, whose rows are then those of another.
        made: The forecasts, as they came from the model.
    """

    forecast: Ensemble
    analysis: Ensemble
    densities: Array
    made: Forecasts


def replayed_step(states: Ensemble, observation: Observation) -> Step:
    """Return the step of single rows whose `states` are known already."""
    densities = np.zeros(len(states))
    if observation:
        densities = observation.resolvable(states, screens=False).robust_log_likelihood(states)
    return Step(states, states, densities, Forecasts(states, random=False))


def step_blocks(
    states: Ensemble,
    estimator: LikelihoodEstimator,
    dynamics: Dynamics,
    observation: Observation,
    cycle: int,
) -> Step:
    """Forecast each block of `states`, and take in the observations."""
    size, rng = estimator.particles, dynamics.streams("filter", cycle)
    made = Forecasts(states, random=False)
    if dynamics.moves(cycle):
        run = partial(dynamics.runner.run, dynamics.model)
        made = run_isolating(run, states, dynamics.leg(cycle), size, states.shape[1])
    states, failed = made_feasible(made.ensemble, dynamics, cycle)
    lost: Array = np.asarray(failed.reshape(-1, size).all(axis=1))
    analysis, densities = states, np.zeros(len(lost))
    if lost.all():
        return Step(states, states, np.full(len(lost), np.nan), made)
    if observation:
        observation = observation.resolvable(states, screens=False)  # each draw judges for itself
    if estimator.kalman:
        lost = np.asarray(failed.reshape(-1, size).any(axis=1))
        if observation:
            analysis, densities = _kalman(
                states, size, observation, dynamics.model.parameters.count, rng
            )
            analysis, failed = made_feasible(analysis, dynamics, cycle)
            lost |= failed.reshape(-1, size).any(axis=1)
            if dynamics.model.integers:
                analysis = rounded(analysis, np.array(dynamics.model.integers), rng)
    elif observation or failed.any():
        log_weights = np.zeros(len(states))
        if observation:
            log_weights = observation.robust_log_likelihood(states)
        log_weights[failed] = -np.inf
        analysis, densities = _resampled(states, log_weights.reshape(-1, size), rng)
    return Step(states, analysis, np.where(lost, np.nan, densities), made)


def made_feasible(states: Ensemble, dynamics: Dynamics, cycle: int) -> tuple[Ensemble, Array]:
    """Return the states on the feasible set, and which have failed.

    Another state stands in for those.
    """
    failed = np.zeros(len(states), bool)
    if not all_finite(states):
        failed = ~(row_sums(np.square(states)) < 1e300)
        if failed.all():
            return states, failed
        states = np.where(failed[:, None], states[failed.argmin()], states)
    if not dynamics.model.feasible_set:
        return states, failed
    projection = project_infeasible(
        states, dynamics.manifold(states, cycle), "curvature", dynamics.model
    )
    return projection.ensemble, failed | projection.failed


def _resampled(states: Ensemble, log_weights: Array, rng: Generator) -> tuple[Ensemble, Array]:
    """Resample each block systematically, and return the logarithm of its mean weight too."""
    blocks, size = log_weights.shape
    if size == 1:
        return states, log_weights[:, 0]
    highest = log_weights.max(axis=1)
    possible = np.isfinite(highest)
    log_weights[~possible] = 0
    log_weights -= np.where(possible, highest, 0)[:, None]
    ends = np.exp(log_weights, out=log_weights).cumsum(axis=1)
    densities = np.where(possible, highest + np.log(ends[:, -1] / size), -np.inf)
    ends *= size / ends[:, -1:]
    ends += rng.uniform(1e-9, 1 - 1e-6, (blocks, 1)) + size * np.arange(blocks)[:, None]
    parents = np.bincount(ends.astype(np.intp).ravel()[:-1], minlength=len(states))
    return states.take(parents[: len(states)].cumsum(), axis=0), densities


def _kalman(
    states: Ensemble, size: int, observation: Observation, parameters: int, rng: Generator
) -> tuple[Ensemble, Array]:
    """Update with perturbed observations (Burgers and others, 1998), and return the density too."""
    predicted, count = observation.predict(states), len(observation.values)
    if observation.noise.correlated:
        errors = np.broadcast_to(observation.noise.covariance, (len(states) // size, count, count))
    else:
        variances = np.broadcast_to(observation.error_variances(predicted), predicted.shape)
        errors = (variances.reshape(-1, size, count).mean(axis=1)[..., None] + 1e-200) * np.eye(
            count
        )
    misses = (observation.values - predicted).reshape(-1, size, count)
    mean = misses.mean(axis=1, keepdims=True)
    spread = mean - misses
    total = spread.mT @ spread / (size - 1) + errors
    inverse = np.linalg.inv(total)
    squares = (mean @ inverse @ mean.mT)[:, 0, 0]
    densities = -(np.linalg.slogdet(total)[1] + squares) / 2 - count * LOG_ROOT_TWO_PI

    noise = anomalies_of(rng.standard_normal(misses.shape)) @ np.linalg.cholesky(errors).mT
    blocks = states.reshape(-1, size, states.shape[1]).copy()
    variables = blocks[..., : blocks.shape[2] - parameters]
    gain = inverse @ (spread.mT @ anomalies_of(variables)) / (size - 1)
    variables += (misses + noise) @ gain
    return blocks.reshape(states.shape), densities
