"""Threads over members and grid points.

BLAS stays on one thread and work is split into pieces that depend on the data alone, so the
numbers do not depend on the thread count.
"""

import ctypes
import importlib
import sys
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, cached_property, lru_cache
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import scipy
from threadpoolctl import ThreadpoolController

from vfp_cli.support.arrays import Array

T = TypeVar("T")

PIECE_ROWS = 5
"""With fewer rows, a matrix product spends its time on reading the matrix."""
PIECE_WORK = 2**16
"""Fewer numbers than this are not worth waking a thread for."""


class _Team:
    """The helper threads, and the deferred tasks that wait for one of them to fall idle."""

    def __init__(self, threads: int | None) -> None:
        self._threads = threads
        self.waiting: deque[Deferred[Any]] = deque()

    @cached_property
    def size(self) -> int:
        """Found only if there is work to share, since joblib is slow to import."""
        return (self._threads or cores()) - 1

    @cached_property
    def pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self.size)

    def submit(self, task: Callable[[], T]) -> Future[T]:
        """Hand a task to a helper, with the caller's NumPy error state and no further helpers."""
        context = copy_context()
        context.run(_team.set, None)
        return self.pool.submit(context.run, task)


_team: ContextVar[_Team | None] = ContextVar("team", default=None)


@cache
def cores() -> int:
    """Return the cores that this process may use, within a container's quota."""
    from joblib import cpu_count

    return int(cpu_count())


@lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    """Return the BLAS libraries, searching again only when the count of `modules` grows."""
    return ThreadpoolController()


@cache
def _load_scipys_blas() -> None:
    """Load SciPy's BLAS, so that it can be limited.

    A wheel's loads without the slow `scipy.linalg`.
    """
    bundled = sorted((Path(scipy.__file__).parent.parent / "scipy.libs").glob("*openblas*"))
    try:
        ctypes.CDLL(str(bundled[0]))
    except (IndexError, OSError):
        importlib.import_module("scipy.linalg")


@contextmanager
def using_threads(count: int | None = None) -> Iterator[None]:
    """Let this module use `count` threads, or all cores, and hold BLAS to one."""
    _load_scipys_blas()
    token = _team.set(team := _Team(count))
    try:
        with _libraries(len(sys.modules)).limit(limits=1):
            yield
    finally:
        _team.reset(token)
        if "pool" in vars(team):
            team.pool.shutdown()


def _helpers() -> _Team | None:
    team = _team.get()
    return team if team is not None and team.size else None


@contextmanager
def lending_cores() -> Iterator[None]:
    """Let BLAS use the run's threads, while a user's model computes."""
    team = _helpers()
    libraries = _libraries(len(sys.modules)).lib_controllers if team else []
    try:
        for library in libraries:  # a tenth of the cost of `limit`
            library.set_num_threads(team and team.size + 1)
        yield
    finally:
        for library in libraries:
            library.set_num_threads(1)


def lent_cores() -> int:
    """Return how many threads a model may use while it computes."""
    return team.size + 1 if (team := _helpers()) else 1


def for_each(work: Callable[[int], object], count: int) -> None:
    """Call `work(0)` ... `work(count - 1)`, in any order. It should release the GIL."""
    pieces = iter(range(count))

    def drain() -> None:
        for piece in pieces:
            work(piece)

    if count < 2 or (team := _helpers()) is None:
        drain()
        return
    started = [team.submit(drain) for _ in range(min(team.size, count - 1))]
    while team.waiting:
        team.waiting.popleft().hand_to(team)
    drain()
    for future in started:
        if not future.cancel():
            future.result()


def by_rows(function: Callable[..., Array], *arrays: Array, work: int | None = None) -> Array:
    """Call `function(*arrays)` on pieces of rows. It must make each row from that row alone.

    A row of the result is as long as the first array's last axis. So is the `work` of a row, the
    count of numbers that it reads, unless that is given.
    """
    rows, length = len(arrays[0]), arrays[0].shape[-1]
    count = rows // PIECE_ROWS
    if count < 2 or PIECE_ROWS * (work or length) < PIECE_WORK:
        return function(*arrays)
    out = np.empty((rows, length))

    def work_on_piece(piece: int) -> None:
        piece_rows = slice(rows * piece // count, rows * (piece + 1) // count)
        out[piece_rows] = function(*(array[piece_rows] for array in arrays))

    for_each(work_on_piece, count)
    return out


class Deferred(Generic[T]):
    """A task that can wait, kept to fill the time in which the main thread works alone.

    If it may be `shared` and there are helpers, one of them takes it up when it has done its part
    of the next `for_each`. Otherwise it is done when its result is asked for.
    """

    def __init__(self, task: Callable[[], T], shared: bool) -> None:
        self._task = task
        self._future: Future[T] | None = None
        self._team = _helpers() if shared else None
        if self._team is not None:
            self._team.waiting.append(self)

    @property
    def shared(self) -> bool:
        return self._team is not None

    def hand_to(self, team: _Team) -> None:
        self._future = team.submit(self._task)

    def result(self) -> T:
        """Ask once. The task's error is raised here."""
        if self._future is None:
            if self._team is not None:
                self._team.waiting.remove(self)
        elif not self._future.cancel():
            return self._future.result()
        return self._task()


@contextmanager
def in_background(shared: bool) -> Iterator[Callable[[Callable[[], None]], None]]:
    """Yield a function that runs tasks in order: deferred if they can be shared, else at once.

    A deferred task's error is raised when the next is given, or on leaving.
    """
    waiting: list[Deferred[None]] = []

    def finish() -> None:
        if waiting:
            waiting.pop().result()

    def give(task: Callable[[], None]) -> None:
        finish()
        waiting.append(Deferred(task, shared))
        if not waiting[0].shared:
            finish()

    try:
        yield give
    finally:
        finish()
