"""What an inference comes to, by either method."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from vfp_cli.filters.blocks import LikelihoodEstimator
from vfp_cli.filters.conditional import Conditional
from vfp_cli.models.parameters import Parameters
from vfp_cli.runs.experiment import Experiment
from vfp_cli.support.arrays import Array
from vfp_cli.tasks.inference.simulation import Simulations

FAR = 4.0
"""A posterior whose mean normal score is beyond this contradicts its prior."""
MAX_LISTED = 1000
"""The summary lists no parameter with more values, but only their means."""


@dataclass(frozen=True, kw_only=True)
class Inference:
    """Equally weighted draws of a posterior. Each array has a row for each.

    Attributes:
        scores: Those of the parameters that the subjects share.
        effects: The values of each subject's random effects, shaped (draws, subjects, values).
        simulations: Of these very draws. If they hold states, a run replays those.
        log_likelihoods: The sampler's estimates, whose two halves are independent.
        prior_predicted: What the first subject's sensors read in the runs of the prior, if any.
    """

    parameters: Parameters
    subjects: list[str]
    scores: Array
    effects: Array
    simulations: Simulations
    warnings: list[str]
    effort: dict[str, Any]
    log_likelihoods: Array | None = None
    estimator: LikelihoodEstimator = field(default_factory=lambda: LikelihoodEstimator(1))
    log_evidence: float = np.nan
    prior_predicted: Array | None = None

    @cached_property
    def draws(self) -> dict[str, Array]:
        """Each parameter's values. A random effect has an axis of subjects after that of draws."""
        shared = self.parameters.shared
        return shared.by_name(shared.values(self.scores)) | self.parameters.effects.by_name(
            self.effects
        )

    @property
    def states(self) -> Array | None:
        """The first subject's simulated variables, if its run is to replay them."""
        return self.simulations.states if self.simulations.states.size else None

    def conditioned(self, experiment: Experiment) -> Experiment:
        """Return the experiment with a member for each draw, on the first subject."""
        draws = np.hstack([self.parameters.shared.values(self.scores), self.effects[:, 0]])
        estimator = self.estimator.of_state
        preset = Conditional(draws, estimator.particles, estimator.kalman, self.states)
        return experiment.with_filter(preset, len(draws))

    def summary(self) -> dict[str, Any]:
        """Return what `infer.json` holds."""
        found: dict[str, Any] = {
            "parameters": {name: _statistics(values) for name, values in self.draws.items()},
            "log_evidence": _plain(np.array(self.log_evidence)),
        }
        if self.log_likelihoods is not None and self.estimator.particles == 1:
            place = self.log_likelihoods.argmax()  # with noise, it would only be the luckiest
            found["best"] = {
                "parameters": {name: _plain(values[place]) for name, values in self.draws.items()},
                "log_likelihood": self.log_likelihoods[place],
            }
        if self.parameters.of_subjects:
            found["subjects"] = self.subjects
        fixed = {name: _plain(np.array(value)) for name, value in self.parameters.fixed.items()}
        found |= {"warnings": self.warnings, "fixed": fixed} | self.effort
        return found | {"misfit": _plain(self.simulations.misfits)}


def _statistics(values: Array) -> dict[str, Any]:
    statistics = {"mean": values.mean(axis=0), "std": values.std(axis=0, ddof=1)}
    if values[0].size > MAX_LISTED:
        return {"size": values[0].size} | {name: each.mean() for name, each in statistics.items()}
    quantiles = np.quantile(values, [0.025, 0.5, 0.975], axis=0)
    statistics |= dict(zip(("q025", "q50", "q975"), quantiles, strict=True))
    return {name: each.tolist() for name, each in statistics.items()}


def _plain(values: Array) -> Any:
    """Return numbers as JSON holds them: None stands for one that is not finite."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def failure_warning(failed: int, tried: int, cause: str) -> str:
    return (
        f"the model failed on {failed:,} of {tried:,} draws, which count as impossible. For one: "
        f"{cause.strip().splitlines()[-1]}"
    )


def conflicts(found: Inference) -> list[str]:
    """Name each prior in whose far tail the posterior lies."""
    warnings, means = [], found.scores.mean(axis=0)
    for name, place in found.parameters.shared.places.items():
        mean = means[place][np.abs(means[place]).argmax()]
        if abs(mean) > FAR + np.log10(len(means[place])) / 2:
            side = "upper" if mean > 0 else "lower"
            warnings.append(
                f"the posterior of {name} lies in the far {side} tail of its prior. Check that "
                "prior."
            )
    return warnings
