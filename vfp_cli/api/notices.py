"""Warnings and progress, as a script or a notebook expects them."""

import contextlib
import functools
import inspect
import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from vfp_cli.support.errors import VfpWarning, log

DELAY_SECONDS = 2.0
"""Work that ends sooner shows no progress."""
_OURS = str(Path(__file__).parent.parent), logging.__file__, contextlib.__file__


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.kept: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if (text := record.getMessage()) not in self.kept:
            self.kept.append(text)
            warnings.warn(text, VfpWarning, stacklevel=_callers_level())


def _callers_level() -> int:
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    return level


@contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """Yield the list of the warnings that are given meanwhile. Each is a `VfpWarning` too, once."""
    if outer := [handler for handler in log.handlers if isinstance(handler, _Collector)]:
        yield outer[0].kept
        return
    log.addHandler(collector := _Collector())
    try:
        yield collector.kept
    finally:
        log.removeHandler(collector)


def progress_bar(label: str, total: int | None = None) -> Any:
    """Make a progress bar.

    It shows on a terminal or in a notebook, unless the environment has TQDM_DISABLE=1.
    """
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    keys: dict[str, Any] = {} if watched else {"disable": True}
    keys |= {"bar_format": "{desc} [{elapsed}]"} if total is None else {"unit": " cycles"}
    return tqdm(desc=label, total=total, delay=DELAY_SECONDS, leave=False, **keys)


@contextmanager
def cycle_progress(done: int, total: int) -> Iterator[Callable[[int], bool]]:
    with progress_bar("assimilating", total) as bar:

        def go_on(count: int) -> bool:
            bar.update()
            return True

        yield go_on


@contextmanager
def status_line(label: str) -> Iterator[Callable[[str], None]]:
    """Yield a function that tells how far work of an unknown length has come."""
    with contextlib.ExitStack() as stack:
        bar = functools.cache(lambda: stack.enter_context(progress_bar(label)))

        def show(words: str) -> None:
            log.info(words)
            bar().set_description_str(f"{label}: {words}", refresh=False)
            bar().update()

        yield show
