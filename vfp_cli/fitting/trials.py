"""Run trials on all cores, and keep a journal of them, so that no trial is ever run twice."""

import json
import logging
import math
import signal
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import closing, suppress
from dataclasses import asdict, dataclass
from itertools import islice
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import numpy as np
from joblib.externals.loky import ProcessPoolExecutor

from vfp_cli.config.build import build
from vfp_cli.config.overrides import with_values
from vfp_cli.dynamics.worker import ONE_THREAD
from vfp_cli.experiment.scores import Scorer, block_length
from vfp_cli.fitting.problem import Problem
from vfp_cli.support.errors import InputError, RunError, log
from vfp_cli.support.threads import using_threads


@dataclass(frozen=True)
class Trial:
    """`loss` is the CRPS, or −log-likelihood. One that failed has None, and a `cause`."""

    values: dict[str, float]
    seed: int
    loss: float | None
    cause: str = ""
    bad_input: bool = False


def run_loss(config: dict[str, Any]) -> float:
    """Of one run, without a file."""
    built = build(config)
    experiment, spinup = built.experiment, built.config["spinup"]
    model, network = experiment.model, experiment.source.network
    scorer, parts = Scorer(model, network, experiment.filter, spinup), []
    length = block_length(experiment.members, model.state_size, network)
    with using_threads(1), closing(experiment.run(*experiment.begin())) as cycles:
        while block := [record for _, record in islice(cycles, length)]:
            columns = scorer.score(block)
            parts.append(columns.get("crps", -columns["log_likelihood"]))
    scored = np.concatenate(parts)[spinup:]
    return float(scored.mean() if "crps" in columns else scored.sum())


def _attempt(config: dict[str, Any], values: dict[str, float], seed: int) -> Trial:
    try:
        loss = run_loss(with_values(config, values | {"seed": seed}))
    except (InputError, RunError) as error:
        return Trial(values, seed, None, str(error), isinstance(error, InputError))
    if not math.isfinite(loss):
        return Trial(values, seed, None, "the readings are impossible under the forecast.")
    return Trial(values, seed, loss)


def _hush() -> None:
    """The main process takes Ctrl-C, and the best run gives the notices that matter."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    log.setLevel(logging.ERROR)


class Trials:
    """May be called from many threads. All trials have the one seed, unless another is given.

    Attributes:
        done: Every trial so far, from the journal too.
        report: Is told of each new one.
    """

    def __init__(self, problem: Problem, journal: Path, workers: int) -> None:
        self.problem, self.journal, self.seed = problem, journal, int(problem.config["seed"])
        self.report: Callable[[], None] = lambda: None
        self.done: dict[tuple[float, ...], Trial] = {}
        self._lock, self._closed = threading.Lock(), False
        self._executors: list[Any] = [None] * workers
        self._idle: SimpleQueue[int] = SimpleQueue()
        for worker in range(workers):
            self._idle.put(worker)
        for line in journal.read_text(encoding="utf-8").splitlines() if journal.exists() else ():
            with suppress(ValueError, TypeError):  # a line that a kill cut off
                self._remember(Trial(**json.loads(line)))

    def run(self, values: Mapping[str, float], seed: int | None = None) -> Trial:
        seed = self.seed if seed is None else seed
        if (known := self.done.get((seed, *values.values()))) is not None:
            return known
        worker = self._idle.get()
        try:
            trial = self._on(worker, dict(values), seed)
        finally:
            self._idle.put(worker)
        with self._lock:
            if self._closed:
                raise CancelledError
            with self.journal.open("a", encoding="utf-8") as file:
                file.write("\n" + json.dumps(asdict(trial)))
            self._remember(trial)
            self.report()
        return trial

    def loss(self, point: Any) -> float:
        """At a point of the unit cube; infinite if the trial fails."""
        loss = self.run(self.problem.values(point)).loss
        return math.inf if loss is None else loss

    def successes(self) -> list[Trial]:
        """On the fit's own seed, the best first."""
        own = [
            one
            for one in list(self.done.values())
            if one.seed == self.seed and one.loss is not None
        ]
        return sorted(own, key=lambda one: (one.loss, *one.values.values()))

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for executor in filter(None, self._executors):
            executor.shutdown(kill_workers=True)

    def _on(self, worker: int, values: dict[str, float], seed: int) -> Trial:
        """A process to each trial under way, so that one that crashes takes no other with it."""
        with self._lock:
            if self._closed:
                raise CancelledError
            variables = self.problem.config.get("job", {}).get("env_set", {})
            self._executors[worker] = self._executors[worker] or ProcessPoolExecutor(
                1, initializer=_hush, env=ONE_THREAD | {k: str(v) for k, v in variables.items()}
            )
            future = self._executors[worker].submit(_attempt, self.problem.config, values, seed)
        try:
            return future.result()
        except (BrokenExecutor, SystemExit):
            self._executors[worker] = None
            return Trial(values, seed, None, "its process died.")

    def _remember(self, trial: Trial) -> None:
        self.done[trial.seed, *trial.values.values()] = trial
