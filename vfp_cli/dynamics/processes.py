"""Forecast member by member, in processes on this machine."""

from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

from vfp_cli.dynamics.runners import Forecasts, Leg, Together
from vfp_cli.dynamics.worker import Worker, packed
from vfp_cli.models.base import Model
from vfp_cli.support.arrays import Ensemble


class InProcesses(Together):
    """Once more than the share `tolerated` of the members has failed, the rest are not run."""

    separate = True

    def __init__(self, count: int, timeout: float | None, tolerated: float) -> None:
        self.count, self.timeout, self.tolerated = count, timeout, tolerated
        self._workers: list[Worker] = []

    def start(self, model: Model) -> None:
        if not self._workers:
            blob = packed(model)
            self._workers = [Worker(blob) for _ in range(self.count)]

    def run(self, model: Model, ensemble: Ensemble, leg: Leg) -> Forecasts:
        self.start(model)
        idle: SimpleQueue[Worker] = SimpleQueue()
        for worker in self._workers[: len(ensemble)]:
            idle.put(worker)

        failed: list[int] = []

        def one(member: int) -> Forecasts | str:
            if sum(other < member for other in failed) > self.tolerated * len(ensemble):
                return "it was not run."
            worker = idle.get()
            try:
                made = worker.run(ensemble[member : member + 1], leg, member, self.timeout)
            finally:
                idle.put(worker)
            if isinstance(made, str):
                failed.append(member)
            return made

        with ThreadPoolExecutor(idle.qsize()) as waiters:
            try:
                members = list(waiters.map(one, range(len(ensemble))))
            except BaseException:
                self.close()  # or the waiters would wait for their members
                raise
        return Forecasts.joined(members, ensemble.shape[1])

    def close(self) -> None:
        workers, self._workers = self._workers, []
        for worker in workers:
            worker.end(for_good=True)
