"""Carry one run from its configuration to a finished file, whatever happens on the way."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import yaml

from vfp_cli.cli.console import progress
from vfp_cli.cli.latest import remember
from vfp_cli.config.build import Built
from vfp_cli.config.limits import require_disk
from vfp_cli.errors import InputError, RunError
from vfp_cli.results.create import create_file
from vfp_cli.results.layout import FILE_NAME
from vfp_cli.results.lock import holding
from vfp_cli.results.reader import Run
from vfp_cli.results.recorder import record_run
from vfp_cli.results.writer import set_status
from vfp_cli.threads import cores, using_threads


def make_folder(folder: Path, key: str = "hydra.run.dir") -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{key}={folder}: the folder cannot be written: {error.strerror}. Choose another."
        ) from None


def start(built: Built, folder: Path, label: str, alone: bool) -> None:
    """Create `run.h5` in `folder`, and fill it. A run `alone` has the terminal and all cores."""
    require_disk(built.settings, built.layout, folder)
    make_folder(folder)
    path = folder / FILE_NAME
    config = yaml.safe_dump(built.config, sort_keys=False, allow_unicode=True)
    with holding(folder), _stop_requests() as stop:
        create_file(path, built.layout, {"config": config, "input_digest": built.digest})
        if alone:
            remember(folder)
        try:
            _fill(built, path, 0, label, alone, stop)
        except InputError:
            if not Run(path).done:
                path.unlink()  # bad input leaves no result, so the folder can be used again
            raise


def proceed(built: Built, path: Path, label: str, alone: bool) -> None:
    """Fill the rest of an existing file."""
    with holding(path.parent), _stop_requests() as stop:
        run = Run(path)
        if run.attributes["input_digest"] != built.digest:
            raise InputError(
                f"{path} cannot be resumed: the model's source or the observation file has changed "
                "since it began. Restore them, or start a new run."
            )
        _fill(built, path, run.done, label, alone, stop)


def _fill(
    built: Built, path: Path, done: int, label: str, alone: bool, stop: threading.Event
) -> None:
    threads, cycles = built.settings.threads, built.experiment.source.cycles
    count = threads if isinstance(threads, int) else cores() if alone else 1
    status, message = "interrupted", ""
    advice = f"`vfp resume {path.parent}` finishes the run."
    try:
        if done:
            set_status(path, "running")
        with using_threads(count), progress(label, done, cycles, alone) as show:

            def go_on(count: int) -> bool:
                show(count)
                return not stop.is_set()

            record_run(path, built.experiment, built.layout, go_on)
        if Run(path).done < cycles:
            raise KeyboardInterrupt
        status = "complete"
    except KeyboardInterrupt:
        raise KeyboardInterrupt(advice) from None
    except (OSError, MemoryError) as error:
        status, message = "failed", f"{path}: {error or 'out of memory'}. When mended, {advice}"
        raise RunError(message) from None
    except Exception as error:
        status, message = "failed", str(error)
        raise
    finally:
        with suppress(OSError, RuntimeError):
            set_status(path, status, message)


@contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """Ctrl-C or SIGTERM stops after the current cycle; a second one stops at once."""
    stop = threading.Event()

    def request(number: int, frame: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    with catching_signals(request):
        yield stop


@contextmanager
def catching_signals(handler: "signal._HANDLER") -> Iterator[None]:
    """A handler that a launcher has set, to requeue a pre-empted job, is left in place."""
    before = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if not getattr(signal.getsignal(number), "__module__", "").startswith("submitit"):
                before[number] = signal.signal(number, handler)
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)
