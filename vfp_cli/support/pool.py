"""The processes that forecast members, run a fit's trials and weigh a posterior's draws."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from queue import LifoQueue
from typing import TypeVar

from vfp_cli.support.worker import Worker

Item = TypeVar("Item")
Made = TypeVar("Made")


class Pool:
    """`count` workers that each hold what was `packed`. One starts when it is first needed."""

    def __init__(self, packed: bytes, count: int, environment: Mapping[str, str] = {}) -> None:
        self._workers = [Worker(packed, environment) for _ in range(count)]
        self._idle: LifoQueue[Worker] = LifoQueue()
        for worker in self._workers:
            self._idle.put(worker)

    @contextmanager
    def worker(self) -> Iterator[Worker]:
        """The one that fell idle last; it waits for one. Any thread may ask."""
        worker = self._idle.get()
        try:
            yield worker
        finally:
            self._idle.put(worker)

    def map(self, task: Callable[[Item], Made], items: Sequence[Item]) -> list[Made]:
        """`task` of each item, in a thread for each worker. An error closes the pool."""
        with ThreadPoolExecutor(len(self._workers)) as waiters:
            try:
                return list(waiters.map(task, items))
            except BaseException:
                self.close()  # or the threads would wait for their workers
                raise

    def close(self) -> None:
        for worker in self._workers:
            worker.end(for_good=True)
