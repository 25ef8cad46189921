"""Metropolis moves of a population of draws, whose prior is N(0, I), and when they have mixed."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.random import Generator

from vfp_cli.filters.blocks import LikelihoodEstimator
from vfp_cli.numerics.covariance.estimated import correlation_factor
from vfp_cli.support.arrays import TINY, Array
from vfp_cli.tasks.inference.likelihood import Query
from vfp_cli.tasks.inference.proposal import Kind, Proposal
from vfp_cli.tasks.inference.searches import Search

ACCEPTANCE = np.array([1.0, 0.3, 0.25, 0.4])
"""The rate at which the stride of each `Kind` aims."""
LEAST_SHARE = 0.1
CROSS_FITTED = 10
"""From so many dimensions on, each half of the draws is moved by a proposal that is fitted to the
other half. One that has seen a draw is too dense there, which biases the step."""
MAX_DEVIATIONS = 2.5
"""A far draw counts as this far in a correlation, so that it cannot decide alone."""
TAIL = 0.05
"""Whether a draw lies in this share at either end must be forgotten too, as in a funnel's neck."""
FALSE_ALARM = 0.01
"""The chance that settled draws are taken to be drifting in some variable."""


@dataclass(frozen=True)
class Population:
    """Equally weighted draws: their white `scores`, and the estimate of each one's likelihood."""

    scores: Array
    log_likelihoods: Array

    def __getitem__(self, rows: Array | slice) -> "Population":
        return Population(self.scores[rows], self.log_likelihoods[rows])

    def log_targets(self, power: float) -> Array:
        """Return the tempered posterior's log density, without the constant of the prior."""
        return power * self.log_likelihoods - np.vecdot(self.scores, self.scores) / 2


class Mover:
    """Moves the draws by Metropolis steps. The kind that carries them further gets more of them."""

    def __init__(self, size: int, rng: Generator) -> None:
        self.rng, self._shares = rng, np.array([0.6, 0.2, 0.1, 0.1])
        self._strides = np.array([1.0, 0.7, 1.7 / np.sqrt(size), 2.0])

    def mix(
        self,
        start: Population,
        power: float,
        estimator: LikelihoodEstimator,
        enough: float,
        most: int,
    ) -> Search[Query, tuple[Population, float]]:
        """Move the draws until they have mixed, and return their correlation with the `start` too.

        They have mixed once they no longer drift, and that correlation is low `enough`. Copies of
        one draw should lie next to each other.
        """
        history, correlation, (count, size) = [start], 1.0, start.scores.shape
        folds = np.array_split(np.arange(count), 2 if size >= CROSS_FITTED else 1)
        for move in range(most):
            population = history[-1]
            if move % 3 == 0 and (move // 3 + 1).bit_count() == 1:  # at ever longer intervals
                proposals = [Proposal(population.scores[fold]) for fold in reversed(folds)]
                at_start = _features(start, proposals[0])
            population = yield from self._move(population, folds, proposals, power, estimator)
            history = [*history[move % 2 :], population]  # it begins halfway back
            correlation = float((at_start * _features(population, proposals[0])).sum(axis=0).max())
            if correlation < enough and not is_drifting(history[0], population):
                break
        return population, correlation

    def _move(
        self,
        old: Population,
        folds: list[Array],
        proposals: list[Proposal],
        power: float,
        estimator: LikelihoodEstimator,
    ) -> Search[Query, Population]:
        rng, count = self.rng, len(old.scores)
        kinds = rng.choice(len(Kind), count, p=self._shares)
        strides = self._strides[kinds] * rng.lognormal(0, 0.5, count)
        # A whole difference can carry a draw from one mode to another.
        strides[(kinds == Kind.DIFFERENCE) & (rng.random(count) < 0.1)] = 1
        steps = [
            proposal.step(old.scores[fold], kinds[fold], strides[fold], rng)
            for fold, proposal in zip(folds, proposals, strict=True)
        ]
        scores, log_ratios, jumps = map(np.concatenate, zip(*steps, strict=True))
        new = Population(scores, (yield Query(scores, estimator)))
        with np.errstate(invalid="ignore"):
            log_ratios += new.log_targets(power) - old.log_targets(power)
        accepted = log_ratios > -rng.exponential(size=count)
        self._adapt(kinds, accepted, np.where(accepted, jumps, 0))
        return Population(
            np.where(accepted[:, None], scores, old.scores),
            np.where(accepted, new.log_likelihoods, old.log_likelihoods),
        )

    def _adapt(self, kinds: Array, accepted: Array, jumps: Array) -> None:
        tried, taken, gone = (
            np.bincount(kinds, each, len(Kind)) for each in (None, accepted, jumps)
        )
        merits = np.square(gone / (tried + 1)) + TINY
        self._shares = LEAST_SHARE + (1 - len(Kind) * LEAST_SHARE) * merits / merits.sum()
        rates = (taken + 1) / (tried + 1 / ACCEPTANCE)
        self._strides = np.clip(self._strides * np.sqrt(rates / ACCEPTANCE), 0.02, [1, 1, 2, 4])


def is_drifting(before: Population, after: Population) -> bool:
    """Tell whether the draws' likelihood, or the mean or spread of a variable, has changed.

    Each draw is compared with itself, so even a slow drift shows.
    """
    middle = np.median(before.scores, axis=0)
    first, second = (
        np.column_stack([each.log_likelihoods, each.scores, np.abs(each.scores - middle)])
        for each in (before, after)
    )
    changes = second - first
    critical = np.full(changes.shape[1], -scipy.special.ndtri(FALSE_ALARM / 2 / changes.shape[1]))
    critical[0] = 2.5
    return bool((np.abs(changes.sum(axis=0)) > critical * np.linalg.norm(changes, axis=0)).any())


def _features(population: Population, proposal: Proposal) -> Array:
    """Return unit columns: the scores, the whitened ones, their sizes and the likelihood."""
    white, ranks = (
        proposal.whitened(population.scores)[0],
        population.log_likelihoods.argsort().argsort(),
    )
    features = correlation_factor(np.column_stack([population.scores, white, np.abs(white), ranks]))
    limit = MAX_DEVIATIONS / np.sqrt(len(features))
    low, high = np.quantile(population.scores, [TAIL, 1 - TAIL], axis=0)
    tails = population.scores < low, population.scores > high
    return correlation_factor(np.hstack([features.clip(-limit, limit), *tails]))
