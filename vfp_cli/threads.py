"""Threads over members and grid points.

BLAS stays on one thread and work is split into independent pieces, so the numbers do not depend
on the thread count.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar

from threadpoolctl import threadpool_limits

_helpers: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("helpers", default=None)


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Let `for_each` use `count` threads, and hold BLAS to one."""
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded before it can be limited)

    with threadpool_limits(1), ThreadPoolExecutor(max(count - 1, 1)) as pool:
        token = _helpers.set((pool, count - 1) if count > 1 else None)
        try:
            yield
        finally:
            _helpers.reset(token)


def for_each(work: Callable[[int], object], count: int) -> None:
    """Call `work(0)` ... `work(count - 1)`, in any order. It should release the GIL."""
    pieces = iter(range(count))

    def drain() -> None:
        for piece in pieces:
            work(piece)

    helpers = _helpers.get()
    if helpers is None or count < 2:
        drain()
        return
    pool, size = helpers
    started = [pool.submit(drain) for _ in range(min(size, count - 1))]
    drain()
    for future in started:
        if not future.cancel():
            future.result()


@contextmanager
def in_background(allowed: bool) -> Iterator[Callable[[Callable[[], None]], None]]:
    """Yields a function that runs tasks in order, on a helper thread if `allowed` and there is one.

    A task's error is raised when the next is given, or on leaving.
    """
    helpers = _helpers.get() if allowed else None
    running: list[Future[None]] = []

    def give(task: Callable[[], None]) -> None:
        if running:
            running.pop().result()
        if helpers is None:
            task()
        else:
            running.append(helpers[0].submit(task))

    try:
        yield give
    finally:
        if running:
            running.pop().result()
