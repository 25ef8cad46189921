"""Three plain ways to a posterior: the Kalman filter and smoother, a grid, and many particles."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.random import Generator

from vfp_cli.cli.studies.trust.parts import LinearGaussian
from vfp_cli.cli.studies.trust.problems import Problem
from vfp_cli.support.arrays import Array, Ensemble

PARTICLES = 100_000
AGREEMENT = 0.15
"""Two approximate answers agree if they differ by less, in the units of `Answer.errors`."""


@dataclass(frozen=True)
class Answer:
    """Each variable's posterior mean and deviation, with a row for each cycle."""

    means: Array
    deviations: Array
    log_likelihood: float = np.nan

    def errors(self, other: "Answer") -> Array:
        """Return the RMS error over the cycles of each mean in `other`, in these deviations."""
        return np.sqrt(np.square((other.means - self.means) / self.deviations).mean(axis=0))

    def spreads(self, other: "Answer") -> Array:
        """Return the geometric mean over the cycles of each deviation in `other` over this."""
        return np.exp(np.log(np.maximum(other.deviations / self.deviations, 1e-99)).mean(axis=0))


def solve(problem: Problem, rng: Generator) -> Answer | None:
    """Solve a problem in the best way that applies.

    None if two tries of an approximate way disagree.
    """
    pieces = problem.model.parts
    if all(part.linear for part in pieces) and set(problem.model.responses) == {"straight"}:
        return kalman(problem)
    with np.errstate(all="ignore"):
        if pieces[0].from_normal is not None and len(pieces) == 1:
            first, second = on_grid(problem, 401), on_grid(problem, 550)
        else:
            first, second = bootstrap(problem, rng), bootstrap(problem, rng)
        gaps = np.append(first.errors(second), np.abs(np.log(first.spreads(second))))
    if not (gaps < AGREEMENT).all():
        return None
    return Answer((first.means + second.means) / 2, (first.deviations + second.deviations) / 2)


def kalman(problem: Problem, smooth: bool = False) -> Answer:
    """Run the Kalman filter, in Joseph's form; with `smooth`, the Rauch-Tung-Striebel smoother."""
    assert problem.deviations is not None
    model, log_likelihood = _joined(problem), 0.0
    mean, covariance, step = model.mean, model.root @ model.root.T, model.transition
    forecasts, analyses = [], []
    for time, values in enumerate(problem.readings):
        if time:
            mean, covariance = step @ mean, step @ covariance @ step.T + model.noise @ model.noise.T
        forecasts.append((mean, covariance))
        for sensor in np.flatnonzero(~np.isnan(values)):
            row, error = problem.model.weights[sensor], problem.deviations[sensor] ** 2
            innovation, variance = values[sensor] - row @ mean, row @ covariance @ row + error
            log_likelihood -= (innovation**2 / variance + np.log(2 * np.pi * variance)) / 2
            gain = covariance @ row / variance
            kept = np.eye(len(mean)) - np.outer(gain, row)
            mean = mean + gain * innovation
            covariance = kept @ covariance @ kept.T + error * np.outer(gain, gain)
        analyses.append((mean, covariance))
    for time in reversed(range(len(analyses) - 1) if smooth else ()):
        (mean, covariance), (later, later_covariance) = analyses[time : time + 2]
        expected, expected_covariance = forecasts[time + 1]
        gain = covariance @ step.T @ np.linalg.pinv(expected_covariance, hermitian=True)
        learnt = gain @ (later_covariance - expected_covariance) @ gain.T
        analyses[time] = mean + gain @ (later - expected), covariance + learnt
    means, covariances = map(np.array, zip(*analyses, strict=True))
    return Answer(means, np.sqrt(covariances.diagonal(axis1=1, axis2=2)), log_likelihood)


def on_grid(problem: Problem, count: int) -> Answer:
    """Solve one part without noise, on a grid of `count` first states along each unknown."""
    part, axis = problem.model.parts[0], np.linspace(-4.5, 4.5, count)
    assert part.from_normal is not None
    normal = np.column_stack([grid.ravel() for grid in np.meshgrid(*[axis] * part.unknowns)])
    states, log_weights = part.from_normal(normal), -np.square(normal).sum(axis=1) / 2
    rng, moments = np.random.default_rng(0), []
    for time, values in enumerate(problem.readings):
        states = part.step(states, rng) if time else states
        log_weights = log_weights + _log_likelihood(problem, values, states)
        moments.append(_moments(states, _weights(log_weights)))
        matters = log_weights > log_weights.max() - 40
        states, log_weights = states[matters], log_weights[matters]
    return Answer(*np.swapaxes(moments, 0, 1))


def bootstrap(problem: Problem, rng: Generator, count: int = PARTICLES) -> Answer:
    """Run the bootstrap particle filter, which resamples when half of its weights are spent."""
    model, moments = problem.model, []
    states, log_weights = model.initial_ensemble(count, rng), np.zeros(count)
    for time, values in enumerate(problem.readings):
        states = model.forecast(states, time - 1, time, rng) if time else states
        log_weights = log_weights + _log_likelihood(problem, values, states)
        weights = _weights(log_weights)
        moments.append(_moments(states, weights))
        if weights @ weights > 2 / count:
            ends = np.floor(np.cumsum(weights) * count + rng.random()).astype(int)
            states = states.repeat(np.diff(ends, prepend=0), axis=0)
            log_weights = np.zeros(len(states))
    return Answer(*np.swapaxes(moments, 0, 1))


def _joined(problem: Problem) -> LinearGaussian:
    """Return the parts' matrices, side by side."""
    each = [part.linear for part in problem.model.parts if part.linear]
    return LinearGaussian(
        transition=scipy.linalg.block_diag(*(linear.transition for linear in each)),
        noise=scipy.linalg.block_diag(*(linear.noise for linear in each)),
        mean=np.concatenate([linear.mean for linear in each]),
        root=scipy.linalg.block_diag(*(linear.root for linear in each)),
    )


def _log_likelihood(problem: Problem, values: Array, states: Ensemble) -> Array:
    """Return the log-likelihood, up to a constant."""
    read = ~np.isnan(values)
    predicted, values = problem.model.observe(states)[:, read], values[read]
    if problem.deviations is None:
        return np.log(predicted) @ values - predicted.sum(axis=1)
    return -np.square(predicted - values) @ (0.5 / np.square(problem.deviations[read]))


def _weights(log_weights: Array) -> Array:
    weights = np.exp(log_weights - np.nanmax(log_weights))
    weights[np.isnan(weights)] = 0
    return weights / weights.sum()


def _moments(states: Ensemble, weights: Array) -> tuple[Array, Array]:
    mean = weights @ states
    return mean, np.sqrt(weights @ np.square(states - mean))
