"""Carry one run to a finished file, and show it on the terminal."""

import shlex
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from vfp_cli.cli.check import check_and_save, reference_lines, with_auto
from vfp_cli.cli.console import print_understood, progress
from vfp_cli.cli.garbage import collect_as_usual
from vfp_cli.cli.signals import catching_signals, stop_requests
from vfp_cli.filters.presets.others import Auto
from vfp_cli.reports.check import save_check
from vfp_cli.runs.build import opened
from vfp_cli.runs.execute import GoOn, execute
from vfp_cli.runs.experiment import Experiment
from vfp_cli.runs.spec import COMMAND_LINE, Door, Spec
from vfp_cli.runs.store.layout import FILE_NAME
from vfp_cli.runs.store.run import Run
from vfp_cli.support.errors import RunError
from vfp_cli.tasks.checking.auto import choose_filter
from vfp_cli.tasks.checking.verdict import Remedies

USUAL_BUDGET = 5.0
"""The seconds of `check.budget=auto`."""


@catching_signals(signal.default_int_handler)
def start(
    spec: Spec,
    folder: Path,
    label: str,
    on_created: Callable[[], None] = lambda: None,
    on_filled: Callable[[Run], None] = lambda run: None,
) -> str:
    """Create `run.h5` in `folder`, fill it and check it. Return what the check has to say."""
    path = folder.absolute() / FILE_NAME
    again = with_auto(folder, getattr(spec.preset, "tolerance", Auto.tolerance))
    show = reference_lines("auto", spec.door)
    spec, findings = choose_filter(spec, Remedies(again, again), show, folder)
    with opened(spec, folder) as experiment:
        if spec.door is COMMAND_LINE:
            print_understood(experiment.subjects)
        run = fill(experiment, path, label, on_created=on_created)
        on_filled(run)
        if findings is None or spec.check.budget not in ("auto", 0):
            return _closing_check(run, experiment, folder)
    save_check(run, findings)
    return str(findings.check)


@catching_signals(signal.default_int_handler)
def proceed(path: Path, label: str, door: Door = COMMAND_LINE) -> None:
    """Fill the rest of an existing file."""
    run = Run(path.absolute())
    with run.reopen("resumed", door) as experiment:
        fill(experiment, run.path, label, earlier=run)


def fill(
    experiment: Experiment,
    path: Path,
    label: str,
    earlier: Run | None = None,
    on_created: Callable[[], None] = lambda: None,
) -> Run:
    watched = partial(_watched, experiment, path, label, on_created)
    return execute(experiment, path, watched, earlier=earlier)


@contextmanager
def _watched(
    experiment: Experiment,
    path: Path,
    label: str,
    on_created: Callable[[], None],
    done: int,
    cycles: int,
) -> Iterator[GoOn]:
    """Show the cycles, stop them on a signal, and say how a run that ends early can go on."""
    on_created()
    collect_as_usual()
    if path.is_relative_to(Path.cwd()) and not experiment.spec.job.chdir:
        path = path.relative_to(Path.cwd())
    advice, has_terminal = (
        f"`vfp resume {path.parent}` finishes the run.",
        _has_terminal(experiment),
    )

    def give_up() -> str:
        experiment.close()
        return advice

    try:
        with stop_requests(give_up) as stop, progress(label, done, cycles, has_terminal) as show:

            def go_on(count: int) -> bool:
                show(count)
                return not stop.is_set()

            yield go_on
    except KeyboardInterrupt:
        raise KeyboardInterrupt(advice) from None
    except (OSError, MemoryError) as error:
        raise RunError(
            f"{path}: {error or 'out of memory'}. When that is put right, {advice}"
        ) from None


def _has_terminal(experiment: Experiment) -> bool:
    """Tell whether a job has the terminal to itself, which those of a sweep do not."""
    return experiment.spec.door is COMMAND_LINE


def _closing_check(run: Run, experiment: Experiment, folder: Path) -> str:
    """Make the check that `check.budget` asks for, and return what to say of it."""
    budget, dynamics = experiment.spec.check.budget, experiment.dynamics
    later = f"`vfp check {shlex.quote(str(folder))}`"
    if isinstance(budget, str):
        if not _has_terminal(experiment) or experiment.model.trusted:
            return ""
        if dynamics.costly or dynamics.seconds > USUAL_BUDGET / 2:
            return f"not made, since the model is costly. {later} runs it again."
        budget = USUAL_BUDGET
    try:
        return str(check_and_save(run, budget, folder, experiment.spec.door)) if budget else ""
    except KeyboardInterrupt:
        if not _has_terminal(experiment):
            raise
        return f"skipped. The result is whole, and {later} checks it."
