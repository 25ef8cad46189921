"""Metropolis moves of a population of draws, whose prior is N(0, I)."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.random import Generator

from vfp_cli.filters.blocks import LikelihoodEstimator
from vfp_cli.filters.tempering.mixture import Mixture
from vfp_cli.support.arrays import Array, centre
from vfp_cli.tasks.inference.likelihood import Query
from vfp_cli.tasks.inference.searches import Search

WIDENING, TAIL_SHARE, TAIL_WIDENING = 1.2, 0.1, 4.0
"""A proposal's covariances are wider than the fit's, and a share of it is far wider."""
ACCEPTANCE = 0.25
REFIT_EVERY = 3


@dataclass(frozen=True)
class Population:
    """Equally weighted draws: their normal `scores`, and the estimate of each one's likelihood."""

    scores: Array
    log_likelihoods: Array

    def __getitem__(self, rows: Array | slice) -> "Population":
        return Population(self.scores[rows], self.log_likelihoods[rows])

    def log_targets(self, power: float) -> Array:
        """Return the tempered posterior's log density, without the constant of the prior."""
        return power * self.log_likelihoods - np.vecdot(self.scores, self.scores) / 2


class Proposal:
    """A Gaussian mixture that covers some draws, so that it can follow a ridge or several modes."""

    def __init__(self, scores: Array) -> None:
        distinct, size = np.unique(scores, axis=0), scores.shape[1]
        self.mean, anomalies = centre(distinct)
        covariance = anomalies.T @ anomalies / max(len(distinct) - 1, 1)
        self.root = np.linalg.cholesky(covariance + np.diag(1e-9 * covariance.diagonal() + 1e-24))
        fit = Mixture(np.ones(1), np.zeros((1, size)), np.eye(size)[None])
        if len(distinct) > 2 * size + 2:
            fit = Mixture.fitted(self.whitened(distinct))
        self._mixture = Mixture(
            np.append((1 - TAIL_SHARE) * fit.shares, TAIL_SHARE * fit.shares),
            np.tile(fit.means, (2, 1)),
            np.vstack([WIDENING * fit.covariances, TAIL_WIDENING * fit.covariances]),
        )

    def whitened(self, scores: Array) -> Array:
        return scipy.linalg.solve_triangular(self.root, (scores - self.mean).T, lower=True).T

    def draw(self, count: int, rng: Generator) -> Array:
        mixture = self._mixture
        components = rng.choice(len(mixture.shares), count, p=mixture.shares)
        white = rng.standard_normal((count, len(self.mean)))
        for component, root in enumerate(np.linalg.cholesky(mixture.covariances)):
            white[components == component] = white[components == component] @ root.T
        return self.mean + (mixture.means[components] + white) @ self.root.T

    def log_density(self, scores: Array) -> Array:
        """Return the log density, without the constant of a standard normal one."""
        return self._mixture.log_density(self.whitened(scores)) - np.log(self.root.diagonal()).sum()


class Mover:
    """Moves the draws by Metropolis steps.

    Each proposes afresh from a `Proposal`, or along the difference of two others (ter Braak, 2006).
    The kind that has been carrying the draws further gets more of them.
    """

    def __init__(self, size: int, rng: Generator) -> None:
        self.rng, self._stride, self._fresh_share = rng, 1.7 / np.sqrt(size), 0.7

    def mix(
        self,
        start: Population,
        power: float,
        estimator: LikelihoodEstimator,
        enough: float,
        most: int,
    ) -> Search[Query, tuple[Population, float]]:
        """Move the draws until they have mixed, and return their correlation with the `start` too.

        They have mixed once their likelihood is steady, and that correlation is low `enough`.
        """
        population, correlation, levels = start, 1.0, [start.log_likelihoods]
        for move in range(most):
            if move % REFIT_EVERY == 0:
                proposal = Proposal(population.scores)
            population = yield from self._move(population, proposal, power, estimator)
            levels.append(population.log_likelihoods)
            correlation = _correlation(start, population, proposal)
            if correlation < enough and not _is_drifting(levels[len(levels) // 2 - 1], levels[-1]):
                break
        return population, correlation

    def _move(
        self, old: Population, proposal: Proposal, power: float, estimator: LikelihoodEstimator
    ) -> Search[Query, Population]:
        rng, (count, size) = self.rng, old.scores.shape
        fresh: Array = rng.random(int(count)) < self._fresh_share
        # A whole difference can carry a draw from one mode to another.
        strides = np.where(rng.random(count) < 0.1, 1, self._stride * rng.lognormal(0, 0.5, count))
        steps = rng.permutation(old.scores) - rng.permutation(old.scores)
        steps += 0.01 * rng.standard_normal((count, size)) @ proposal.root.T
        scores = np.where(
            fresh[:, None], proposal.draw(count, rng), old.scores + strides[:, None] * steps
        )
        new = Population(scores, (yield Query(scores, estimator)))
        with np.errstate(invalid="ignore"):
            log_ratio = new.log_targets(power) - old.log_targets(power)
        log_ratio += fresh * (proposal.log_density(old.scores) - proposal.log_density(scores))
        accepted = log_ratio > -rng.exponential(size=count)

        jumps = accepted * np.square(proposal.whitened(scores) - proposal.whitened(old.scores)).sum(
            axis=1
        )
        by_fresh, by_steps = (jumps[kind].sum() / (kind.sum() + 1) for kind in (fresh, ~fresh))
        self._fresh_share = float(
            np.clip((by_fresh + 1e-9) / (by_fresh + by_steps + 2e-9), 0.2, 0.7)
        )
        rate = (accepted[~fresh].sum() + 1) / ((~fresh).sum() + 1 / ACCEPTANCE)
        self._stride = float(np.clip(self._stride * np.sqrt(rate / ACCEPTANCE), 0.02, 2))
        return Population(
            np.where(accepted[:, None], scores, old.scores),
            np.where(accepted, new.log_likelihoods, old.log_likelihoods),
        )


def _is_drifting(before: Array, after: Array) -> bool:
    """Tell whether the draws' log-likelihoods have changed by more than two standard errors."""
    changes = after - before
    return bool(abs(changes.sum()) > 2 * np.linalg.norm(changes))


def _correlation(before: Population, after: Population, proposal: Proposal) -> float:
    """Return the largest rank correlation of a whitened score, its size, or the likelihood."""

    def ranks(population: Population) -> Array:
        white = proposal.whitened(population.scores)
        features = np.column_stack([white, np.abs(white), population.log_likelihoods])
        return centre(features.argsort(axis=0).argsort(axis=0).astype(float))[1]

    first, second = ranks(before), ranks(after)
    lengths = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)
    return float(np.divide((first * second).sum(axis=0), lengths + 1e-300).max())
