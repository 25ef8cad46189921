"""Run trials on all cores, and keep a journal of them, so that no trial is ever run twice."""

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import asdict, dataclass, replace
from typing import Any

from vfp_cli.runs.build import build
from vfp_cli.runs.execute import execute
from vfp_cli.runs.experiment import Experiment
from vfp_cli.runs.spec import Spec
from vfp_cli.support.errors import InputError, RunError, caught_warnings
from vfp_cli.support.journal import Journal
from vfp_cli.support.pool import Pool
from vfp_cli.support.threads import cores
from vfp_cli.support.worker import packed
from vfp_cli.tasks.fitting.ranges import Range, as_settings, values_at

MAX_TRIAL_VALUES = 4_000_000
"""A fit raises the members only until all the ensembles of a run hold so many numbers."""


@dataclass(frozen=True)
class Trial:
    """One run of a fit.

    Its `loss` is the CRPS or −log-likelihood; None, with a `cause`, if it failed.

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


def _total_loss(experiment: Experiment) -> float:
    """Return the loss of a run, summed over its subjects. No file is written."""
    if len(experiment.subjects) > 1 and (priors := experiment.model.parameters.priors):
        raise InputError(
            "subjects share their parameters, so each needs a range or a fixed value, as in "
            f"+priors.{next(iter(priors))}=1. Or give no range at all."
        )
    others = [
        replace(experiment, subjects={name: source}, replicate=number)
        for number, (name, source) in enumerate(experiment.subjects.items())
        if number
    ]
    for other in others:
        other.check_filter()
    return sum(map(_loss, (experiment, *others)))


def _loss(experiment: Experiment) -> float:
    run = execute(experiment, keep=("crps", "log_likelihood"))
    if "crps" in run:
        return float(run["crps"][run.spinup :].mean())
    return float(-run["log_likelihood"][run.spinup :].sum())


def _attempt(fit: tuple[Spec, Sequence[Range]], planned: Trial) -> Trial:
    """Run one trial in silence, since the best run gives the warnings that matter."""
    spec, ranges = fit
    changes = as_settings(ranges, planned.values) | {"seed": planned.seed, "threads": 1}
    if planned.members is not None:
        changes["members"] = planned.members
    try:
        with caught_warnings():
            experiment = build(spec.changed(changes))
            loss = _total_loss(experiment)
    except (InputError, RunError) as error:
        return replace(planned, cause=str(error), bad_input=isinstance(error, InputError))
    if not math.isfinite(loss):
        return replace(planned, cause="the observations are impossible under the forecast.")
    cycles = sum(source.cycles for source in experiment.subjects.values())
    most = (
        0
        if experiment.dynamics.costly
        else MAX_TRIAL_VALUES // (experiment.model.state_size * cycles)
    )
    return replace(planned, loss=loss, subject=next(iter(experiment.subjects)), most_members=most)


class Trials:
    """May be called from many threads. All trials have the one seed, unless another is given.

    Attributes:
        done: Every trial so far, from the journal too.
        members: Those of the trials from now on, if they are not the config's.
    """

    def __init__(
        self, spec: Spec, ranges: Sequence[Range], journal: Journal, progress: Callable[[str], None]
    ) -> None:
        self.spec, self.ranges, self.seed = spec, ranges, int(spec.seed)
        self.has_truth = spec.observations.path is None
        self._journal, self._progress = journal, progress
        self.done = {(trial := Trial(**entry)).key: trial for entry in journal.entries()}
        self.members: int | None = None
        self.pool = Pool(packed((spec, ranges)), spec.thread_count or cores())
        self._lock = threading.Lock()
        self._report()

    def run(self, values: Mapping[str, float], seed: int | None = None) -> Trial:
        """Run a trial unless it is known.

        It has a process to itself, so a crash takes no other with it.
        """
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
            self._journal.append(asdict(trial))
            self.done[trial.key] = trial
            self._report()
        return trial

    def loss(self, point: Any, seed: int | None = None) -> float:
        """Return the loss at a point of the unit cube; infinite if the trial fails."""
        loss = self.run(values_at(self.ranges, point), seed).loss
        return math.inf if loss is None else loss

    def successes(self) -> list[Trial]:
        """List the trials with the fit's own seed and its present members, the best first."""
        comparable = [
            trial
            for trial in list(self.done.values())
            if (trial.seed, trial.members) == (self.seed, self.members) and trial.loss is not None
        ]
        return sorted(comparable, key=lambda trial: (trial.loss, *trial.values.values()))

    def _report(self) -> None:
        words = f"{len(self.done)} trials"
        for best in self.successes()[:1]:
            loss = best.loss or 0.0
            words += (
                f", best CRPS {loss:.4g}"
                if self.has_truth
                else f", best log-likelihood {-loss:.2f}"
            )
        self._progress(words)
