"""Forecast member by member, in processes on this machine."""

from concurrent.futures import BrokenExecutor, CancelledError

from vfp_cli.dynamics.runners import Forecasts, Leg, Runner, run_member
from vfp_cli.models.model import Model
from vfp_cli.support.arrays import Ensemble
from vfp_cli.support.pool import Pool
from vfp_cli.support.worker import Worker, packed


def run_in_worker(
    worker: Worker, state: Ensemble, leg: Leg, member: int, timeout: float | None
) -> Forecasts | str:
    """Return one member's forecast by a worker that holds the model, or why it failed."""
    try:
        return worker.call(run_member, state, leg, member, timeout=timeout)
    except TimeoutError:
        cause = f"it took longer than forecast.timeout={timeout:g} seconds."
    except (BrokenExecutor, CancelledError):
        cause = "its worker process died: it crashed, ran out of memory or was killed."
    except SystemExit as ended:
        cause = f"the model called exit({ended.code})."
    worker.end()
    return cause


class ProcessRunner(Runner):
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

        def forecast_member(member: int) -> Forecasts | str:
            if sum(other < member for other in failed) > self.tolerated * len(ensemble):
                return "it was not run."
            with pool.worker() as worker:
                made = run_in_worker(
                    worker, ensemble[member : member + 1], leg, member, self.timeout
                )
            if isinstance(made, str):
                failed.append(member)
            return made

        try:
            return Forecasts.joined(
                pool.map(forecast_member, range(len(ensemble))), ensemble.shape[1]
            )
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.close()
