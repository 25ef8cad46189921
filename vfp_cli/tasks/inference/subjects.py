"""The log-likelihood of each subject's record at some draws of the shared parameters."""

from dataclasses import dataclass, field, replace

import numpy as np

from vfp_cli.filters.blocks import LikelihoodEstimator, step_blocks
from vfp_cli.models.dynamics.dynamics import Dynamics
from vfp_cli.runs.experiment import Experiment
from vfp_cli.runs.sources import Source
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import RunError
from vfp_cli.support.streams import BEFORE_START
from vfp_cli.tasks.inference.effects import integrated

NOT_FINITE = "its forecast is not finite, or cannot be made feasible."


@dataclass
class Evaluation:
    """The log-likelihoods of some draws: NaN where the model has failed.

    Attributes:
        effects: A draw of each subject's random effects, shaped (draws, subjects, values).
        cause: That of one failure.
        rows: The simulations of one subject's record that were begun.
    """

    log_likelihoods: Array
    effects: Array = field(default_factory=lambda: np.empty((0, 0, 0)))
    cause: str = ""
    rows: int = 0

    @classmethod
    def joined(cls, parts: list["Evaluation"]) -> "Evaluation":
        return cls(
            np.concatenate([part.log_likelihoods for part in parts]),
            np.concatenate([part.effects for part in parts]),
            next((part.cause for part in parts if part.cause), ""),
            sum(part.rows for part in parts),
        )


def evaluate(
    experiment: Experiment, scores: Array, estimator: LikelihoodEstimator | None, key: str
) -> Evaluation:
    """Evaluate the draws with the random numbers of the `key`. If that raises, try their halves.

    Args:
        estimator: None stands for one row, with every random effect at its median.
    """
    parameters, subjects = experiment.model.parameters, experiment.subjects.values()
    values = parameters.shared.values(scores)
    found = Evaluation(
        np.zeros(len(scores)), np.zeros((len(scores), len(subjects), parameters.effects.count))
    )
    try:
        with np.errstate(all="ignore"):
            for number, source in enumerate(subjects):
                if (alive := np.flatnonzero(np.isfinite(found.log_likelihoods))).size:
                    subject = _Subject(
                        source, experiment.dynamics_of(source, f"{key} {number}"), found
                    )
                    totals, found.effects[alive, number] = subject.marginal(
                        values[alive], estimator
                    )
                    found.log_likelihoods[alive] += totals
        found.cause = (found.cause or NOT_FINITE) * bool(np.isnan(found.log_likelihoods).any())
        return found
    except (RunError, np.linalg.LinAlgError) as error:
        if len(scores) == 1:
            return replace(found, log_likelihoods=np.full(1, np.nan), cause=str(error))
    halves = enumerate(np.array_split(scores, 2))
    joined = Evaluation.joined(
        [evaluate(experiment, half, estimator, f"{key}.{n}") for n, half in halves]
    )
    return replace(joined, rows=joined.rows + found.rows)


@dataclass(frozen=True)
class _Subject:
    """One subject's record. Its rows and failures are noted in `found`."""

    source: Source
    dynamics: Dynamics
    found: Evaluation

    def marginal(self, values: Array, estimator: LikelihoodEstimator | None) -> tuple[Array, Array]:
        """Return the log-likelihood of each row of shared `values`, and a draw of its effects."""
        effects = self.dynamics.model.parameters.effects
        rng = np.random.default_rng(
            self.dynamics.streams("replacement", BEFORE_START).integers(2**63)
        )

        def columns(values: Array, white: Array) -> Array:
            drawn = effects.values(
                effects.correlated(white.reshape(len(white) * white.shape[1], effects.rank))
            )
            return np.hstack([values.repeat(white.shape[1], axis=0), drawn])

        def given_effects(draws: Array, white: Array) -> Array:
            totals = self._filtered(columns(values[draws], white), LikelihoodEstimator(1))[0]
            return totals.reshape(len(draws), -1)

        if estimator is not None and estimator.laplace:
            totals, white = integrated(
                given_effects, len(values), effects.rank, estimator.particles, rng
            )
            return totals, effects.values(effects.correlated(white))
        size = 1 if estimator is None else estimator.particles
        white = rng.standard_normal((len(values), size, effects.rank)) * (estimator is not None)
        return self._filtered(columns(values, white), estimator or LikelihoodEstimator(1))

    def _filtered(self, columns: Array, estimator: LikelihoodEstimator) -> tuple[Array, Array]:
        """Filter each block of `columns`. Return its log-likelihood, and one particle's effects."""
        dynamics, size = self.dynamics, estimator.particles
        alive, count = np.arange(len(columns) // size), dynamics.model.parameters.effects.count
        totals, effects = np.zeros(len(alive)), np.zeros((len(alive), count))
        self.found.rows += len(columns)
        states = dynamics.model.initial_states(columns, dynamics.streams("ensemble", BEFORE_START))
        for cycle, (observation, _) in enumerate(self.source.measurements(dynamics, None, 0)):
            step = step_blocks(states, estimator, dynamics, observation, cycle)
            totals[alive] += step.densities
            self.found.rows += step.made.repeated
            self.found.cause = self.found.cause or next(iter(step.made.failures.values()), "")
            states, going = step.analysis, np.isfinite(step.densities)
            if not going.all():  # a draw is dropped once its likelihood is 0
                alive, states = alive[going], states[going.repeat(size)]
                if not alive.size:
                    break
        rows = size * np.arange(len(alive)) + dynamics.streams("filter", BEFORE_START).integers(
            size, size=len(alive)
        )
        effects[alive] = states[rows, states.shape[1] - count :]
        return totals, effects
