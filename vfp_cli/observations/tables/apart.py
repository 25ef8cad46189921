"""Run a binary format's library in a child process, since a damaged file can crash or hang it."""

import faulthandler
import os
import pickle
import signal
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn, TypeVar

from vfp_cli.observations.tables.request import Request

MIN_SECONDS = 10.0
"""Only processor time counts, so a slow disk or a busy machine is not held against a file."""
SECONDS_PER_BYTE = 1e-6

T = TypeVar("T")


def read_apart(read: Callable[[], T], request: Request, size: int) -> T:
    """Return what `read` returns or raises. `size` is that of the file's content, in bytes."""
    if not hasattr(os, "fork"):
        return read()
    seconds = MIN_SECONDS + SECONDS_PER_BYTE * size
    receiving, sending = os.pipe()
    if (child := os.fork()) == 0:
        os.close(receiving)
        _answer(read, sending, seconds)
    os.close(sending)
    try:
        with os.fdopen(receiving, "rb") as pipe:
            answer, error = pickle.load(pipe)
    except (EOFError, pickle.UnpicklingError):
        answer, error = (
            None,
            request.fail(
                "this file is damaged, or too large for the memory: the library that reads it "
                f"crashed, or had not finished after {seconds:.0f} seconds."
            ),
        )
    finally:
        with suppress(OSError):  # whoever started us may have asked not to hear of children
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
    if error is not None:
        raise error
    return answer


def _answer(read: Callable[[], object], sending: int, seconds: float) -> NoReturn:
    """Read in the child, and end it without Python's clean-up, which is the parent's to do."""
    try:
        faulthandler.disable()
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # a library's dying words
        signal.signal(signal.SIGPROF, signal.SIG_DFL)  # which ends the process
        signal.setitimer(signal.ITIMER_PROF, seconds)
        outcome: tuple[object, Exception | None]
        try:
            outcome = read(), None
        except Exception as error:
            outcome = None, error
        with os.fdopen(sending, "wb") as pipe:
            pickle.dump(outcome, pipe, pickle.HIGHEST_PROTOCOL)
    finally:
        os._exit(0)
