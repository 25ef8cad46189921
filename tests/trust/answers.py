"""Three plain ways to a posterior: a fine grid, the Kalman filter, and very many particles."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tests.trust.problem import Moments, Problem
from vfp_cli.support.arrays import Array, Ensemble, Function


@dataclass(frozen=True)
class Grid:
    """For a model that stands still: the posterior after the last observation.

    The grid covers `ranges` of one or two parameters. `log_prior` is their density's logarithm,
    and `states` turns them into states.
    """

    ranges: list[tuple[float, float]]
    log_prior: Function
    states: Function = np.asarray

    def __call__(self, problem: Problem) -> Moments:
        count = 200_000 if len(self.ranges) == 1 else 1200
        middles = (np.arange(count) + 0.5) / count
        axes = np.meshgrid(*(low + (high - low) * middles for low, high in self.ranges))
        points = np.column_stack([axis.ravel() for axis in axes])
        states, log_density = self.states(points), self.log_prior(points)
        predicted = problem.model.predict(states)
        for row in problem.table:
            log_density = log_density + _log_likelihood(problem, row, predicted)
        mean, deviation = _moments(problem.quantities(states), log_density)
        return mean[None], deviation[None]


def log_gaussian(mean: list[float], deviation: float | list[float]) -> Function:
    return lambda points: -np.square((points - mean) / deviation).sum(axis=1) / 2


@dataclass(frozen=True)
class Kalman:
    """For a linear model with the prior N(`mean`, `covariance`), and `noise` added in each step.

    The scored quantities must be linear too. With `last`, only the last time is scored.
    """

    mean: Array
    covariance: Array
    transition: Array | None = None
    noise: Array | float = 0.0
    last: bool = False

    def __call__(self, problem: Problem) -> Moments:
        mean, covariance, identity = self.mean, self.covariance, np.eye(len(self.mean))
        rows, scored = problem.model.predict(identity).T, problem.quantities(identity).T
        errors = np.broadcast_to(np.square(problem.deviation), len(rows))
        means, deviations = [], []
        for time, values in enumerate(problem.table):
            if time and (transition := self.transition) is not None:
                mean = transition @ mean
                covariance = transition @ covariance @ transition.T + self.noise
            for row, value, error in zip(rows, values, errors, strict=True):
                gain = covariance @ row / (row @ covariance @ row + error)
                kept = identity - np.outer(gain, row)
                mean = mean + gain * (value - row @ mean)
                covariance = kept @ covariance @ kept.T + error * np.outer(gain, gain)
            means.append(scored @ mean)
            deviations.append(np.sqrt(np.diag(scored @ covariance @ scored.T)))
        scored_times = slice(-1 if self.last else 0, None)
        return np.array(means[scored_times]), np.array(deviations[scored_times])


def particles(count: int = 50_000) -> Callable[[Problem], Moments]:
    """For a noisy model: the bootstrap particle filter, at every time."""

    def answer(problem: Problem) -> Moments:
        model, rng, moments = problem.model, np.random.default_rng(1), []
        states: Ensemble = model.initial_ensemble(count, rng)
        for time, row in enumerate(problem.table):
            states = model.forecast(states, time - 1, time, rng) if time else states
            log_weights = _log_likelihood(problem, row, model.predict(states))
            moments.append(_moments(problem.quantities(states), log_weights))
            weights = np.exp(log_weights - log_weights.max())
            states = states.repeat(rng.multinomial(count, weights / weights.sum()), axis=0)
        means, deviations = np.swapaxes(moments, 0, 1)
        return means, deviations

    return answer


def _log_likelihood(problem: Problem, row: Array, predicted: Array) -> Array:
    return -np.square((predicted - row) / problem.deviation).sum(axis=1) / 2


def _moments(values: Array, log_weights: Array) -> Moments:
    weights = np.exp(log_weights - log_weights.max())
    mean = np.average(values, axis=0, weights=weights)
    return mean, np.sqrt(np.average(np.square(values - mean), axis=0, weights=weights))
