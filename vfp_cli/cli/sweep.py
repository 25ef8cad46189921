"""Run the jobs of a sweep. One that fails does not stop the rest."""

import signal
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from vfp_cli.cli import job
from vfp_cli.cli.config import slurm
from vfp_cli.cli.config.launch import launch
from vfp_cli.cli.console import print_scores
from vfp_cli.cli.main import BAD_INPUT, DONE, FAILED, show_notices
from vfp_cli.cli.signals import OutOfTime, catching_signals, cluster_time_limit
from vfp_cli.reports.sweep import ERROR_FILE, MANIFEST, Entry, Sweep
from vfp_cli.runs.digests import code_digest
from vfp_cli.runs.spec import SWEEP_JOB, Spec
from vfp_cli.runs.store.create import make_folder
from vfp_cli.runs.store.layout import FILE_NAME
from vfp_cli.runs.store.lock import StillRunning, is_held, locked
from vfp_cli.runs.store.run import Run
from vfp_cli.support.environment import with_variables
from vfp_cli.support.errors import InputError, RunError, log

POLL_SECONDS = 5


@dataclass(frozen=True)
class _Worker:
    """Starts a job or, if a file is there, continues it: so a pre-empted job loses nothing."""

    folder: Path

    def __call__(self, number: int) -> None:
        if not log.handlers:
            show_notices()
        entries = Sweep.load(self.folder).entries
        entry, began = entries[number], time.monotonic()
        label, folder = f"[{number + 1}/{len(entries)}] {entry.label}", self.folder / entry.folder
        try:
            make_folder(folder)
            (folder / ERROR_FILE).unlink(missing_ok=True)
            with cluster_time_limit():
                self._run(entry, folder, label)
            outcome = f"done in {time.monotonic() - began:.1f} s"
        except (Exception, SystemExit, OutOfTime) as error:
            if isinstance(error, SystemExit) and "submitit" in sys.modules:
                raise  # the launcher is requeueing this job
            expected = isinstance(error, InputError | RunError | OutOfTime)
            cause = str(error) if expected else f"{type(error).__name__}: {error}"
            with suppress(OSError):
                (folder / ERROR_FILE).write_text(cause, encoding="utf-8")
            outcome = "failed"
        print(f"{label}: {outcome}", file=sys.stderr, flush=True)

    @staticmethod
    def _run(entry: Entry, folder: Path, label: str) -> None:
        path = folder / FILE_NAME
        if not path.exists():
            job.start(Spec.from_stored(entry.config, entry.given, door=SWEEP_JOB), folder, label)
        elif Run(path).status != "complete":
            job.proceed(path, label, SWEEP_JOB)


def run_pending(sweep: Sweep) -> None:
    """Run every job that is not complete."""
    pending = [n for n, sweep_job in enumerate(sweep.jobs()) if sweep_job.status != "complete"]
    if not pending:
        return
    if busy := [entry.folder for entry in sweep.entries if is_held(sweep.folder / entry.folder)]:
        raise StillRunning(f"{sweep.folder / busy[0]} is still running. Wait for it, or stop it.")
    if not (sweep.folder / MANIFEST).exists():
        sweep = replace(sweep, digest=_digest(sweep))
    elif sweep.digest and sweep.digest != _digest(sweep):
        raise InputError(
            f"{sweep.folder} cannot go on: the model's source has changed, so its jobs "
            "would not compare. Restore it, or start a new sweep."
        )
    launcher, longest, advice = sweep.hydra["launcher"], len(pending), ""
    if slurm.is_slurm(launcher):
        if queued := slurm.queued_jobs(launcher):
            raise StillRunning(
                f"{sweep.folder} still has {len(queued)} jobs queued or running in SLURM, such as "
                f"{queued[0]}. Wait for them, or cancel them with `scancel`."
            )
        longest, advice = slurm.longest_array(), "The jobs in SLURM's queue go on. Then "
    with locked(sweep.folder), catching_signals(signal.default_int_handler):
        sweep.save()
        try:
            for first in range(0, len(pending), longest):
                _launch(sweep, pending[first : first + longest])
        except KeyboardInterrupt:
            advice += f"`vfp resume {sweep.folder}` finishes the sweep."
            raise KeyboardInterrupt(advice) from None


def _digest(sweep: Sweep) -> str:
    """Return a digest of the code of a sweep's jobs.

    Once a job has begun, its own result guards its rows.
    """
    groups, found = ("model", "filter", "truth"), {}
    for entry in sweep.entries:
        key = str([entry.config.get(group, {}).get("source") for group in groups])
        if key not in found and "source" in str(entry.config):
            with (
                suppress(InputError),
                with_variables(entry.config.get("job", {}).get("env_set", {})),
            ):
                found[key] = code_digest(entry.config)
    return " ".join(found.values())


def _launch(sweep: Sweep, pending: Sequence[int]) -> None:
    """Launch the jobs. If one takes the launcher down, wait for the others or launch them again."""
    try:
        launch(sweep.hydra, sweep.folder, pending, _Worker(sweep.folder.absolute()))
        return
    except Exception as error:
        kind, words = type(error).__name__, "".join(str(error).strip().splitlines()[:1])
    launcher = sweep.hydra["launcher"]
    while _under_way(sweep, pending):
        time.sleep(POLL_SECONDS if slurm.is_slurm(launcher) else 0.2)
    jobs = sweep.jobs()
    left = [n for n in pending if jobs[n].status in ("interrupted", "not started")]
    if len(pending) > 1 and kind == "TerminatedWorkerError":
        for number in left:
            _launch(sweep, [number])
        return
    cause, again = f"the launcher reports {kind}: {words}", []
    if kind == "TimeoutError":
        cause = f"hydra.launcher.timeout={launcher.get('timeout')} ended it; `vfp resume` goes on."
        again = [n for n in left if jobs[n].status == "not started"]
        again = again if len(again) < len(pending) else []
    for number in (n for n in left if n not in again and not jobs[n].cause):
        make_folder(folder := sweep.folder / sweep.entries[number].folder)
        (folder / ERROR_FILE).write_text(cause, encoding="utf-8")
    if again:
        _launch(sweep, again)


def _under_way(sweep: Sweep, numbers: Sequence[int]) -> bool:
    if slurm.is_slurm(launcher := sweep.hydra["launcher"]):
        return bool(slurm.queued_jobs(launcher))
    return any(is_held(sweep.folder / sweep.entries[number].folder) for number in numbers)


def finish(sweep: Sweep) -> int:
    """Run what is pending, print the one table, and return the exit status."""
    run_pending(sweep)
    jobs = sweep.jobs()
    print_scores(jobs)
    print(f"results: {sweep.folder}")
    if all(job.status == "complete" for job in jobs):
        return DONE
    return FAILED if any(job.run for job in jobs) else BAD_INPUT
