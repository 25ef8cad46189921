"""How the members of one forecast are run: in one call, or each by itself."""

from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from vfp_cli.models.model import Model
from vfp_cli.models.protocol import Stretch
from vfp_cli.support.arrays import Ensemble
from vfp_cli.support.errors import RunError
from vfp_cli.support.pool import Pool
from vfp_cli.support.streams import Purpose, Streams, was_used
from vfp_cli.support.worker import Worker, packed

_UNUSED = np.random.default_rng(0)


@dataclass(slots=True)
class Leg:
    """One cycle's forecast. It names its random stream, so that it can be run again."""

    stretches: Sequence[Stretch]
    streams: Streams
    purpose: Purpose
    key: tuple[int, ...]
    resets: bool = False
    """Whether the model's totals start from zero."""

    def rng(self, *member: int) -> Generator:
        """Return the stream of a member, or of all.

        The truth has the same stream however it is run.
        """
        return self.streams(self.purpose, *self.key, *(() if self.purpose == "truth" else member))


@dataclass(slots=True)
class Forecasts:
    """The members' forecasts. `failures` gives the cause for each that has none, and so is NaN."""

    ensemble: Ensemble
    random: bool
    failures: dict[int, str] = field(default_factory=dict)

    @classmethod
    def joined(cls, members: Sequence["Forecasts | str"], size: int) -> "Forecasts":
        """Join the members' own forecasts, or the causes of their failures."""
        whole = cls(np.full((len(members), size), np.nan), random=False)
        for number, member in enumerate(members):
            if isinstance(member, str):
                whole.failures[number] = member
            else:
                whole.ensemble[number], whole.random = (
                    member.ensemble[0],
                    whole.random or member.random,
                )
        return whole


def run_leg(model: Model, ensemble: Ensemble, leg: Leg, *member: int) -> Forecasts:
    rng = leg.rng(*member) if model.noisy else _UNUSED
    if leg.resets:
        ensemble = ensemble.copy()
        ensemble[:, model.totals] = 0
    for stretch in leg.stretches:
        ensemble = model.advance(ensemble, stretch, rng)
    return Forecasts(ensemble, model.noisy and was_used(rng))


def run_member(model: Model, state: Ensemble, leg: Leg, member: int) -> Forecasts | str:
    """Forecast one member on its own stream, or say why it failed."""
    try:
        with np.errstate(all="ignore"):
            return run_leg(model, state, leg, member)
    except RunError as error:
        return str(error)


class Runner:
    """Forecasts all members in one call. The other runners derive from it."""

    separate = False
    """Whether each member is a call of its own, and so may be costly."""

    def run(self, model: Model, ensemble: Ensemble, leg: Leg) -> Forecasts:
        return run_leg(model, ensemble, leg)

    def start(self, model: Model) -> None:
        """Refuse, before the run, a model that cannot be run in this way."""

    def close(self) -> None:
        """End whatever processes were started. A later `run` starts them again."""


class RetryingRunner(Runner):
    """Runs each member by itself if the call for all of them raises, to find those that fail."""

    def run(self, model: Model, ensemble: Ensemble, leg: Leg) -> Forecasts:
        try:
            return run_leg(model, ensemble, leg)
        except RunError:
            each = [run_member(model, row[None], leg, n) for n, row in enumerate(ensemble)]
            return Forecasts.joined(each, ensemble.shape[1])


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
