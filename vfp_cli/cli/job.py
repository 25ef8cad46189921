"""Carry one run from its configuration to a finished file, whatever happens on the way."""

import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml

from vfp_cli.checking.auto import Choice, fallback
from vfp_cli.cli.console import print_understood, progress
from vfp_cli.cli.garbage import collect_as_usual
from vfp_cli.cli.opinion import auto_choice, closing_check
from vfp_cli.cli.signals import catching_signals, stop_requests
from vfp_cli.config import jobs, registry
from vfp_cli.config.build import Built, normalise, with_filter
from vfp_cli.config.digests import code_digest
from vfp_cli.config.limits import require_disk
from vfp_cli.config.stored import as_stored
from vfp_cli.results.check import save_check
from vfp_cli.results.create import create_file, make_folder
from vfp_cli.results.layout import FILE_NAME
from vfp_cli.results.lock import holding
from vfp_cli.results.reader import Run
from vfp_cli.results.recorder import record_run
from vfp_cli.results.writer import set_status
from vfp_cli.support.errors import InputError, RunError
from vfp_cli.support.threads import using_threads


@contextmanager
def building(
    config: dict[str, Any],
    folder: Path,
    typed: Sequence[str] = (),
    done: int = 0,
    panel: bool = False,
) -> Iterator[Built]:
    """The run, during which SIGTERM acts as Ctrl-C does."""
    with (
        catching_signals(signal.default_int_handler),
        jobs.building(config, folder, typed, done, panel) as built,
    ):
        yield built


def start(
    config: dict[str, Any],
    folder: Path,
    label: str,
    alone: bool,
    typed: Sequence[str] = (),
    created: Callable[[], None] = lambda: None,
    filled: Callable[[], None] = lambda: None,
) -> str:
    """Create `run.h5` in `folder`, fill it and check it. Returns what the check has to say.

    A run `alone` has the terminal and all cores.
    """
    path, choice = folder.absolute() / FILE_NAME, None
    if config.get("filter", {}).get("name") == "auto":
        config, choice = _chosen(normalise(config, typed), folder, typed, alone)
        typed = ()
    with building(config, folder, typed) as built:
        if alone:
            print_understood(built.subjects)
        require_disk(built.settings, built.layout, path.parent)
        make_folder(path.parent)
        with holding(path.parent):
            create(built, path)
            created()
            try:
                fill(built, path, label, alone)
            except InputError:
                if not Run(path).done:
                    path.unlink()  # bad input leaves no result, so the folder can be used again
                raise
        if choice is None or built.settings.check.budget not in ("auto", 0):
            filled()
            return closing_check(built, path, folder, alone)
    filled()
    save_check(Run(path), choice.findings)
    return str(choice.findings.check)


def _chosen(
    config: dict[str, Any], folder: Path, typed: Sequence[str], alone: bool
) -> tuple[dict[str, Any], Choice]:
    """`config` with the filter and the members that its `auto` chooses."""
    auto = registry.build("filter", config["filter"])
    plain = with_filter(config, fallback(auto), auto.usual_members)
    with building(plain, folder, [key for key in typed if not key.startswith("filter")]) as built:
        collect_as_usual()
        choice = auto_choice(auto, built, folder, alone)
    return with_filter(config, choice.preset, choice.members), choice


def create(built: Built, path: Path, prepare: Callable[[Path], None] | None = None) -> None:
    """The keys of a check and of an inference are no part of a run, and are not stored."""
    config = {key: value for key, value in built.config.items() if key not in ("check", "infer")}
    text = yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
    digests = {"input_digest": built.digest, "code_digest": code_digest(config)}
    create_file(path, built.layout, {"config": text} | digests, prepare)


def proceed(path: Path, label: str, alone: bool) -> None:
    """Fill the rest of an existing file."""
    run, path = Run(path), path.absolute()
    config = as_stored(run.config)
    with holding(path.parent), building(config, path.parent, done=run.done) as built:
        jobs.require_unchanged(run, built, "resumed")
        fill(built, path, label, alone)


def fill(built: Built, path: Path, label: str, alone: bool) -> None:
    """The caller holds the folder's lock."""
    collect_as_usual()
    experiment, done = built.experiment, Run(path).done
    status, message, cycles = "interrupted", "", experiment.source.cycles
    shown = path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
    shown = path if built.settings.job.chdir else shown
    advice = f"`vfp resume {shown.parent}` finishes the run."

    def give_up() -> str:
        experiment.dynamics.runner.close()
        return advice

    try:
        if done:
            set_status(path, "running")
        with (
            stop_requests(give_up) as stop,
            using_threads(built.threads(alone)),
            progress(label, done, cycles, alone) as show,
        ):

            def go_on(count: int) -> bool:
                show(count)
                return not stop.is_set()

            record_run(path, experiment, built.layout, go_on)
        if Run(path).done < cycles:
            raise KeyboardInterrupt
        status = "complete"
    except KeyboardInterrupt:
        raise KeyboardInterrupt(advice) from None
    except (OSError, MemoryError) as error:
        status, message = "failed", f"{shown}: {error or 'out of memory'}. When mended, {advice}"
        raise RunError(message) from None
    except Exception as error:
        status, message = "failed", str(error)
        raise
    finally:
        with suppress(OSError, RuntimeError):
            set_status(path, status, message)
