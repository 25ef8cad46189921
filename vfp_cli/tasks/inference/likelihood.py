"""The log-likelihood of the whole record at many draws of the parameters, on all cores."""

import hashlib
import time
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from vfp_cli.filters.blocks import LikelihoodEstimator
from vfp_cli.observations.likelihood import ModelLikelihood
from vfp_cli.runs.experiment import Experiment
from vfp_cli.runs.sources import Measured
from vfp_cli.support.arrays import Array, keep_freed_memory
from vfp_cli.support.errors import RunError
from vfp_cli.support.journal import Journal
from vfp_cli.support.pool import SparePool
from vfp_cli.support.threads import cores, using_threads
from vfp_cli.tasks.inference.effects import max_search_rows
from vfp_cli.tasks.inference.subjects import Evaluation, evaluate
from vfp_cli.tasks.inference.surface import Surface

CHUNK_ROWS, CHUNK_VALUES = 2**14, 2**21
"""A call of the model gets about so many rows, unless they would hold more than so many numbers."""
ALONE_SECONDS = 1.0
"""Until the work has taken so long, starting other processes would not pay."""
COPIES = 30
"""The arrays of a chunk's size that a cycle holds at its peak."""
Task = tuple[Array, LikelihoodEstimator | None, str]
"""The arguments of `evaluate`, after the experiment."""


class OutOfRuns(RunError):
    """The next evaluation would pass the budget of runs."""


@dataclass(frozen=True)
class Query:
    """Asks for the log-likelihood at each row of white `scores`."""

    scores: Array
    estimator: LikelihoodEstimator


class MarginalLikelihood:
    """Answers requests. The numbers do not depend on how many processes share the work.

    With constraints among the parameters, an answer includes the log weight of the `surface`, and
    no infeasible draw is simulated.

    Attributes:
        parameters: Those that the subjects share. Their random `effects` are integrated out.
        size: The white variables of one draw.
        draws: How many it has evaluated, and `failed` on how many of those the model failed.
        runs: The simulations of the whole record so far, and `max_runs` the most that it may make.
        cause: Why the first failed.
        width: The numbers that one row of a draw's filter takes.
        allows_kalman: Whether a Kalman filter can stand in for the particles.
    """

    def __init__(self, experiment: Experiment, journal: Journal, max_runs: float = np.inf) -> None:
        spec, model, network = experiment.spec, experiment.model, experiment.source.network
        sources = [each for each in experiment.subjects.values() if isinstance(each, Measured)]
        self.experiment, self.parameters, self.effects = (
            experiment,
            model.parameters.shared,
            model.parameters.effects,
        )
        self.seed, self.size = spec.seed, self.parameters.rank
        self.surface = None
        if model.parameter_constraints is not None:
            model.parameter_constraints.draw(1, np.random.default_rng(0))  # refuses what none meets
            self.surface = Surface(model.parameter_constraints, np.random.default_rng(0))
        self.width = max(model.state_size, len(network.indices))
        self.allows_kalman = (
            network.turns is None
            and network.residual is None
            and network.reject is None
            and not self.effects.count
            and not isinstance(network.likelihood, ModelLikelihood)
            and all(source.readings.sides is None for source in sources)
        )
        threads = spec.thread_count or cores()
        self.max_particles = int(spec.limits.memory_gb * 1e9 / threads / (8 * COPIES * self.width))
        self.draws = self.failed = self._rows = self._calls = 0
        self.cause, self.max_runs = "", max_runs
        self._cycles = sum(source.cycles for source in sources)
        self._held = model.variable_count * max(each.cycles for each in sources) * model.simulates
        may_share = threads > 1 and not experiment.runner.separate
        self._helpers, self._seconds = SparePool(experiment, threads if may_share else 0), 0.0
        self._journal = journal
        self._known = {
            key: entry for key, entry, *_ in journal.entries() if isinstance(entry, dict)
        }

    @property
    def runs(self) -> int:
        return -(-self._rows // len(self.experiment.subjects))

    @property
    def work(self) -> int:
        """The rows that it has taken through a cycle."""
        return self.runs * self._cycles

    def __call__(self, requests: Sequence[Query]) -> list[Array]:
        """Return the log-likelihoods of each request; −∞ where the model fails."""
        placed = [self.placed(request.scores) for request in requests]
        asked = [
            (scores[feasible], each.estimator)
            for (scores, _, feasible), each in zip(placed, requests, strict=True)
        ]
        for (_, log_weights, feasible), found in zip(placed, self._journalled(asked), strict=True):
            log_weights[feasible] += found
        return [log_weights for _, log_weights, _ in placed]

    def placed(self, white: Array) -> tuple[Array, Array, Array]:
        """Return the scores of the `white` draws, their log weights, and which are feasible."""
        if self.surface is not None:
            return self.surface(white)
        return self.parameters.correlated(white), np.zeros(len(white)), np.ones(len(white), bool)

    def twice(self, count: int, rng: Generator) -> tuple[Array, Array]:
        """Evaluate some draws of the prior two times, to tell whether the model has noise."""
        prior = self.experiment.model.parameter_constraints or self.parameters
        (found,) = self._journalled([(np.tile(prior.draw(count, rng), (2, 1)), None)])
        return found[:count], found[count:]

    def drawn_effects(self, scores: Array, estimator: LikelihoodEstimator) -> Array:
        """Draw the subjects' effects given each row of `scores`: (draws, subjects, values)."""
        self._calls += 1
        self.require_runs(len(scores) * self._rows_of(estimator))
        (found,) = self._evaluate([(scores, estimator)])
        self._rows += found.rows
        return found.effects

    def require_runs(self, count: int) -> None:
        if self.runs + count > self.max_runs:
            raise OutOfRuns(f"the sampler has made {self.runs:,} runs, and needs more.")

    def close(self) -> None:
        self.experiment.close()
        self._helpers.close()

    def _journalled(
        self, requests: Sequence[tuple[Array, LikelihoodEstimator | None]]
    ) -> list[Array]:
        """Replay the answers that the journal holds under a hash of the requests, or add them."""
        self._calls += 1
        self.require_runs(sum(len(scores) * self._rows_of(each) for scores, each in requests))
        asked = b"".join(
            scores.tobytes() + str(estimator).encode() for scores, estimator in requests
        )
        key = f"{self._calls} {hashlib.sha256(asked).hexdigest()[:16]}"
        if (entry := self._known.pop(key, None)) is None:
            whole = Evaluation.joined(self._evaluate(requests))
            entry = {
                "values": whole.log_likelihoods.tolist(),
                "cause": whole.cause,
                "rows": whole.rows,
            }
            self._journal.append([key, entry])
        values = np.array(entry["values"], float)
        self.draws, self.failed = (
            self.draws + len(values),
            self.failed + int(np.isnan(values).sum()),
        )
        self.cause, self._rows = self.cause or entry["cause"], self._rows + entry["rows"]
        ends = np.cumsum([len(scores) for scores, _ in requests])[:-1]
        return np.split(np.where(values < np.inf, values, -np.inf), ends)

    def _rows_of(self, estimator: LikelihoodEstimator | None) -> int:
        """Bound the simulations that one draw takes."""
        if estimator is None:
            return 1
        return estimator.particles + estimator.laplace * max_search_rows(self.effects.rank)

    def _evaluate(
        self, requests: Sequence[tuple[Array, LikelihoodEstimator | None]]
    ) -> list[Evaluation]:
        chunks = [self._chunks(*request) for request in requests]
        tasks = [
            (chunk, requests[number][1], f"{self._calls} {number} {place}")
            for number, parts in enumerate(chunks)
            for place, chunk in enumerate(parts)
        ]
        made = iter(self._each(tasks))
        return [Evaluation.joined([next(made) for _ in chunk]) for chunk in chunks]

    def _chunks(self, scores: Array, estimator: LikelihoodEstimator | None) -> list[Array]:
        rows = max(min(CHUNK_ROWS, CHUNK_VALUES // max(self.width, self._held)), 1)
        particles = 1 if estimator is None else estimator.particles
        return np.array_split(scores, max(min(-(-len(scores) * particles // rows), len(scores)), 1))

    def _each(self, tasks: list[Task]) -> list[Evaluation]:
        made: list[Evaluation | None] = []
        keep_freed_memory()
        while len(made) < len(tasks):
            pays = self._seconds > ALONE_SECONDS and len(tasks) > len(made) + 1
            if pays and (pool := self._helpers.start()):
                made += pool.map(self._elsewhere, tasks[len(made) :])
            else:
                made.append(self._here(tasks[len(made)]))
        return [answer or self._here(task) for answer, task in zip(made, tasks, strict=True)]

    def _here(self, task: Task) -> Evaluation:
        began = time.monotonic()
        with using_threads(1):
            answer = evaluate(self.experiment, *task)
        self._seconds += time.monotonic() - began
        return answer

    def _elsewhere(self, task: Task) -> Evaluation | None:
        try:
            return self._helpers.call(evaluate, *task)
        except (BrokenExecutor, SystemExit):
            raise RunError(
                "the model ended its process. Set forecast.workers, so that a crash fails only "
                "one row."
            ) from None
