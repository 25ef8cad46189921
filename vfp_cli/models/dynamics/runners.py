"""How the members of one forecast are run: in one call, or each by itself."""

import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
from numpy.random import Generator

from vfp_cli.models.model import Model
from vfp_cli.models.protocol import Stretch
from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.errors import RunError
from vfp_cli.support.pool import Pool
from vfp_cli.support.streams import Purpose, Streams, was_used
from vfp_cli.support.worker import Worker, packed

_UNUSED = np.random.default_rng(0)


@dataclass(frozen=True, eq=False)
class WholeRecord:
    """A call of the model's `simulate`. It gives each member a row of all times and outputs."""

    times: Array
    inputs: Mapping[str, Array]


@dataclass(slots=True)
class Leg:
    """One cycle's forecast. It names its random stream, so that it can be run again.

    Attributes:
        resets: Whether the model's totals start from zero.
        record: For a model with `simulate`, the call that gives this cycle and all the others.
    """

    stretches: Sequence[Stretch]
    streams: Streams
    purpose: Purpose
    key: tuple[int, ...]
    resets: bool = False
    record: WholeRecord | None = None

    def rng(self, *member: int) -> Generator:
        """Return the stream of a member, or of all.

        The truth has the same stream however it is run.
        """
        return self.streams(self.purpose, *self.key, *(() if self.purpose == "truth" else member))

    def width(self, model: Model) -> int:
        """Return the length of one member's result."""
        return len(self.record.times) * model.variable_count if self.record else model.state_size


@dataclass(slots=True)
class Forecasts:
    """The members' forecasts.

    Attributes:
        failures: The cause for each member that has none, and so is NaN.
        repeated: The rows of the calls that raised, and so were made again in parts.
    """

    ensemble: Ensemble
    random: bool
    failures: dict[int, str] = field(default_factory=dict)
    repeated: int = 0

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


Done: TypeAlias = Callable[[int, Forecasts | str], None]
"""Hears of a member's forecast, or of why it failed."""


def run_leg(model: Model, ensemble: Ensemble, leg: Leg, *member: int) -> Forecasts:
    if leg.record is not None:
        outputs = model.simulate(ensemble, leg.record.times, leg.record.inputs)
        return Forecasts(outputs.reshape(len(ensemble), -1), random=False)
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


def run_isolating(
    run: Callable[[Ensemble, Leg], Forecasts], ensemble: Ensemble, leg: Leg, unit: int, width: int
) -> Forecasts:
    """Run the members, and where that raises each half again, down to blocks of `unit` rows.

    A block that raises is NaN, and its first member has the cause.
    """
    try:
        return run(ensemble, leg)
    except RunError as error:
        if len(ensemble) <= unit:
            return Forecasts(np.full((len(ensemble), width), np.nan), False, {0: str(error)})
    middle = len(ensemble) // unit // 2 * unit
    first, second = (
        run_isolating(run, half, replace(leg, key=(*leg.key, number)), unit, width)
        for number, half in enumerate(np.split(ensemble, [middle]))
    )
    failures = first.failures | {middle + row: cause for row, cause in second.failures.items()}
    repeated = len(ensemble) + first.repeated + second.repeated
    joined = np.vstack([first.ensemble, second.ensemble])
    return Forecasts(joined, first.random or second.random, failures, repeated)


class Runner:
    """Forecasts all members in one call. The other runners derive from it."""

    separate = False
    """Whether each member is a call of its own, and so may be costly."""

    def run(self, model: Model, ensemble: Ensemble, leg: Leg) -> Forecasts:
        return (
            self.one_by_one(model, ensemble, leg)
            if self.separate
            else run_leg(model, ensemble, leg)
        )

    def one_by_one(self, model: Model, ensemble: Ensemble, leg: Leg) -> Forecasts:
        made: dict[int, Forecasts | str] = {}
        self.each(model, ensemble, leg, range(len(ensemble)), made.__setitem__)
        return Forecasts.joined([made[member] for member in range(len(ensemble))], leg.width(model))

    def each(
        self, model: Model, ensemble: Ensemble, leg: Leg, members: Sequence[int], done: Done
    ) -> None:
        """Run each of these `members` by itself, and tell `done` of it as soon as it ends."""
        for member in members:
            done(member, run_member(model, ensemble[member : member + 1], leg, member))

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
            return self.one_by_one(model, ensemble, leg)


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

    def each(
        self, model: Model, ensemble: Ensemble, leg: Leg, members: Sequence[int], done: Done
    ) -> None:
        self.start(model)
        assert self._pool is not None
        pool, failed, reporting = self._pool, list[int](), threading.Lock()

        def forecast_member(member: int) -> None:
            made: Forecasts | str = "it was not run."
            if sum(other < member for other in failed) <= self.tolerated * len(ensemble):
                with pool.worker() as worker:
                    state = ensemble[member : member + 1]
                    made = run_in_worker(worker, state, leg, member, self.timeout)
                if isinstance(made, str):
                    failed.append(member)
            with reporting:
                if not pool.closed:  # closing it kills the workers, which is no failure of theirs
                    done(member, made)

        try:
            pool.map(forecast_member, members)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.close()
