"""Forecast member by member, in processes on this machine."""

from vfp_cli.dynamics.runners import Forecasts, Leg, Together
from vfp_cli.models.model import Model
from vfp_cli.support.arrays import Ensemble
from vfp_cli.support.pool import Pool
from vfp_cli.support.worker import packed


class InProcesses(Together):
    """Once more than the share `tolerated` of the members has failed, the rest are not run."""

    separate = True

    def __init__(self, count: int, timeout: float | None, tolerated: float) -> None:
        self.count, self.timeout, self.tolerated = count, timeout, tolerated
        self._pool: Pool | None = None

    def start(self, model: Model) -> None:
        self._pool = self._pool or Pool(packed(model), self.count)

    def run(self, model: Model, ensemble: Ensemble, leg: Leg) -> Forecasts:
        self.start(model)
        assert self._pool is not None
        pool, failed = self._pool, list[int]()

        def one(member: int) -> Forecasts | str:
            if sum(other < member for other in failed) > self.tolerated * len(ensemble):
                return "it was not run."
            with pool.worker() as worker:
                made = worker.run(ensemble[member : member + 1], leg, member, self.timeout)
            if isinstance(made, str):
                failed.append(member)
            return made

        try:
            return Forecasts.joined(pool.map(one, range(len(ensemble))), ensemble.shape[1])
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.close()
