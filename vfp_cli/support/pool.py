"""The processes that forecast members, run a fit's trials and evaluate a posterior's draws."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from queue import LifoQueue
from typing import Any, TypeVar

from vfp_cli.support.errors import InputError
from vfp_cli.support.worker import Worker, packed

Item = TypeVar("Item")
Made = TypeVar("Made")


class Pool:
    """A number of workers that each hold what was `packed`. One starts when it is first needed."""

    def __init__(self, packed: bytes, count: int, environment: Mapping[str, str] = {}) -> None:
        self._workers = [Worker(packed, environment) for _ in range(count)]
        self.closed = False
        self._idle: LifoQueue[Worker] = LifoQueue()
        for worker in self._workers:
            self._idle.put(worker)

    @contextmanager
    def worker(self) -> Iterator[Worker]:
        """Yield the worker that fell idle last, waiting for one if need be. Any thread may ask."""
        worker = self._idle.get()
        try:
            yield worker
        finally:
            self._idle.put(worker)

    def map(self, task: Callable[[Item], Made], items: Sequence[Item]) -> list[Made]:
        """Apply `task` to each item, in a thread for each worker. An error closes the pool."""
        with ThreadPoolExecutor(len(self._workers)) as waiters:
            try:
                return list(waiters.map(task, items))
            except BaseException:
                self.close()  # or the threads would wait for their workers
                raise

    def close(self) -> None:
        self.closed = True
        for worker in self._workers:
            worker.end(for_good=True)


class SparePool:
    """Processes that only speed work up. What they cannot do is left to the calling process.

    Attributes:
        usable: False once `held` has proved impossible to pickle, or to load in another process.
        pool: The processes, once they are started.
    """

    def __init__(self, held: object, count: int) -> None:
        self._held, self._count, self.usable = held, count, count > 0
        self.pool: Pool | None = None

    def start(self) -> Pool | None:
        """Return the pool if it is usable, starting it if need be."""
        if self.usable and self.pool is None:
            try:
                self.pool = Pool(packed(self._held), self._count)
            except InputError:
                self.usable = False
        return self.pool if self.usable else None

    def call(self, task: Callable[..., Made], *arguments: Any) -> Made | None:
        """Return `task(held, *arguments)` from a worker; None if the caller must do it itself."""
        if not self.usable or (pool := self.pool) is None:
            return None
        try:
            with pool.worker() as worker:
                return worker.call(task, *arguments)
        except InputError:
            self.usable = False
            return None

    def close(self) -> None:
        pool, self.pool = self.pool, None
        if pool is not None:
            pool.close()
