"""Forecast member by member on a Dask cluster.

Each of Dask's threads hands its members to a `Worker` of its own. So a crash or a time-out means
the same as on one machine, and leaves the cluster whole.
"""

import logging
import multiprocessing
import threading
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from vfp_cli.models.dynamics.runners import Done, Forecasts, Leg, Runner, run_in_worker
from vfp_cli.models.model import Model
from vfp_cli.support.arrays import Ensemble
from vfp_cli.support.environment import job_variables
from vfp_cli.support.errors import RunError, SettingError, log
from vfp_cli.support.threads import cores
from vfp_cli.support.worker import Worker, packed

CONNECT_SECONDS = 5


class DaskRunner(Runner):
    separate = True

    def __init__(self, count: int | None, address: str | None, timeout: float | None) -> None:
        self.count, self.address, self.timeout = count, address, timeout
        self._client: Any = None
        self._model: Any = None
        self._open, self._token = ExitStack(), uuid.uuid4().hex

    def start(self, model: Model) -> None:
        if self._client is None:
            content = packed(model)
            self._client = self._open.enter_context(connected(self.count, self.address))
            self._model = self._client.submit(
                bytes, content, pure=False
            )  # sent once, not per cycle

    def each(
        self, model: Model, ensemble: Ensemble, leg: Leg, members: Sequence[int], done: Done
    ) -> None:
        from distributed import KilledWorker, as_completed

        self.start(model)
        shared = {"token": self._token, "model": self._model, "leg": leg, "timeout": self.timeout}
        shared["variables"] = dict(job_variables.get({}))
        numbered = [(member, ensemble[member]) for member in members]
        futures = self._client.map(_forecast, numbered, pure=False, **shared)
        member_of = dict(zip(futures, members, strict=True))
        for future in as_completed(futures, loop=self._client.loop):
            try:
                made = future.result()
            except KilledWorker:
                made = "the Dask workers that ran it died."
            except CancelledError as error:
                raise RunError(f"the Dask scheduler was lost: {error}") from None
            done(member_of[future], made)

    def close(self) -> None:
        if (client := self._client) is not None:
            self._client = self._model = None
            with suppress(Exception):  # the scheduler may be gone
                client.run(_end_workers, self._token)
            self._open.close()


@contextmanager
def connected(count: int | None, address: str | None, processes: bool = False) -> Iterator[Any]:
    """Yield a client of the scheduler at `address`, or of a local cluster of `count` workers."""
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        problem = "install the extra `dask`: pip install '.[dask]'"
        raise SettingError("forecast.backend", "dask", problem) from None
    with ExitStack() as stack:
        target = address or stack.enter_context(
            LocalCluster(
                n_workers=count or cores(),
                threads_per_worker=1,
                processes=processes,
                protocol="tcp://",
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                silence_logs=logging.CRITICAL,
            )
        )
        try:
            client = stack.enter_context(
                Client(target, timeout=CONNECT_SECONDS, set_as_default=False)
            )
        except (OSError, ValueError) as error:
            problem = f"no Dask scheduler answers there: {error}"
            raise SettingError("forecast.address", address, problem) from None
        if not client.nthreads():
            log.warning(f"the Dask scheduler at {address} has no workers. Waiting for one.")
        yield client


_workers: dict[tuple[str, int], Worker] = {}
"""On a Dask worker: by the run that they serve, and the thread that they belong to."""


def _forecast(
    numbered: tuple[int, Ensemble],
    token: str,
    model: bytes,
    leg: Leg,
    timeout: float | None,
    variables: dict[str, str],
) -> Forecasts | str:
    multiprocessing.current_process().daemon = False  # a daemon may start no process
    worker = _workers.setdefault((token, threading.get_ident()), Worker(model, variables))
    return run_in_worker(worker, numbered[1][None], leg, numbered[0], timeout)


def _end_workers(token: str) -> None:
    for key in [key for key in list(_workers) if key[0] == token]:
        if (worker := _workers.pop(key, None)) is not None:
            worker.end(for_good=True)
