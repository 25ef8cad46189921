"""Carry a sample of the prior to the posterior, by raising the likelihood's power from 0 to 1.

This is the sequential Monte Carlo sampler of Del Moral, Doucet and Jasra (2006). Each step weighs
the points by a little more of the likelihood, resamples them, and moves them by Metropolis steps.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from vfp_cli.filters.method import ResultCode
from vfp_cli.filters.tempering.frame import root_and_inverse
from vfp_cli.filters.tempering.prior import Prior
from vfp_cli.filters.weights import log_mean, longest_rise, normalised, systematic_sample
from vfp_cli.numerics.constraints.system import Constraints
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble, centre

EFFECTIVE_SHARE = 0.4
"""A step is shortened until its weights leave this share of the points effective."""
MAX_MOVES = 25
MIXED, STUCK = 0.35, 0.95
"""Correlations of the misfits before and after a step's moves: enough, and a failure."""
MAX_STUCK = 2
"""Steps whose moves may fail. Each leaves fewer distinct points, by `EFFECTIVE_SHARE`."""
ACCEPTANCE = 0.35
ROWS_PER_POINT = 500
"""The budget of rows through the user's functions. No move begins once it is spent."""


@dataclass(frozen=True)
class Points:
    """A row for each point. `misfit` is −log likelihood, and is infinite where not feasible."""

    coordinates: Array
    states: Ensemble
    log_prior: Array
    misfit: Array

    def __getitem__(self, rows: Array) -> "Points":
        return Points(*(values[rows] for values in vars(self).values()))

    def replaced(self, rows: Array, others: "Points") -> "Points":
        columns = [values.copy() for values in vars(self).values()]
        for column, other in zip(columns, vars(others).values(), strict=True):
            column[rows] = other[rows]
        return Points(*columns)


@dataclass(frozen=True)
class Sampled:
    """Weighted `points`, which stand for the posterior if the `result` is a success."""

    points: Points
    weights: Array
    stages: int
    result: ResultCode
    log_evidence: float | None = None


class Sampler:
    """One analysis with `count` points. Its budget of calls runs from when it is made."""

    def __init__(
        self, observation: Observation, constraints: Constraints, count: int, rng: Generator
    ) -> None:
        self.observation, self.count, self.rng, self._stride = observation, count, rng, 1.0
        functions = observation.observer, constraints.equalities, constraints.inequalities
        self._meters = [function.rows for function in functions if function is not None]
        self._most_rows = self._rows() + ROWS_PER_POINT * count

    def run(self, prior: Prior, max_stages: int) -> Sampled:
        points = self._evaluate(prior, prior.sample, *prior.placed)
        possible = np.isfinite(points.misfit)
        points = points[possible]
        if len(points.misfit) < 10 * prior.frame.rank:
            return Sampled(points, np.empty(0), 1, ResultCode.STUCK)
        log_weights, power, stuck = prior.log_tilt(points.states), 0.0, 0
        log_evidence = float(np.log(possible.sum() / prior.placed[1].sum()))
        for stage in range(1, max_stages + 1):
            rise = longest_rise(log_weights, points.misfit, 1 - power, EFFECTIVE_SHARE)
            log_evidence += log_mean(log_weights - rise * points.misfit) - log_mean(log_weights)
            weights = normalised(log_weights - rise * (points.misfit - points.misfit.min()))
            if rise == 1 - power:
                return Sampled(points, weights, stage, ResultCode.SUCCESS, log_evidence)
            if self._rows() > self._most_rows:
                return Sampled(points, weights, stage, ResultCode.MAX_ROWS)
            power += rise
            chosen = systematic_sample(weights, self.count, self.rng)
            points, correlation = self._mix(prior, points[chosen], power)
            log_weights = np.zeros(len(chosen))
            stuck += correlation > STUCK
            if stuck > MAX_STUCK:
                return Sampled(points, weights, stage, ResultCode.STUCK)
        return Sampled(points, weights, max_stages, ResultCode.MAX_STEPS)

    def _misfit(self, states: Ensemble, feasible: Array) -> Array:
        """Return each state's misfit, calling `observe` only on those that are feasible."""
        misfit = np.full(len(states), np.inf)
        if feasible.any():
            misfit[feasible] = -self.observation.log_likelihood(states[feasible])
        return misfit

    def _rows(self) -> int:
        return sum(meter() for meter in self._meters)

    def _evaluate(
        self, prior: Prior, coordinates: Array, states: Ensemble, feasible: Array
    ) -> Points:
        log_prior = prior.mixture.log_density(coordinates) + prior.log_tilt(states)
        return Points(coordinates, states, log_prior, self._misfit(states, feasible))

    def _mix(self, prior: Prior, points: Points, power: float) -> tuple[Points, float]:
        """Move the points until their misfits have forgotten where they began.

        The proposal is Crank-Nicolson's about the points' own Gaussian fit. A stride of 1 draws
        afresh from that fit, and a short one is a random walk, which suits a ring or several modes.
        """
        rng, count, before = self.rng, len(points.misfit), points.misfit
        mean, anomalies = centre(points.coordinates)
        root, inverse = root_and_inverse(anomalies / np.sqrt(count - 1))
        for _ in range(MAX_MOVES):
            strides = np.minimum(self._stride * rng.lognormal(0, 0.7, (count, 1)), 1)
            old = (points.coordinates - mean) @ inverse
            new = np.sqrt(1 - strides**2) * old + strides * rng.standard_normal(old.shape)
            coordinates = mean + new @ root
            proposed = self._evaluate(prior, coordinates, *prior.place(coordinates))
            log_ratio = (
                proposed.log_prior
                - points.log_prior
                - power * (proposed.misfit - points.misfit)
                + (np.vecdot(new, new) - np.vecdot(old, old)) / 2
            )
            accepted = np.isfinite(proposed.misfit) & (log_ratio > -rng.exponential(size=count))
            points = points.replaced(accepted, proposed)
            self._stride = min(self._stride * np.clip(accepted.mean() / ACCEPTANCE, 0.3, 2), 3)
            correlation = _correlation(before, points.misfit)
            if correlation < MIXED or self._rows() > self._most_rows:
                break
        return points, correlation


def _correlation(first: Array, second: Array) -> float:
    first, second = first - first.mean(), second - second.mean()
    scale = np.linalg.norm(first) * np.linalg.norm(second)
    return float(first @ second / scale) if scale > 0 else 0.0
