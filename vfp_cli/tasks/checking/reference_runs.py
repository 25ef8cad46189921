"""Run the experiment again with another filter, within a time, and keep only its moments."""

import time
from concurrent.futures import BrokenExecutor, CancelledError, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from vfp_cli.filters.base import Outcome
from vfp_cli.filters.presets.base import Free, Preset
from vfp_cli.runs.experiment import Experiment
from vfp_cli.support.angles import wrapped
from vfp_cli.support.arrays import Array, Ensemble, thinned
from vfp_cli.support.errors import InputError, RunError, caught_warnings
from vfp_cli.support.pool import SparePool
from vfp_cli.support.threads import cores
from vfp_cli.tasks.checking.departure import Departure
from vfp_cli.tasks.checking.moments import Moments

MEMORY_GB, COPIES = 4.0, 40
"""The most that references take, and the arrays of an ensemble's size that one may hold."""
START_UP_SECONDS = 0.8
"""About what a second process takes to start. Shorter runs are made one after the other."""
SURVIVORS_PER_EFFECTIVE = 3
SETTLED_SECONDS = 0.2
"""A run's pace is known once it has gone on so long, not counting its first cycles."""


@dataclass(frozen=True)
class Case:
    """A problem that needs a reference.

    Attributes:
        experiment: Its model, observations and seed. Its members are those of a usual run.
        cycles: Those whose moments count, in rising order.
        radius: The half-width of a taper that suits the problem, if one is known.
        max_members: Of any run.
    """

    experiment: Experiment
    cycles: Array
    radius: float | None
    max_members: int

    @classmethod
    def of(cls, experiment: Experiment, cycles: Array, radius: float | None) -> "Case":
        """Allow as many members as two runs at once can hold in memory."""
        model, sensors = experiment.model, len(experiment.source.network.indices)
        each = 8 * (COPIES * max(model.state_size, sensors) + 5 * model.jacobian_size)
        most = int(min(experiment.spec.limits.memory_gb, MEMORY_GB) * 1e9 / 2 / each)
        return cls(experiment, cycles, radius, most)

    @property
    def turns(self) -> Array | None:
        angles = self.experiment.model.state_angles
        return None if angles is None else angles.turns


@dataclass(frozen=True)
class RunSettings:
    """The settings of one run.

    Attributes:
        max_bias: If given, the run measures its `Departure`, and gives up once that is beyond.
    """

    preset: Preset
    members: int
    replicate: int
    max_bias: float | None = None


@dataclass(frozen=True)
class ReferenceRun:
    """What a run found. One that gave up has no `moments`, but a `cause`.

    Attributes:
        seconds: What it took, or would have taken to its end.
        effective: The least effective sample size of its particles.
        innovations: Each observation less its forecast, if the run has measured its `bias`.
    """

    trial: RunSettings
    moments: Moments | None
    seconds: float
    effective: float = np.inf
    bias: float = 0.0
    innovations: Array = field(default_factory=lambda: np.empty((0, 0)))
    cause: str = ""


OUT_OF_TIME, DEGENERATE, NOT_GAUSSIAN = "out of time", "degenerate weights", "not Gaussian"


def run_reference(case: Case, trial: RunSettings, seconds: float) -> ReferenceRun:
    """Make one reference run, giving up once it is sure to fail or to exceed `seconds`."""
    began = time.monotonic()
    try:
        with caught_warnings():
            return _run(case, trial, began, began + seconds)
    except (InputError, RunError, MemoryError) as error:
        cause = str(error).strip().splitlines() or ["out of memory"]
        return ReferenceRun(trial, None, time.monotonic() - began, cause=cause[-1].rstrip("."))


def _run(case: Case, trial: RunSettings, began: float, deadline: float) -> ReferenceRun:
    experiment = case.experiment.with_filter(trial.preset, trial.members, trial.replicate)
    count, counted = int(case.cycles[-1]) + 1, set(case.cycles.tolist())
    departure = Departure(experiment.dynamics, localised=experiment.filter.radius is not None)
    rows, innovations, effective, degenerate, times = [], [], np.inf, 0, []
    with closing(experiment):
        experiment.check_filter()
        state, truth = experiment.begin()
        first = state.ensemble
        with closing(experiment.run(state, truth)) as cycles:
            for after, record in islice(cycles, count):
                if record.cycle in counted:
                    rows.append(Moments.of(record.ensemble))
                if trial.max_bias is not None:
                    departure.see(state.ensemble, record)
                    innovations += [_innovation(record.outcome)] * (record.cycle in counted)
                columns, state = record.outcome.columns, after
                effective = min(effective, float(columns.get("effective_sample_size", np.inf)))
                degenerate += bool(columns.get("degenerate"))
                times.append(time.monotonic())
                end, settled = _expected_end(times, began, count)
                cause = ""
                if degenerate > 3 + record.cycle / 10:
                    cause = DEGENERATE
                elif trial.max_bias is not None and departure.bias > trial.max_bias:
                    cause = NOT_GAUSSIAN
                elif len(times) < count and (end if settled else times[-1]) > deadline:
                    cause = OUT_OF_TIME
                if cause:
                    return ReferenceRun(trial, None, end - began, effective, cause=cause)
    if np.isfinite(effective):
        effective = min(effective, _survivors(first, state.ensemble) / SURVIVORS_PER_EFFECTIVE)
    moments, seconds = Moments.joined(rows), times[-1] - began
    return ReferenceRun(trial, moments, seconds, effective, departure.bias, np.array(innovations))


def _survivors(first: Ensemble, last: Ensemble) -> float:
    """Count the distinct `last` particles, unless the prior or whole numbers make them few.

    Two runs from a prior that ignores its `rng` would else agree on the same few survivors.
    """
    drawn, left = (len(np.unique(thinned(ensemble, 2000), axis=0)) for ensemble in (first, last))
    return left if drawn > len(thinned(first, 2000)) / 2 and (last % 1).any() else np.inf


def _innovation(outcome: Outcome) -> Array:
    observation = outcome.observation
    apart = observation.readings.values - outcome.predicted.mean(axis=0)
    return wrapped(apart, observation.network.turns)


def _expected_end(times: list[float], began: float, count: int) -> tuple[float, bool]:
    """Estimate the last cycle's end from the later half's pace, and say whether that is sure."""
    half = len(times) // 2
    lately = times[-1] - (times[half - 1] if half else began)
    pace = lately / (len(times) - half)
    return times[-1] + pace * (count - len(times)), half > 1 and lately > SETTLED_SECONDS


class PairRunner:
    """Makes two independent runs, side by side if they are long enough for that to pay."""

    def __init__(self, case: Case) -> None:
        self.case = case
        may_share = case.experiment.spec.thread_count != 1 and not case.experiment.dynamics.costly
        plain = case.experiment.with_filter(Free(), case.experiment.members)
        self._helper = SparePool(replace(case, experiment=plain), int(may_share))

    def at_once(self, each: float) -> bool:
        """Tell whether two runs that take `each` seconds would be made side by side."""
        pays = self._helper.pool is not None or each > START_UP_SECONDS
        return self._helper.usable and pays and cores() > 1

    def run(
        self, first: RunSettings, second: RunSettings, each: float, seconds: float
    ) -> list[ReferenceRun]:
        """Make both runs within `seconds`, where one may take `each`.

        If the first fails, stop there.
        """
        deadline = time.monotonic() + seconds
        if self.at_once(each) and self._helper.start():
            with ThreadPoolExecutor(1) as waiter:
                coming = waiter.submit(self._helper.call, _until, second, time.time() + seconds)
                try:
                    first_run = run_reference(self.case, first, seconds)
                    if first_run.moments is None:
                        return [first_run]
                    if (other := coming.result()) is not None:
                        return [first_run, other]
                except (BrokenExecutor, CancelledError, SystemExit):
                    self._helper.usable = False  # the model does not work in another process
                finally:
                    if not coming.done():
                        self.close()
        elif (first_run := run_reference(self.case, first, seconds / 2)).moments is None:
            return [first_run]
        return [first_run, run_reference(self.case, second, deadline - time.monotonic())]

    def close(self) -> None:
        self._helper.close()


def _until(case: Case, trial: RunSettings, deadline: float) -> ReferenceRun:
    """Make a reference run in another process, whose start-up counts toward the deadline."""
    return run_reference(case, trial, deadline - time.time())
