"""A whole inference: two independent samplers, which must agree, and what they come to."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from vfp_cli.filters.blocks import LikelihoodEstimator
from vfp_cli.filters.conditional import Conditional
from vfp_cli.filters.weights import log_mean, normalised, systematic_sample
from vfp_cli.models.parameters import Parameters
from vfp_cli.runs.experiment import Experiment
from vfp_cli.runs.read_sources import petab_of
from vfp_cli.support.arrays import Array
from vfp_cli.support.journal import Journal
from vfp_cli.support.threads import using_threads
from vfp_cli.tasks.inference.estimators import PROBED, first_estimator
from vfp_cli.tasks.inference.likelihood import MarginalLikelihood
from vfp_cli.tasks.inference.sampler import AT_THE_END, VARIANCE, SamplerResult, sample
from vfp_cli.tasks.inference.searches import side_by_side

DRAWS, NOISELESS_DRAWS = 800, 2000
MAX_SHIFT, MAX_RATIO, MAX_EVIDENCE = 0.3, 1.35, 1.0
"""How far the halves may differ: in a mean, in deviations; in a deviation; in the log evidence."""
MAX_REPEATS, MAX_WORK = 2, 3e8
"""Halves that differ are run again with twice the draws, until so many rows have had a cycle."""
FAR = 4.0
"""A posterior whose mean normal score is beyond this contradicts its prior."""


@dataclass(frozen=True)
class Inference:
    """A posterior, whose `scores` and `log_likelihoods` are shaped (halves, draws, ...)."""

    parameters: Parameters
    scores: Array
    log_likelihoods: Array
    estimator: LikelihoodEstimator
    log_evidence: float
    warnings: list[str]
    effort: dict[str, Any]

    @property
    def draws(self) -> dict[str, Array]:
        """Each parameter's values, in the shape of `log_likelihoods`."""
        values = self.parameters.values(self.scores)
        return {name: values[..., place] for place, name in enumerate(self.parameters.priors)}

    def conditioned(self, experiment: Experiment) -> Experiment:
        """Return the experiment with a member for each draw, which has its own filter."""
        draws = np.concatenate(self.parameters.values(self.scores))
        preset = Conditional(draws, self.estimator.particles, self.estimator.kalman)
        return experiment.with_filter(preset, len(draws))

    def summary(self) -> dict[str, Any]:
        """Return what `infer.json` holds."""
        parameters = {
            name: {"mean": values.mean(), "std": values.std(ddof=1)}
            | dict(
                zip(("q025", "q50", "q975"), np.quantile(values, [0.025, 0.5, 0.975]), strict=True)
            )
            for name, values in self.draws.items()
        }
        found = {"parameters": parameters, "log_evidence": self.log_evidence}
        if self.estimator.particles == 1:  # else the highest estimate is only the luckiest
            place = self.log_likelihoods.argmax()
            found["best"] = {
                "parameters": {name: values.flat[place] for name, values in self.draws.items()},
                "log_likelihood": self.log_likelihoods.flat[place],
            }
        return found | {"warnings": self.warnings, "fixed": self.parameters.fixed} | self.effort


def infer(experiment: Experiment, progress: Callable[[str], None], journal: Journal) -> Inference:
    """Sample the posterior of the model's declared parameters, given every subject's record."""
    with closing(MarginalLikelihood(experiment, journal)) as likelihood, using_threads(1):
        found = _sampled(likelihood, experiment.spec.infer.draws, progress)
    problem = petab_of(experiment.model)
    if problem is not None and np.isfinite(nominal := problem.nominal_log_likelihood()):
        found.effort["nominal_log_likelihood"] = nominal
    return found


def _sampled(
    likelihood: MarginalLikelihood, draws: int | None, progress: Callable[[str], None]
) -> Inference:
    rng = np.random.default_rng(likelihood.seed)
    probed = rng.standard_normal((PROBED, likelihood.size))
    (estimator,) = side_by_side([first_estimator(probed)], likelihood)
    usual = DRAWS if estimator.particles > 1 else NOISELESS_DRAWS
    count = (draws or max(usual, 100 * likelihood.size)) // 2

    def report(power: float, estimator: LikelihoodEstimator) -> None:
        progress(f"{2 * count} draws of {estimator} each, at the likelihood's power {power:.2g}")

    for repeat in range(MAX_REPEATS + 1):
        searches = [sample(likelihood, count, estimator, stream, report) for stream in rng.spawn(2)]
        halves = side_by_side(searches, likelihood)
        difference = _difference(halves, likelihood.parameters)
        if not difference or draws or repeat == MAX_REPEATS or likelihood.work > MAX_WORK:
            break
        count *= 2
    return _pooled(halves, likelihood, [difference] if difference else [], rng)


def _pooled(
    halves: Sequence[SamplerResult],
    likelihood: MarginalLikelihood,
    doubts: list[str],
    rng: np.random.Generator,
) -> Inference:
    """Pool the halves. One with far less evidence has missed a mode, and gives way to the other."""
    evidences = np.array([half.log_evidence for half in halves])
    scores = np.array([half.population.scores for half in halves])
    log_likelihoods = np.array([half.population.log_likelihoods for half in halves])
    if np.ptp(evidences) > 3 * MAX_EVIDENCE:
        weights = normalised(evidences.repeat(scores.shape[1]))
        chosen = rng.permutation(systematic_sample(weights, len(weights), rng)).reshape(2, -1)
        scores, log_likelihoods = np.concatenate(scores)[chosen], log_likelihoods.ravel()[chosen]
    estimator = max(
        (half.estimator for half in halves),
        key=lambda candidate: (candidate.kalman, candidate.particles),
    )
    effort = {
        "draws": log_likelihoods.size,
        "likelihood": "kalman" if estimator.kalman else "particles",
        "particles": estimator.particles,
        "stages": max(half.stages for half in halves),
        "log_evidence_halves": evidences.tolist(),
        "evaluations": likelihood.draws,
        "failed_draws": likelihood.failed,
    }
    parameters = likelihood.parameters
    warnings = [*doubts, *_warnings(halves, likelihood), *_conflicts(scores, parameters)]
    evidence = evidences.max() if np.ptp(evidences) > 3 * MAX_EVIDENCE else log_mean(evidences)
    return Inference(
        parameters, scores, log_likelihoods, estimator, float(evidence), warnings, effort
    )


def _difference(halves: Sequence[SamplerResult], parameters: Parameters) -> str:
    """Say where the halves differ by more than they may; or say nothing.

    They are compared in their ranks' normal scores, so that one far draw cannot decide.
    """
    both = np.vstack([half.population.scores for half in halves])
    ranks = scipy.special.ndtri((scipy.stats.rankdata(both, axis=0) - 0.5) / len(both))
    first, second = np.split(ranks, 2)
    shifts = np.abs(first.mean(axis=0) - second.mean(axis=0))
    ratios = np.exp(np.abs(np.log((first.std(axis=0) + 1e-9) / (second.std(axis=0) + 1e-9))))
    names, apart = list(parameters.priors), abs(halves[0].log_evidence - halves[1].log_evidence)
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
    if likelihood.failed:
        warnings.append(
            f"the model failed on {likelihood.failed:,} of {likelihood.draws:,} draws, which count "
            f"as impossible. For one: {likelihood.cause.strip().splitlines()[-1]}"
        )
    return warnings


def _conflicts(scores: Array, parameters: Parameters) -> list[str]:
    means = scores.mean(axis=(0, 1))
    return [
        f"the posterior of {name} lies in the far {'upper' if mean > 0 else 'lower'} tail of its "
        "prior. Check that prior."
        for name, mean in zip(parameters.priors, means, strict=True)
        if abs(mean) > FAR
    ]
