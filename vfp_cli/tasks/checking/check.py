"""`check`: compare a run with reference runs of the same problem by stronger methods."""

import time
from contextlib import closing
from dataclasses import replace
from itertools import islice

import numpy as np

from vfp_cli.runs.experiment import Experiment
from vfp_cli.runs.spec import COMMAND_LINE, Door
from vfp_cli.runs.store.layout import INFERRED
from vfp_cli.runs.store.run import Run
from vfp_cli.support import settings
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, RunError, caught_warnings
from vfp_cli.support.threads import using_threads
from vfp_cli.tasks.checking.calibration import calibrate
from vfp_cli.tasks.checking.moments import Moments
from vfp_cli.tasks.checking.reference_runs import Case
from vfp_cli.tasks.checking.reference_search import Progress
from vfp_cli.tasks.checking.verdict import Findings, Remedies, check_run, with_calibration

REPLAYED = 3
"""The cycles that are run again, to see that a live model is what it was."""
BLOCK_VALUES = 2**22
CALIBRATION_SHARE = 1 / 3
"""The most of the budget that twin experiments may take."""


def check(
    run: Run, budget: float, remedies: Remedies, progress: Progress, door: Door = COMMAND_LINE
) -> Findings:
    """Spend up to `budget` seconds on twin experiments and references, and judge the run."""
    settings.check("budget", budget, settings.Positive)
    if run.is_posterior:
        raise InputError(
            f"{run.path} is a posterior, which has checked itself. See its {INFERRED}."
        )
    run.require_cycles("checked")
    with run.reopen("checked", door) as experiment, using_threads(experiment.spec.thread_count):
        if run.in_memory and not experiment.dynamics.costly:
            _require_same_model(experiment, run.read("ensemble", slice(REPLAYED)))
        stored = run["snapshot_cycle"]
        cycles = stored[stored >= run.spinup] if stored[-1] >= run.spinup else stored
        case = Case.of(experiment, cycles, experiment.filter.radius)
        moments, innovations = _last_moments(run, len(cycles)), run["innovation"][cycles]
        began = time.monotonic()
        calibrations = calibrate(experiment, run.done, CALIBRATION_SHARE * budget)
        spent = time.monotonic() - began
        left = max(budget - spent, budget / 2)
        findings = check_run(case, moments, innovations, left, remedies, progress)
        return replace(findings, check=with_calibration(findings.check, calibrations, spent))


def _last_moments(run: Run, count: int) -> Moments:
    """Return the moments of the last `count` stored ensembles, reading a few at a time."""
    stored, step = len(run["snapshot_cycle"]), max(BLOCK_VALUES // run.members // run.state_size, 1)
    starts = range(stored - count, stored, step)
    blocks = (run.read("ensemble", slice(start, start + step)) for start in starts)
    return Moments.joined([Moments.of(ensemble) for block in blocks for ensemble in block])


def _require_same_model(experiment: Experiment, first: Array) -> None:
    """Refuse a repeatable model that no longer gives the `first` analyses of its result."""

    def replayed() -> Array:
        try:
            with caught_warnings(), closing(replace(experiment)) as again:
                again.check_filter()
                with closing(again.run(*again.begin())) as cycles:
                    return np.array([record.ensemble for _, record in islice(cycles, len(first))])
        except RunError:
            return np.zeros(first.shape)

    def agree(analyses: Array, expected: Array) -> bool:
        allowed = 1e-6 * expected.std(axis=1, keepdims=True)
        return bool((np.abs(analyses - expected) <= allowed).all())

    if not agree(replay := replayed(), first) and agree(replayed(), replay):
        raise InputError(
            "the model has changed since this result was made: it no longer gives the same first "
            "cycles. Restore it, or run it again."
        )
