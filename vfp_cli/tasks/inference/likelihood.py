"""The log-likelihood of the whole record at many draws of the parameters, on all cores."""

import hashlib
import time
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, replace

import numpy as np

from vfp_cli.filters.blocks import LikelihoodEstimator, step_blocks
from vfp_cli.models.dynamics.dynamics import Dynamics
from vfp_cli.models.model import Model
from vfp_cli.observations.likelihood import ModelLikelihood
from vfp_cli.runs.experiment import Experiment
from vfp_cli.runs.sources import Measured, Source
from vfp_cli.support.arrays import Array, keep_freed_memory
from vfp_cli.support.errors import RunError
from vfp_cli.support.journal import Journal
from vfp_cli.support.pool import SparePool
from vfp_cli.support.streams import BEFORE_START
from vfp_cli.support.threads import cores, using_threads

CHUNK_ROWS, CHUNK_VALUES = 2**14, 2**21
"""A call of the model gets about so many rows, unless they would hold more than so many numbers."""
ALONE_SECONDS = 1.0
"""Until the work has taken so long, starting other processes would not pay."""
COPIES = 30
"""The arrays of a chunk's size that a cycle holds at its peak."""


@dataclass(frozen=True)
class Query:
    """Asks for the log-likelihood at each row of normal `scores`."""

    scores: Array
    estimator: LikelihoodEstimator


@dataclass(frozen=True)
class LogLikelihoods:
    """The answer to a query: NaN where the model has failed, and the `cause` of one failure."""

    log_likelihoods: Array
    cause: str = ""

    @classmethod
    def joined(cls, parts: Sequence["LogLikelihoods"]) -> "LogLikelihoods":
        cause = next((part.cause for part in parts if part.cause), "")
        return cls(np.concatenate([part.log_likelihoods for part in parts]), cause)


def evaluate(experiment: Experiment, request: Query, key: str) -> LogLikelihoods:
    """Evaluate a query with the random numbers of its `key`.

    If the model raises, try its halves.
    """
    try:
        with np.errstate(all="ignore"):
            totals = np.zeros(len(request.scores))
            for subject, source in enumerate(experiment.subjects.values()):
                dynamics = experiment.dynamics_of(source, f"{key} {subject}")
                _add_subject(totals, experiment.model, request, source, dynamics)
        cause = "its forecast is not finite, or cannot be made feasible."
        return LogLikelihoods(totals, cause * bool(np.isnan(totals).any()))
    except (RunError, np.linalg.LinAlgError) as error:
        if len(request.scores) == 1:
            return LogLikelihoods(np.full(1, np.nan), str(error))
    halves = enumerate(np.array_split(request.scores, 2))
    return LogLikelihoods.joined(
        [evaluate(experiment, replace(request, scores=s), f"{key}.{n}") for n, s in halves]
    )


def _add_subject(
    totals: Array, model: Model, request: Query, source: Source, dynamics: Dynamics
) -> None:
    """Add one subject's log-likelihoods to `totals`. A draw is dropped once its likelihood is 0."""
    size, alive = request.estimator.particles, np.flatnonzero(np.isfinite(totals))
    if not alive.size:
        return
    columns = model.parameters.columns(request.scores[alive]).repeat(size, axis=0)
    states = model.initial_states(columns, dynamics.streams("ensemble", BEFORE_START))
    for cycle, (observation, _) in enumerate(source.measurements(dynamics, None, 0)):
        step = step_blocks(states, request.estimator, dynamics, observation, cycle)
        totals[alive] += step.densities
        states, going = step.analysis, np.isfinite(step.densities)
        if not going.all():
            alive, states = alive[going], states[going.repeat(size)]
            if not alive.size:
                return


class MarginalLikelihood:
    """Answers requests. The numbers do not depend on how many processes share the work.

    Attributes:
        draws: How many it has evaluated, and `failed` on how many of those the model failed.
        work: The rows that it has taken through a cycle.
        cause: Why the first failed.
        size: The count of the parameters that have priors.
        width: The numbers that one row of a draw's filter takes.
        allows_kalman: Whether a Kalman filter can stand in for the particles.
    """

    def __init__(self, experiment: Experiment, journal: Journal) -> None:
        spec, model, network = experiment.spec, experiment.model, experiment.source.network
        sources = [each for each in experiment.subjects.values() if isinstance(each, Measured)]
        self.experiment, self.parameters = experiment, model.parameters
        self.seed, self.size = spec.seed, model.parameters.count
        self.width = max(model.state_size, len(network.indices))
        self.allows_kalman = (
            network.turns is None
            and network.residual is None
            and network.reject is None
            and not isinstance(network.likelihood, ModelLikelihood)
            and all(source.readings.sides is None for source in sources)
        )
        threads = spec.thread_count or cores()
        self.max_particles = int(spec.limits.memory_gb * 1e9 / threads / (8 * COPIES * self.width))
        self.draws = self.failed = self.work = self._calls = 0
        self.cause = ""
        self._cycles = sum(source.cycles for source in sources)
        may_share = threads > 1 and not experiment.runner.separate
        self._helpers, self._seconds = SparePool(experiment, threads if may_share else 0), 0.0
        self._journal, self._known = journal, dict(journal.entries())

    def __call__(self, requests: Sequence[Query]) -> list[Array]:
        """Return the log-likelihoods of each request; −∞ where the model fails."""
        self._calls += 1
        answers = self._journalled(requests)
        for request, answer in zip(requests, answers, strict=True):
            self.draws += len(request.scores)
            self.failed += int(np.isnan(answer.log_likelihoods).sum())
            self.work += len(request.scores) * request.estimator.particles * self._cycles
            self.cause = self.cause or answer.cause
        return [
            np.where(answer.log_likelihoods < np.inf, answer.log_likelihoods, -np.inf)
            for answer in answers
        ]

    def _journalled(self, requests: Sequence[Query]) -> list[LogLikelihoods]:
        """Replay the answers that the journal holds under a hash of the requests, or add them."""
        asked = b"".join(each.scores.tobytes() + str(each.estimator).encode() for each in requests)
        key = f"{self._calls} {hashlib.sha256(asked).hexdigest()[:16]}"
        if key in self._known:
            return [
                LogLikelihoods(np.array(values), cause) for values, cause in self._known.pop(key)
            ]
        answers = self._evaluate(requests)
        entries = [(answer.log_likelihoods.tolist(), answer.cause) for answer in answers]
        self._journal.append([key, entries])
        return answers

    def _evaluate(self, requests: Sequence[Query]) -> list[LogLikelihoods]:
        chunks = [self._chunks(request) for request in requests]
        tasks = [
            (chunk, f"{self._calls} {number} {place}")
            for number, parts in enumerate(chunks)
            for place, chunk in enumerate(parts)
        ]
        made = iter(self._each(tasks))
        return [LogLikelihoods.joined([next(made) for _ in chunk]) for chunk in chunks]

    def close(self) -> None:
        self.experiment.close()
        self._helpers.close()

    def _chunks(self, request: Query) -> list[Query]:
        rows = min(CHUNK_ROWS, CHUNK_VALUES // self.width)
        draws = len(request.scores)
        count = min(-(-draws * request.estimator.particles // max(rows, 1)), draws)
        return [replace(request, scores=part) for part in np.array_split(request.scores, count)]

    def _each(self, tasks: list[tuple[Query, str]]) -> list[LogLikelihoods]:
        made: list[LogLikelihoods | None] = []
        keep_freed_memory()
        while len(made) < len(tasks):
            pays = self._seconds > ALONE_SECONDS and len(tasks) > len(made) + 1
            if pays and (pool := self._helpers.start()):
                made += pool.map(self._elsewhere, tasks[len(made) :])
            else:
                made.append(self._here(tasks[len(made)]))
        return [answer or self._here(task) for answer, task in zip(made, tasks, strict=True)]

    def _here(self, task: tuple[Query, str]) -> LogLikelihoods:
        began = time.monotonic()
        with using_threads(1):
            answer = evaluate(self.experiment, *task)
        self._seconds += time.monotonic() - began
        return answer

    def _elsewhere(self, task: tuple[Query, str]) -> LogLikelihoods | None:
        try:
            return self._helpers.call(evaluate, *task)
        except (BrokenExecutor, SystemExit):
            raise RunError(
                "the model ended its process. Set forecast.workers, so that a crash fails only "
                "one row."
            ) from None
