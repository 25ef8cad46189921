"""Run trials on all cores, and keep a journal of them, so that no trial is ever run twice."""

import math
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from vfp_cli.experiment.experiment import Experiment
from vfp_cli.experiment.scores import Scorer, block_length
from vfp_cli.fitting.problem import Problem, Runs
from vfp_cli.support.errors import InputError, RunError, caught_warnings
from vfp_cli.support.journal import Journal
from vfp_cli.support.pool import Pool
from vfp_cli.support.worker import packed

MOST_VALUES = 4_000_000
"""A fit raises the members only until all the ensembles of a run hold so many numbers."""


@dataclass(frozen=True)
class Trial:
    """`loss` is the CRPS, or −log-likelihood. One that failed has None, and a `cause`.

    Attributes:
        subject: The first of the file's, if it has any.
        most_members: To how many a fit may raise them; 0 if the model is costly.
    """

    values: dict[str, float]
    seed: int
    loss: float | None = None
    cause: str = ""
    bad_input: bool = False
    members: int | None = None
    subject: str = ""
    most_members: int = 0

    @property
    def key(self) -> tuple[float | None, ...]:
        return self.seed, self.members, *self.values.values()


def run_loss(runs: Runs) -> float:
    """The loss of one run, or the sum over its subjects. No file is written."""
    experiment, spinup = runs.experiment, runs.spinup
    if len(runs.subjects) > 1 and experiment.model.parameters.count:
        raise InputError(
            "subjects share their parameters, so each needs a range or a fixed value, as in "
            f"+priors.{next(iter(experiment.model.parameters.priors))}=1. Or give no range at all."
        )
    others = enumerate(list(runs.subjects.values())[1:], 1)
    each = [replace(experiment, source=source, replicate=number) for number, source in others]
    for one in each:
        one.check_filter()
    return sum(_loss(one, spinup) for one in (experiment, *each))


def _loss(experiment: Experiment, spinup: int) -> float:
    model, network = experiment.model, experiment.source.network
    scorer, parts = Scorer(model, network, experiment.filter, spinup), []
    length = block_length(experiment.members, model.state_size, network)
    with closing(experiment.run(*experiment.begin())) as cycles:
        while block := [record for _, record in islice(cycles, length)]:
            columns = scorer.score(block)
            parts.append(columns.get("crps", -columns["log_likelihood"]))
    scored = np.concatenate(parts)[spinup:]
    return float(scored.mean() if "crps" in columns else scored.sum())


def _attempt(build: Callable[[dict[str, Any]], Runs], planned: Trial) -> Trial:
    """The best run gives the notices that matter, so a trial gives none."""
    changes = planned.values | {"seed": planned.seed}
    if planned.members is not None:
        changes["members"] = planned.members
    try:
        with caught_warnings():
            runs = build(changes)
            loss = run_loss(runs)
    except (InputError, RunError) as error:
        return replace(planned, cause=str(error), bad_input=isinstance(error, InputError))
    if not math.isfinite(loss):
        return replace(planned, cause="the readings are impossible under the forecast.")
    values = runs.experiment.model.state_size * sum(one.cycles for one in runs.subjects.values())
    most = 0 if runs.experiment.dynamics.costly else MOST_VALUES // values
    return replace(planned, loss=loss, subject=next(iter(runs.subjects)), most_members=most)


class Trials:
    """May be called from many threads. All trials have the one seed, unless another is given.

    Attributes:
        done: Every trial so far, from the journal too.
        members: Those of the trials from now on, if they are not the config's.
        report: Is told of each new trial.
    """

    def __init__(self, problem: Problem, journal: Journal, workers: int) -> None:
        self.problem, self.journal, self.seed = problem, journal, problem.seed
        self.report: Callable[[], None] = lambda: None
        self.done = {(trial := Trial(**entry)).key: trial for entry in journal.entries()}
        self.members: int | None = None
        self.pool, self._lock = Pool(packed(problem.build), workers), threading.Lock()

    def run(self, values: Mapping[str, float], seed: int | None = None) -> Trial:
        """A trial has a process to itself, so one that crashes takes no other with it."""
        planned = Trial(dict(values), self.seed if seed is None else seed, members=self.members)
        if (known := self.done.get(planned.key)) is not None:
            return known
        with self.pool.worker() as worker:
            try:
                trial: Trial = worker.call(_attempt, planned)
            except (BrokenExecutor, SystemExit):
                worker.require_open()
                worker.end()
                trial = replace(planned, cause="its process died.")
        with self._lock:
            self.journal.append(asdict(trial))
            self.done[trial.key] = trial
            self.report()
        return trial

    def loss(self, point: Any, seed: int | None = None) -> float:
        """At a point of the unit cube; infinite if the trial fails."""
        loss = self.run(self.problem.values(point), seed).loss
        return math.inf if loss is None else loss

    def successes(self) -> list[Trial]:
        """Those with the fit's own seed and its present members, the best first."""
        own = [
            one
            for one in list(self.done.values())
            if (one.seed, one.members) == (self.seed, self.members) and one.loss is not None
        ]
        return sorted(own, key=lambda one: (one.loss, *one.values.values()))
