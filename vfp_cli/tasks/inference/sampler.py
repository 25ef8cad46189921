"""Carry draws from the prior to the posterior, by raising the likelihood's power from 0 to 1.

This is the density-tempered sampler of Duan and Fulop (2015), in which a particle filter's unbiased
estimate stands for the likelihood. Its last moves leave the exact posterior unchanged, whatever the
number of particles, and converge to it as they go on. The evidence is from bridge sampling (Meng
and Wong, 1996), so nothing rests on the earlier stages but where they leave the draws.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from vfp_cli.filters.blocks import LikelihoodEstimator
from vfp_cli.filters.weights import log_mean, longest_rise, normalised, systematic_sample
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, RunError
from vfp_cli.tasks.inference.estimators import adequate, noise
from vfp_cli.tasks.inference.likelihood import MarginalLikelihood, Query
from vfp_cli.tasks.inference.moves import Mover, Population, is_drifting
from vfp_cli.tasks.inference.proposal import Proposal
from vfp_cli.tasks.inference.searches import Search

EFFECTIVE_SHARE = 0.5
MAX_STAGES = 500
ON_THE_WAY, AT_THE_END = 0.5, 0.2
"""The correlation with their start at which the moves of a stage have done enough."""
MAX_MOVES, MOVES_PER_DIMENSION = 50, 4
"""The most moves of a stage: a number, or so many for each dimension."""
MAX_ENCORES = 4
"""At the full power the draws are mixed again, up to so often, until they no longer change."""
VARIANCE = 1.3
"""The variance to aim for in the tempered log-likelihood's estimate.

Near 1 costs least (Doucet and others, 2015).
"""
MAX_PRIOR_SAMPLES = 10


class HopelessPrior(InputError):
    """Hardly any draw of the prior can explain the observations."""


@dataclass(frozen=True)
class SamplerResult:
    """What one sampler found.

    Attributes:
        correlation: Between the draws and where their last moves began.
        variance: Of the estimates of their log-likelihood.
        drifting: Whether their last mixing still changed them by more than chance would.
    """

    population: Population
    estimator: LikelihoodEstimator
    log_evidence: float
    stages: int
    correlation: float
    variance: float
    drifting: bool


def sample(
    likelihood: MarginalLikelihood,
    count: int,
    estimator: LikelihoodEstimator,
    rng: Generator,
    report: Callable[[float, LikelihoodEstimator], None],
    rough: bool = False,
) -> Search[Query, SamplerResult]:
    """Sample `count` draws, beginning with `estimator`, and tell `report` of each power.

    A `rough` sample only has to lie in the right place, so its last stage is like the others.
    """
    if not likelihood.size:  # the subjects have effects, but share nothing that is unknown
        return (yield from _without_parameters(likelihood, count, estimator))
    population, estimator = yield from _from_the_prior(likelihood, count, estimator, rng)
    mover, power, stages = Mover(likelihood.size, rng), 0.0, 0
    most = max(MAX_MOVES, MOVES_PER_DIMENSION * likelihood.size)
    while power < 1:
        if (stages := stages + 1) > MAX_STAGES:
            raise RunError(
                f"the posterior is not reached in {MAX_STAGES} stages. Narrow the priors."
            )
        log_likelihoods = population.log_likelihoods
        rise = longest_rise(np.zeros(()), -log_likelihoods, 1 - power, EFFECTIVE_SHARE)
        power = 1.0 if rise == 1 - power else power + rise
        weights = normalised(rise * (log_likelihoods - log_likelihoods.max()))
        population = population[systematic_sample(weights, count, rng)]
        if estimator.particles > 1:
            better = yield from adequate(estimator, population.scores, power, VARIANCE, likelihood)
            if better != estimator:
                estimator = better
                population = yield from _evaluated_again(population, estimator)
        report(power, estimator)
        population, correlation = yield from mover.mix(
            population, power, estimator, ON_THE_WAY, most
        )
    drifting = False
    for _ in range(0 if rough else MAX_ENCORES):
        before = population
        population, correlation = yield from mover.mix(before, 1, estimator, AT_THE_END, 2 * most)
        if not (drifting := is_drifting(before, population)):
            break
    population = population[rng.permutation(count)]
    variance = (yield from noise(population.scores, estimator)) if estimator.particles > 1 else 0.0
    log_evidence = yield from _log_evidence(population, estimator, rng)
    return SamplerResult(
        population, estimator, log_evidence, stages, correlation, variance, drifting
    )


def _without_parameters(
    likelihood: MarginalLikelihood, count: int, estimator: LikelihoodEstimator
) -> Search[Query, SamplerResult]:
    scores = np.empty((count, 0))
    estimator = yield from adequate(estimator, scores, 1, VARIANCE, likelihood)
    population = yield from _evaluated_again(Population(scores, np.zeros(count)), estimator)
    return SamplerResult(
        population, estimator, log_mean(population.log_likelihoods), 0, 0, 0, False
    )


def _from_the_prior(
    likelihood: MarginalLikelihood, count: int, estimator: LikelihoodEstimator, rng: Generator
) -> Search[Query, tuple[Population, LikelihoodEstimator]]:
    """Draw from the prior where the likelihood is above 0. If few are, draw with more particles."""
    found, size = [], likelihood.size
    for _ in range(MAX_PRIOR_SAMPLES):
        scores = rng.standard_normal((count, size))
        drawn = Population(scores, (yield Query(scores, estimator)))
        found.append(drawn[np.isfinite(drawn.log_likelihoods)])
        if 0 < likelihood.failed == likelihood.draws:
            raise HopelessPrior(
                f"the model fails on every draw of the prior. For one: {likelihood.cause}"
            )
        if sum(len(batch.scores) for batch in found) >= count / 4:
            break
        if estimator.particles > 1 and not len(found[-1].scores):
            estimator = replace(estimator, particles=min(2 * estimator.particles, 320))
    scores = np.vstack([batch.scores for batch in found])
    log_likelihoods = np.concatenate([batch.log_likelihoods for batch in found])
    if len(scores) <= 2 * size:
        raise HopelessPrior(
            f"the observations are impossible under nearly every draw of the prior: {len(scores)} "
            f"of {count * MAX_PRIOR_SAMPLES:,} could explain them. Check the likelihood."
        )
    return Population(scores, log_likelihoods), estimator


def _evaluated_again(
    population: Population, estimator: LikelihoodEstimator
) -> Search[Query, Population]:
    """Estimate the likelihoods afresh. A draw that now seems impossible gives way to another."""
    fresh = Population(population.scores, (yield Query(population.scores, estimator)))
    if not (possible := np.flatnonzero(np.isfinite(fresh.log_likelihoods))).size:
        raise RunError(f"no draw can explain the observations with {estimator}. Check the model.")
    return fresh[np.sort(np.resize(possible, len(fresh.scores)))]


def _log_evidence(
    population: Population, estimator: LikelihoodEstimator, rng: Generator
) -> Search[Query, float]:
    """Estimate the log evidence by a bridge to half the draws, from a fit to the others."""
    proposal, kept = Proposal(population.scores[::2]), population[1::2]
    scores = proposal.draw(len(population.scores), rng)
    drawn = Population(scores, (yield Query(scores, estimator)))
    ours, theirs = (
        points.log_targets(1) - proposal.log_density(points.scores) for points in (kept, drawn)
    )
    return _bridged(ours, theirs)


def _bridged(ours: Array, theirs: Array) -> float:
    """Return log Z, from the log ratios of target to proposal at the draws of each."""
    log_evidence, odds = float(np.median(ours)), np.log(len(ours) / len(theirs))
    if not np.isfinite(theirs).any():
        return log_evidence
    for _ in range(50):
        above = log_mean(theirs - np.logaddexp(odds + theirs, log_evidence))
        log_evidence = above - log_mean(-np.logaddexp(odds + ours, log_evidence))
    return log_evidence
