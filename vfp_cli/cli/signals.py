"""Ctrl-C and SIGTERM: the first ends a run after its current cycle, and the second at once."""

import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from vfp_cli.cli.main import INTERRUPTED

STOPPING = (signal.SIGINT, signal.SIGTERM)
GRACE_SECONDS = 1.0
"""For the main thread to act on a second signal, before the process is ended without it."""


@contextmanager
def stop_requests(give_up: Callable[[], str]) -> Iterator[threading.Event]:
    """Yield the event that a first signal sets.

    Python acts on a signal only between two statements, and a compiled model may go on for hours.
    So a thread listens too. If it has to end the process, it calls `give_up` for the last words.
    """
    stop, left = threading.Event(), threading.Event()

    def request(number: int, frame: object) -> None:
        if stop.is_set():
            raise KeyboardInterrupt
        stop.set()

    def listen(ear: socket.socket) -> None:
        heard = 0
        while heard < 2 and (numbers := ear.recv(16)):
            heard += sum(number in caught for number in numbers)
        if heard >= 2 and not left.wait(GRACE_SECONDS):
            print(f"interrupted. {give_up()}", file=sys.stderr, flush=True)
            os._exit(INTERRUPTED)

    with catching_signals(request) as caught:
        if not caught:
            yield stop
            return
        ear, mouth = socket.socketpair()
        mouth.setblocking(False)
        before = signal.set_wakeup_fd(mouth.fileno())
        listener = threading.Thread(target=listen, args=(ear,), daemon=True)
        listener.start()
        try:
            yield stop
        finally:
            signal.set_wakeup_fd(before)
            left.set()
            mouth.shutdown(socket.SHUT_WR)
            listener.join()
            mouth.close()
            ear.close()


@contextmanager
def catching_signals(handler: "signal._HANDLER") -> Iterator[list[signal.Signals]]:
    """Handle Ctrl-C and SIGTERM, and yield those caught. A launcher's handler is left in place."""
    before = {}
    if threading.current_thread() is threading.main_thread():
        for number in STOPPING:
            if not _is_submitits(signal.getsignal(number)):
                before[number] = signal.signal(number, handler)
    try:
        yield list(before)
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)


class OutOfTime(BaseException):
    """The cluster ends a job for good. No `except Exception` may blame the model for that."""


@contextmanager
def cluster_time_limit() -> Iterator[None]:
    """Turn the error that submitit raises at a job's last time-out into `OutOfTime`."""
    handler: Any = signal.getsignal(signal.SIGUSR2) if hasattr(signal, "SIGUSR2") else None
    if not _is_submitits(handler):
        yield
        return

    def translate(number: int, frame: object) -> None:
        try:
            handler(number, frame)
        except Exception:
            raise OutOfTime(
                "the cluster's time limit ended it. Raise hydra.launcher.timeout_min or "
                "hydra.launcher.max_num_timeout; `vfp resume` goes on from here."
            ) from None

    signal.signal(signal.SIGUSR2, translate)
    try:
        yield
    finally:
        signal.signal(signal.SIGUSR2, handler)


def _is_submitits(handler: object) -> bool:
    return getattr(handler, "__module__", "").startswith("submitit")
