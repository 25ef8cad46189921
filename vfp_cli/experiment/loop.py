"""The one cycle loop: forecast, inflate, analyse."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from vfp_cli.arrays import Array, Ensemble, keep_freed_memory
from vfp_cli.constraints.manifold import Manifold, Projection
from vfp_cli.errors import InputError, RunError, log
from vfp_cli.experiment.smoother import Smoothed, Window
from vfp_cli.experiment.sources import Measurement, Source
from vfp_cli.experiment.streams import Streams
from vfp_cli.filters.base import Analysis
from vfp_cli.filters.inflation import inflate
from vfp_cli.filters.presets import Scheme
from vfp_cli.models.base import Model
from vfp_cli.threads import Chore


@dataclass(slots=True)
class State:
    """All that the next cycle needs. Its arrays are never changed in place."""

    cycle: int
    ensemble: Ensemble
    truth: Array | None
    inflation_memory: float = 0.0
    window: Window | None = None

    def save(self) -> dict[str, Array]:
        arrays = {"ensemble": self.ensemble, "inflation": np.array(self.inflation_memory)}
        if self.window is not None:
            arrays |= self.window.save()
        return arrays if self.truth is None else arrays | {"truth": self.truth}

    @classmethod
    def restore(cls, saved: dict[str, Array]) -> "State":
        cycle, memory = int(saved["cycle"]), float(saved["inflation"])
        return cls(cycle, saved["ensemble"], saved.get("truth"), memory, Window.restore(saved))


@dataclass(slots=True)
class Record:
    """What one cycle produced. `predicted` is H of the inflated forecast.

    `smoothed` holds the earlier cycles that no later observation will reach.
    """

    cycle: int
    time: float
    truth: Array | None
    observations: Array
    predicted: Array
    inflation: float
    analysis: Analysis
    manifold: Manifold
    smoothed: Sequence[Smoothed] = ()


@dataclass(frozen=True)
class Experiment:
    model: Model
    scheme: Scheme
    source: Source
    members: int
    seed: int = 0
    lag: int = 0

    def check(self) -> None:
        """Refuse a model that would fail in its first forecast."""
        start, stop = self.source.span(0)
        self.model.check(*self.source.span(int(start == stop and self.source.cycles > 1)))

    def begin(self) -> State:
        """The state before the first cycle."""
        truth, ensemble = self.source.begin(self.model, self.members, Streams(self.seed))
        constraints = self.model.feasible_set
        if self.scheme.exact and constraints:
            projection = self._project(Manifold(constraints, ensemble), ensemble)
            if projection.failed.any():
                raise InputError(
                    f"{projection.failed.sum()} of the {self.members} initial members cannot be "
                    "brought onto the model's constraints. Check that some state satisfies its "
                    "constraints, inequalities and bounds together, and start near it."
                )
            scale = 1e-9 * np.abs(ensemble).max(axis=0)
            if moved := (np.abs(projection.ensemble - ensemble) > scale).any(axis=1).sum():
                log.warning(
                    f"{moved} of the {self.members} initial members lay outside the feasible set "
                    "and were projected onto it."
                )
            ensemble = projection.ensemble
        window = Window.empty(ensemble, truth) if self.lag else None
        return State(0, np.ascontiguousarray(ensemble), truth, window=window)

    def run(self, state: State) -> Iterator[tuple[State, Record]]:
        """For each remaining cycle, the state after it and its record."""
        keep_freed_memory()
        streams = Streams(self.seed)
        measurements = self._measurements(state, streams)
        for cycle in range(state.cycle, self.source.cycles):
            try:
                # Overflow is caught as a non-finite member, with a better message than NumPy's.
                with np.errstate(all="ignore"):
                    state, record = self._cycle(state, next(measurements), streams)
            except (RunError, np.linalg.LinAlgError) as error:
                raise RunError(f"cycle {cycle}: {error}") from None
            yield state, record

    def _measurements(self, state: State, streams: Streams) -> Iterator[Measurement]:
        """The truth owes nothing to the filter, so a spare thread can take it a cycle ahead."""

        def order(truth: Array | None, cycle: int) -> Chore[Measurement]:
            task = partial(self.source.measure, self.model, truth, cycle, streams)
            return Chore(task, self.model.threaded and cycle < self.source.cycles)

        coming = order(state.truth, state.cycle)
        for cycle in range(state.cycle, self.source.cycles):
            truth, row = coming.result()
            coming = order(truth, cycle + 1)
            yield truth, row

    def _cycle(self, state: State, measured: Measurement, streams: Streams) -> tuple[State, Record]:
        model, scheme, source, cycle = self.model, self.scheme, self.source, state.cycle
        start, stop = source.span(cycle)
        forecast, (truth, row) = state.ensemble, measured
        if stop > start:
            forecast = model.forecast(forecast, start, stop, streams("model", cycle))
            _require_finite(forecast, "forecast", MODEL_REMEDY)
        if truth is not None and not np.isfinite(truth @ truth + row @ row):
            raise RunError(f"the truth or its observation is not finite. {MODEL_REMEDY}")

        manifold = Manifold(model.feasible_set, forecast)
        observation = source.network.observation(row)
        factor, memory = 1.0, state.inflation_memory
        if scheme.filter is None or observation is None:
            predicted = source.network.predict(forecast)
            analysis = self._keep(manifold, forecast)
            following = analysis.ensemble
        else:
            observation = observation.resolved(forecast)
            factor, memory = scheme.inflation.choose(forecast, observation, memory)
            prior = inflate(forecast, factor, scheme.reach(observation) if scheme.reach else None)
            if scheme.exact and model.feasible_set.one_sided:
                prior = self._project(manifold, prior).ensemble  # H never sees a member outside
            predicted = source.network.predict(prior)
            if source.network.observer is not None:
                _require_finite(predicted, "predicted observation", "Check the model's `observe`.")
            analysis = scheme.filter.analyse(prior, observation, manifold, streams("filter", cycle))
            _require_finite(analysis.ensemble, "analysis", FILTER_REMEDY)
            following = model.restart(analysis.ensemble, forecast)

        record = Record(cycle, stop, truth, row, predicted, factor, analysis, manifold)
        window = state.window
        if window is not None:
            window, record.smoothed = self._smooth(window.after(analysis, truth), cycle)
        return State(cycle + 1, np.ascontiguousarray(following), truth, memory, window), record

    def _smooth(self, window: Window, cycle: int) -> tuple[Window, list[Smoothed]]:
        """What stays in the window, and what leaves it: at the last cycle, everything."""
        staying = 0 if cycle + 1 == self.source.cycles else min(self.lag, len(window))
        leaving = []
        for row in range(len(window) - staying):
            manifold = Manifold(self.model.feasible_set, window.filtered[row])
            ensemble, failures = window.smoothed[row].copy(), 0
            _require_finite(ensemble, "smoothing", "Lower smoother.lag.")
            if self.scheme.projects_smoothed:
                projection = self._project(manifold, ensemble)
                ensemble, failures = projection.ensemble, int(projection.failed.sum())
            truth = window.truths[row].copy() if window.truths.size else None
            own = cycle + 1 - len(window) + row
            leaving.append(Smoothed(own, ensemble, truth, manifold.violations(ensemble), failures))
        return window[len(leaving) :], leaving

    def _keep(self, manifold: Manifold, forecast: Ensemble) -> Analysis:
        """The analysis of a cycle with nothing to assimilate."""
        if not self.scheme.exact:
            return Analysis(forecast)
        projection = self._project(manifold, forecast)
        return Analysis(projection.ensemble, failures=projection.failures)

    def _project(self, manifold: Manifold, ensemble: Ensemble) -> Projection:
        return manifold.project(ensemble, manifold.metric(self.scheme.metric, ensemble))


MODEL_REMEDY = "Shorten the model's time step (model.step), or lower filter.inflation."
FILTER_REMEDY = "Lower filter.inflation or, for a flow, integrator.step (or use rosenbrock)."


def _require_finite(ensemble: Ensemble, stage: str, remedy: str) -> None:
    if not np.vdot(ensemble, ensemble) < np.inf:
        sizes = np.nan_to_num(np.square(ensemble).sum(axis=1), nan=np.inf, posinf=np.inf)
        raise RunError(f"member {sizes.argmax()} is not finite after the {stage}. {remedy}")
