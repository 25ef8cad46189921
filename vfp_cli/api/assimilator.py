"""Assimilate readings one time after another, as they arrive."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from vfp_cli.api.arguments import (
    Priors,
    Variance,
    as_inputs,
    as_model,
    as_network,
    as_preset,
    as_readings,
)
from vfp_cli.api.labels import as_times
from vfp_cli.api.notices import kept_warnings
from vfp_cli.dynamics.dynamics import Dynamics, Listed
from vfp_cli.dynamics.inputs import Holds, Inputs, Series
from vfp_cli.dynamics.settings import Forecasting
from vfp_cli.experiment.experiment import first_state
from vfp_cli.experiment.loop import Record, run_cycles
from vfp_cli.experiment.monitor import Notifier
from vfp_cli.experiment.scores import Scorer
from vfp_cli.experiment.sources import observation_of
from vfp_cli.filters.base import State
from vfp_cli.observations.likelihood import Likelihood
from vfp_cli.observations.readings import Readings
from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.clock import Clock, TimeUnit, is_date
from vfp_cli.support.errors import InputError
from vfp_cli.support.settings import Whole, check
from vfp_cli.support.streams import BEFORE_START, Streams
from vfp_cli.support.threads import using_threads


class Assimilator:
    """A filter that is fed one row at a time. It can be pickled, and go on from there.

    Args:
        model: A built-in model, or any object with `initial_ensemble` and `forecast`. Its initial
            ensemble is the prior at the first time.
        variance: Of the readings' errors: a number, a list, a matrix, or a mapping by name. It is
            needless if each reading brings its own `deviation`, and for counts.
        observed: The names or positions of what is read. By default that is every output of the
            model's `observe`, or else every variable.
        filter: Such as `ETKF()`, or your own object with `analyse`. The default is `VFPDAE()`.
        likelihood: Such as `StudentT()` or `Poisson()`, or `"model"` for the model's own.
        members: By default 40, or 1000 for `Particle()`.
        seed: Settles every random draw.
        holds: Whether an input's value holds `after` its time, or over the stretch `before` it.
        forecasting: A `Forecasting`, for workers and failed members.
        priors: Changes to the model's own: for each name a SciPy distribution, or a fixed value.
        start: The time of the prior, if that is before the first reading.
        time_unit: What dates count in, from the first: "day", "hour", "minute" or "second".

    Attributes:
        scores: The latest cycle's entry of each dataset of a `run.h5`, such as `log_likelihood`.
        warnings: Those that its updates have given.
    """

    _clock, warnings = Clock(), tuple[str, ...]()  # for one that an earlier release pickled

    @kept_warnings()
    def __init__(
        self,
        model: Any,
        *,
        variance: Variance | None = None,
        observed: Sequence[int | str] | None = None,
        filter: Any = None,
        likelihood: Likelihood | str | None = None,
        members: int | None = None,
        seed: int = 0,
        holds: Holds = "after",
        forecasting: Forecasting | None = None,
        priors: Priors = None,
        start: Any = None,
        time_unit: TimeUnit = "day",
    ) -> None:
        check("seed", seed, Whole)
        check("holds", holds, Holds)
        check("time_unit", time_unit, TimeUnit)
        self._clock = Clock(unit=time_unit)
        if start is not None:
            self._clock = self._clock_from(start)
            start = self._clock.time("start", start)
        self._preset, self._has_variance = as_preset(filter), variance is not None
        self.members = self._preset.usual_members if members is None else members
        self.model = as_model(model, self.members, priors)
        self.network = as_network(self.model, observed, variance, likelihood)
        self.filter = self._preset.build(self.model, self.members)
        self._times: list[float] = []
        self._read: list[bool] = []
        self._start = start
        series = {name: Series(self._times, []) for name in self.model.input_names}
        self.dynamics = Dynamics(
            self.model,
            Listed(self._times, self._read, start),
            Streams(seed),
            Inputs(series, holds, beside_readings=True),
            forecasting or Forecasting(),
        )
        self.scorer = Scorer(self.model, self.network, self.filter, spinup=0)
        self.scores: dict[str, Any] = {}
        self.state: State | None = None
        self._notifier, self._checked = Notifier(), False
        self._ensemble: Ensemble | None = None

    @property
    def time(self) -> float | None:
        """The time of the latest update. Dates count in `time_unit` from the first."""
        return self._times[-1] if self._times else None

    @property
    def date(self) -> str:
        """That time as an ISO date; empty if the times are plain numbers."""
        return self._clock.date(self._times[-1]) if self._times else ""

    @property
    def ensemble(self) -> Ensemble:
        """The latest analysis, shaped (members, state); before the first update, the prior."""
        if self._ensemble is None:
            return self.model.parameters.reported(self._prior())
        return self._ensemble.copy()

    @property
    def mean(self) -> Array:
        return self.ensemble.mean(axis=0)

    @property
    def deviation(self) -> Array:
        return self.ensemble.std(axis=0, ddof=1)

    def update(
        self,
        time: Any,
        values: Any,
        *,
        deviation: ArrayLike | None = None,
        inputs: Mapping[str, float] | None = None,
    ) -> Self:
        """Forecast to `time`, and take in its readings. If that fails, nothing has changed.

        Args:
            time: A number or a date, no earlier than the update before.
            values: One for each of `observed`; by name, if it is a mapping or a Series. NaN is
                missing, and '<0.5' is below a limit.
            deviation: These readings' own errors.
            inputs: A number for each of the model's `input_names`.
        """
        if self.time is None and self._start is None:
            self._clock = self._clock_from(time)
        times, offered = np.array([self._valid(time)]), self.model.observables
        with kept_warnings() as warnings, using_threads():
            rows = self._row(values), self._row(deviation)
            readings = as_readings(self.network, offered, times, *rows, self._has_variance).row(0)
            record = self.take(readings, self._input_row(inputs))
            columns = self.scorer.score([record])
            self._notifier.see(record.cycle, columns)
        self.warnings = tuple(dict.fromkeys([*self.warnings, *warnings]))
        self.scores = {name: rows[-1] for name, rows in columns.items() if name != "time_mean"}
        return self

    def forecast(self, time: Any, *, inputs: Mapping[str, float] | None = None) -> Ensemble:
        """The members at a later `time`, feasible if the filter keeps them so. It changes nothing.

        Args:
            inputs: Those that hold until then. By default the latest go on holding.
        """
        if self.state is None:
            raise InputError("there is nothing to forecast from yet. Call `update` first.")
        series = self.dynamics.inputs.series
        latest = {name: one.values[-1] for name, one in series.items()}
        future = self._input_row(latest | dict(inputs or {}))
        nothing = Readings(self._valid(time), np.full(len(self.network.indices), np.nan))
        try:
            for name, one in series.items():
                one.values[-1] = future[name]
            with using_threads(), self._trying(nothing, future, keep=False):
                return self._cycle(nothing)[1].ensemble.copy()
        finally:
            for name, one in series.items():
                one.values[-1] = latest[name]

    def close(self) -> None:
        """End the worker processes, if there are any. A later update starts them again."""
        self.dynamics.runner.close()

    def take(self, readings: Readings, inputs: Mapping[str, float]) -> Record:
        """One cycle, for readings that are checked already. It is not scored."""
        with self._trying(readings, inputs, keep=True):
            self.state, record = self._cycle(readings)
        self._ensemble = record.ensemble
        return record

    def _cycle(self, readings: Readings) -> tuple[State, Record]:
        dynamics, cycle = self.dynamics, len(self._times) - 1
        dynamics.inputs.require_values(dynamics.timeline.span(cycle), cycle, self.model)
        state = self.state
        if state is None:
            self.model.check_functions(dynamics.moment(BEFORE_START))
            state = first_state(self.filter, self._prior(), dynamics)
        if not self._checked and dynamics.moves(cycle):
            dynamics.check(cycle)
            self.filter.check(dynamics, cycle)
            self._checked = True
        observation = observation_of(self.network, readings, dynamics, cycle)
        return next(run_cycles(self.filter, state, dynamics, iter([(observation, None)])))

    @contextmanager
    def _trying(
        self, readings: Readings, inputs: Mapping[str, float], keep: bool
    ) -> Iterator[None]:
        """Add a row to the time line, and take it back on an error or unless it is to be kept."""
        series, checked, done = self.dynamics.inputs.series, self._checked, False
        self._times.append(readings.time)
        self._read.append(not np.isnan(readings.values).all())
        for name, one in series.items():
            one.values.append(inputs[name])
        try:
            yield
            done = keep
        finally:
            if not done:
                del self._times[-1], self._read[-1]
                for one in series.values():
                    del one.values[-1]
                self._checked = checked
                self.dynamics.take_tally()

    def _prior(self) -> Ensemble:
        rng = self.dynamics.streams("ensemble", BEFORE_START)
        return self.dynamics.gathered(self.model.initial_ensemble(self.members, rng))

    def _input_row(self, inputs: Mapping[str, float] | None) -> dict[str, float]:
        return {name: float(own[0]) for name, own in as_inputs(self.model, inputs, 1).items()}

    def _row(self, given: Any) -> Any:
        """A sensor that a mapping leaves out has not been read."""
        if not (hasattr(given, "keys") and all(isinstance(one, str) for one in given.keys())):  # noqa: SIM118
            return given if given is None else np.array(given, object).reshape(1, -1)
        offered, columns = self.model.observables, {name: [own] for name, own in given.items()}
        if None not in (found := {offered.find(name) for name in columns}):
            absent = set(self.network.indices.tolist()) - found
            columns |= {offered.name(index): [np.nan] for index in absent}
        return columns

    def _clock_from(self, first: Any) -> Clock:
        """The clock whose origin is the `first` time, if that is a date."""
        dated = is_date(first) or isinstance(first, str)
        return as_times([first], self._clock.unit)[1] if dated else self._clock

    def _valid(self, given: Any) -> float:
        time = self._clock.time("time", given)
        if (last := self._start if self.time is None else self.time) is not None and time < last:
            raise InputError(
                f"time={given}: it must not be earlier than the last, {self.date or last}."
            )
        return float(time)

    def __getstate__(self) -> dict[str, Any]:
        """The filter is built again from its settings, and the workers are started again."""
        return vars(self) | {"filter": None, "dynamics": replace(self.dynamics)}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved)
        self.filter = self._preset.build(self.model, self.members)
