"""A fit of a model's declared parameters. All the trials of a step are rows of one model call."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vfp_cli.filters.blocks import LikelihoodEstimator
from vfp_cli.models.parameter_constraints import EQUALITIES
from vfp_cli.models.parameters import MAX_PARAMETERS
from vfp_cli.models.priors.marginal import Marginal
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError
from vfp_cli.tasks.fitting.findings import Axis, TrialHistory, best_supported, described
from vfp_cli.tasks.fitting.surface import Cloud, Surface
from vfp_cli.tasks.inference.estimators import adequate, first_estimator, noise
from vfp_cli.tasks.inference.likelihood import MarginalLikelihood, Query
from vfp_cli.tasks.inference.sampler import SamplerResult, sample
from vfp_cli.tasks.inference.searches import side_by_side
from vfp_cli.tasks.inference.surface import PENALTY

REACH = 6.0
"""The search covers the priors out to this normal score, and takes nothing else from them."""
QUIET = 0.5
"""The deviation of the log-likelihood to aim for. Each trial has its own, so it averages out."""
DRAWS, NOISELESS_DRAWS = 150, 1000
"""The draws of each of the two samplers that find the region of the peak."""


def fit_declared(
    likelihood: MarginalLikelihood, progress: Callable[[str], None]
) -> tuple[dict[str, Any], TrialHistory, LikelihoodEstimator]:
    """Return what `fit.json` holds, its trials, and how their likelihood was found."""
    rng = np.random.default_rng(likelihood.seed)
    axes = _axes(likelihood)
    rough = _region(likelihood, rng, progress)
    scores, estimator = rough.population.scores, rough.estimator
    top = scores[np.argsort(-rough.population.log_likelihoods)[: len(scores) // 4]]
    if estimator.particles > 1:
        (estimator,) = side_by_side([adequate(estimator, top, 1, QUIET**2, likelihood)], likelihood)
    (variance,) = side_by_side([noise(top, estimator)], likelihood)
    points, heights = list[Array](), list[Array]()

    def evaluate(clouds: list[Array]) -> list[Array]:
        progress(f"{sum(map(len, points))} trials of {estimator} each")
        (answers,) = likelihood([Query(_scores(np.vstack(clouds)), estimator)])
        answers[answers < -1e-20 * PENALTY] = -np.inf  # these break an inequality
        points.extend(clouds)
        heights.append(answers)
        return np.split(answers, np.cumsum([len(cloud) for cloud in clouds])[:-1])

    surface = Surface(likelihood.size, variance**0.5, rng, lambda points: points, ample=True)
    shape = np.linalg.cholesky(np.atleast_2d(np.cov(scores.T)) + 1e-18 * np.eye(likelihood.size))
    found = surface.profiles(Cloud(_positions(top[0]), shape / (4 * REACH)), evaluate)
    rivals = np.vstack(points)[np.argsort(-np.concatenate(heights))]
    best = best_supported(found.peak.centre, rivals, surface.noise, evaluate)
    score, *fresh = evaluate([np.tile(best, (3, 1))])[0].tolist()
    summary = {
        "best": {axis.key: axis.value(at) for axis, at in zip(axes, best.tolist(), strict=True)},
        "objective": "log_likelihood",
        "score": score,
        **described(axes, best, found, surface),
        "members": estimator.particles,
        "fresh_seeds": {
            str(likelihood.seed + turn): fresh_score for turn, fresh_score in enumerate(fresh, 1)
        },
        "trials": likelihood.draws,
        "failed_trials": likelihood.failed,
    }
    if estimator.kalman:
        summary["warnings"].append("particles fail here, so the likelihood is a Kalman filter's.")
    values, losses = (
        likelihood.parameters.values(_scores(np.vstack(points))),
        -np.concatenate(heights),
    )
    return (
        summary,
        TrialHistory(axes, values[np.isfinite(losses)], losses[np.isfinite(losses)]),
        estimator,
    )


def _region(
    likelihood: MarginalLikelihood, rng: np.random.Generator, progress: Callable[[str], None]
) -> SamplerResult:
    """Return the better of two small samples of the posterior, which pass over the lesser peaks."""
    size = likelihood.size
    first = first_estimator(likelihood, rng)
    count = max(DRAWS if first.particles > 1 else NOISELESS_DRAWS, 30 * size)

    def report(power: float, estimator: LikelihoodEstimator) -> None:
        progress(f"seeking the peak, at the likelihood's power {power:.2g}")

    samplers = [
        sample(likelihood, count, first, stream, report, rough=True) for stream in rng.spawn(2)
    ]
    found = side_by_side(samplers, likelihood)
    return max(found, key=lambda result: np.quantile(result.population.log_likelihoods, 0.8))


def _axes(likelihood: MarginalLikelihood) -> list[Axis]:
    """Return an axis for each value, or refuse parameters that do not range over a box."""
    parameters, constraints = (
        likelihood.parameters,
        likelihood.experiment.model.parameter_constraints,
    )
    priors = [prior for prior in parameters.priors.values() if isinstance(prior, Marginal)]
    is_tied = constraints is not None and EQUALITIES in constraints.counts
    if (
        is_tied
        or len(priors) < len(parameters.priors)
        or not 0 < parameters.count <= MAX_PARAMETERS
    ):
        raise InputError(
            f"a fit takes 1 to {MAX_PARAMETERS} values that have independent priors, and no "
            "`parameter_constraints`. Use `infer`."
        )
    components = [prior.component(index) for prior in priors for index in range(prior.size)]
    return list(map(_axis, parameters.labels, components))


def _axis(name: str, prior: Marginal) -> Axis:
    def value(position: float) -> float:
        return float(prior.values(_scores(np.array(position))))

    return Axis(name, value, (prior.support[0], prior.support[1]), log=prior.support[0] >= 0)


def _scores(positions: Array) -> Array:
    return REACH * (2 * positions - 1)


def _positions(scores: Array) -> Array:
    return np.clip((scores / REACH + 1) / 2, 0, 1)
