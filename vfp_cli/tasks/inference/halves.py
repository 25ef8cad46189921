"""The exact method: two independent samplers, which must agree, and what they come to."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy
from numpy.random import Generator

from vfp_cli.filters.blocks import LikelihoodEstimator
from vfp_cli.filters.weights import log_mean, normalised, systematic_sample
from vfp_cli.support.arrays import Array
from vfp_cli.tasks.inference.estimators import first_estimator
from vfp_cli.tasks.inference.likelihood import MarginalLikelihood, Query
from vfp_cli.tasks.inference.moves import Population
from vfp_cli.tasks.inference.posterior import Inference, failure_warning
from vfp_cli.tasks.inference.sampler import AT_THE_END, VARIANCE, SamplerResult, sample
from vfp_cli.tasks.inference.searches import side_by_side
from vfp_cli.tasks.inference.simulation import Simulations, simulate

DRAWS, NOISELESS_DRAWS, MIN_DRAWS = 800, 2000, 100
MAX_SHIFT, MAX_RATIO, MAX_EVIDENCE = 0.3, 1.35, 1.0
"""How far the halves may differ: in a mean, in deviations; in a deviation; in the log evidence."""
MAX_REPEATS, MAX_WORK = 2, 3e8
"""Halves that differ are run again with twice the draws, until so many rows have had a cycle."""
EFFECT_SAMPLES = 100
"""The importance samples from which each final draw takes its random effects."""
SIMULATED_VALUES = 2**22
"""The final draws are simulated in parts, whose states hold about so many numbers."""


def affordable_draws(runs: float, size: int, wanted: int | None = None) -> int:
    """Return how many draws of `size` dimensions so many `runs` are likely to pay for; or 0."""
    draws = int(min(runs / (60 + 15 * size), 1e6))
    return draws if draws >= (wanted or max(2 * MIN_DRAWS, 30 * size)) else 0


def sampled(
    likelihood: MarginalLikelihood, spent: int, progress: Callable[[str], None]
) -> Inference:
    """Sample the posterior. The model's checks have `spent` some runs already."""
    rng, draws = np.random.default_rng(likelihood.seed), likelihood.experiment.spec.infer.draws
    estimator = first_estimator(likelihood, rng)
    usual = max(DRAWS if estimator.particles > 1 else NOISELESS_DRAWS, 100 * likelihood.size)
    count = (draws or min(usual, affordable_draws(likelihood.max_runs, likelihood.size, 1))) // 2

    def report(power: float, estimator: LikelihoodEstimator) -> None:
        progress(f"{2 * count} draws of {estimator} each, at the likelihood's power {power:.2g}")

    for repeat in range(MAX_REPEATS + 1):
        searches = [sample(likelihood, count, estimator, stream, report) for stream in rng.spawn(2)]
        halves = side_by_side(searches, likelihood)
        difference = _difference(halves, likelihood)
        is_spent = likelihood.work > MAX_WORK or 4 * likelihood.runs > likelihood.max_runs
        if not difference or draws or repeat == MAX_REPEATS or is_spent:
            break
        count *= 2
    return _pooled(halves, likelihood, [difference] if difference else [], spent, rng)


def _pooled(
    halves: Sequence[SamplerResult],
    likelihood: MarginalLikelihood,
    doubts: list[str],
    spent: int,
    rng: Generator,
) -> Inference:
    """Pool the halves. One with far less evidence has missed a mode, and gives way to the other."""
    experiment = likelihood.experiment
    evidences = np.array([half.log_evidence for half in halves]) - _log_prior_mass(likelihood, rng)
    draws = Population(
        np.vstack([half.population.scores for half in halves]),
        np.concatenate([half.population.log_likelihoods for half in halves]),
    )
    if has_missed := np.ptp(evidences) > 3 * MAX_EVIDENCE:
        weights = normalised(evidences.repeat(len(draws.scores) // 2))
        draws = draws[rng.permutation(systematic_sample(weights, len(weights), rng))]
    estimator = max(
        (half.estimator for half in halves),
        key=lambda candidate: (candidate.kalman, candidate.particles),
    )
    scores, log_weights, _ = likelihood.placed(draws.scores)
    effects = np.empty((len(scores), len(experiment.subjects), 0))
    if likelihood.effects.count:
        many = replace(estimator, particles=max(estimator.particles, EFFECT_SAMPLES))
        effects = likelihood.drawn_effects(scores, many)
    # Without `simulate`, the state's run and the predictive figure each filter every draw again.
    later = len(scores) * (1 + 2 * estimator.of_state.particles * (not experiment.model.simulates))
    likelihood.require_runs(later)
    effort = {
        "method": "smc",
        "draws": len(scores),
        "likelihood": "kalman" if estimator.kalman else "particles",
        "particles": estimator.particles,
        "stages": max(half.stages for half in halves),
        "log_evidence_halves": evidences.tolist(),
        "runs": spent + likelihood.runs + len(scores),
        "evaluations": likelihood.draws,
        "failed_draws": likelihood.failed,
    }
    return Inference(
        parameters=experiment.model.parameters,
        subjects=list(experiment.subjects),
        scores=scores,
        effects=effects,
        simulations=_simulations(likelihood, scores, effects),
        warnings=[*doubts, *_warnings(halves, likelihood)],
        effort=effort,
        log_likelihoods=draws.log_likelihoods - log_weights,
        estimator=estimator,
        log_evidence=float(evidences.max() if has_missed else log_mean(evidences)),
    )


def _simulations(likelihood: MarginalLikelihood, scores: Array, effects: Array) -> Simulations:
    experiment, values = likelihood.experiment, likelihood.parameters.values(scores)
    count = -(-len(scores) * experiment.model.state_size // SIMULATED_VALUES)
    parts = np.array_split(np.arange(len(scores)), min(count, len(scores)))
    replays = experiment.model.simulates
    return Simulations.joined(
        *(
            simulate(experiment, experiment.caller, values[part], effects[part], replays)
            for part in parts
        )
    )


def _log_prior_mass(likelihood: MarginalLikelihood, rng: Generator) -> float:
    """Return the log evidence of the constraints alone, by which the prior is normalised."""
    if likelihood.surface is None:
        return 0.0

    def weights(queries: Sequence[Query]) -> list[Array]:
        return [likelihood.placed(query.scores)[1] for query in queries]

    count = max(NOISELESS_DRAWS // 2, 50 * likelihood.size)
    search = sample(likelihood, count, LikelihoodEstimator(1), rng, lambda *_: None)
    return side_by_side([search], weights)[0].log_evidence


def _difference(halves: Sequence[SamplerResult], likelihood: MarginalLikelihood) -> str:
    """Say where the halves differ by more than they may; or say nothing.

    They are compared in their ranks' normal scores, so that one far draw cannot decide.
    """
    if not likelihood.size:
        return ""
    both = likelihood.placed(np.vstack([half.population.scores for half in halves]))[0]
    ranks = scipy.special.ndtri((scipy.stats.rankdata(both, axis=0) - 0.5) / len(both))
    first, second = np.split(ranks, 2)
    shifts = np.abs(first.mean(axis=0) - second.mean(axis=0))
    ratios = np.exp(np.abs(np.log((first.std(axis=0) + 1e-9) / (second.std(axis=0) + 1e-9))))
    names, apart = (
        likelihood.parameters.labels,
        abs(halves[0].log_evidence - halves[1].log_evidence),
    )
    if shifts.max() > MAX_SHIFT:
        found = f"by {shifts.max():.2g} deviations in the mean of {names[shifts.argmax()]}"
    elif ratios.max() > MAX_RATIO:
        found = f"by {ratios.max():.2g} times in the spread of {names[ratios.argmax()]}"
    elif apart > MAX_EVIDENCE:
        found = f"by {apart:.2g} in the log evidence"
    else:
        return ""
    return (
        f"the posterior has not converged: two independent halves differ {found}. Raise "
        f"infer.draws to {4 * len(first)} or more, or narrow the priors."
    )


def _warnings(halves: Sequence[SamplerResult], likelihood: MarginalLikelihood) -> list[str]:
    warnings = []
    if any(half.estimator.kalman for half in halves):
        warnings.append(
            "particles fail on this problem, so the likelihood is an ensemble Kalman filter's. The "
            "posterior and the evidence are approximate, unless the model is linear and Gaussian."
        )
    if (variance := max(half.variance for half in halves)) > 3 * VARIANCE:
        warnings.append(
            f"the log-likelihood's estimate still has a deviation of {variance**0.5:.2g} or more, "
            "so the draws may be stuck. Give the model or the observations more noise."
        )
    if (correlation := max(half.correlation for half in halves)) > 2 * AT_THE_END:
        warnings.append(
            f"the draws mix slowly: after their last moves they keep a correlation of "
            f"{correlation:.2f}. Raise infer.draws, or fix a parameter that is not needed."
        )
    if any(half.drifting for half in halves):
        warnings.append(
            "the posterior has not converged: further moves still change the draws, so both halves "
            "may share a bias. Raise infer.draws, or write a hierarchy with `subject_priors`."
        )
    if likelihood.failed:
        warnings.append(failure_warning(likelihood.failed, likelihood.draws, likelihood.cause))
    return warnings
