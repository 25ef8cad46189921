"""A model, a filter and a source of observations, ready to be run from any cycle."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from vfp_cli.dynamics.dynamics import Dynamics
from vfp_cli.dynamics.probes import warn_of_own_state
from vfp_cli.dynamics.settings import Forecasting
from vfp_cli.experiment.held_out import judged
from vfp_cli.experiment.loop import InCycle, Record, run_cycles
from vfp_cli.experiment.sources import Source
from vfp_cli.filters.base import Filter, State
from vfp_cli.models.model import Model
from vfp_cli.support.arrays import Array, Ensemble, keep_freed_memory
from vfp_cli.support.streams import BEFORE_START, Streams


@dataclass(frozen=True)
class Experiment:
    model: Model
    filter: Filter
    source: Source
    members: int
    seed: int = 0
    forecasting: Forecasting = field(default_factory=Forecasting)
    replicate: int = 0

    @cached_property
    def dynamics(self) -> Dynamics:
        source, streams = self.source, Streams(self.seed, self.replicate)
        return Dynamics(self.model, source.timeline, streams, source.inputs, self.forecasting)

    def check(self, done: int = 0) -> None:
        """Refuse what would fail in the first cycles, or run out of inputs.

        A model that has made a forecast in the cycles that are `done` is not tried again.
        """
        dynamics, cycles = self.dynamics, self.source.cycles
        start, stop = dynamics.timeline.span(0)[0], dynamics.timeline.span(cycles - 1)[1]
        dynamics.inputs.require_cover(start, stop, self.model.reads_inputs_at_cycles)
        dynamics.inputs.warn_of_early_impulses(start)
        self.source.check(self.model)
        self.model.check_functions(dynamics.moment(BEFORE_START))
        if (cycle := self._first_forecast(done)) is not None:
            dynamics.check(cycle)
            warn_of_own_state(dynamics, cycle)
        self.check_filter(done)

    def check_filter(self, done: int = 0) -> None:
        """The part of `check` that another filter on the same problem needs again."""
        if (cycle := self._first_forecast(done)) is not None:
            self.filter.check(self.dynamics, cycle)
        self.model.renew()

    def _first_forecast(self, done: int) -> int | None:
        """The first cycle in which time passes, unless that is among those that are `done`."""
        cycle = next(filter(self.dynamics.moves, range(self.source.cycles)), None)
        return cycle if cycle is not None and cycle >= done else None

    def begin(self) -> tuple[State, Array | None]:
        """The filter's state before the first cycle, and the truth if there is one."""
        truth, ensemble = self.source.begin(self.dynamics, self.members)
        return first_state(self.filter, ensemble, self.dynamics), truth

    def run(self, state: State, truth: Array | None) -> Generator[tuple[State, Record], None, None]:
        """For each remaining cycle, the state after it and its record."""
        keep_freed_memory()
        dynamics = self.dynamics
        measurements = self.source.measurements(dynamics, truth, state.cycle)
        with closing(dynamics.runner):
            cycles = run_cycles(self.filter, state, dynamics, measurements)
            for state, record in cycles:
                if (held := self.source.held_out) is not None:
                    with InCycle(record.cycle):
                        scores = judged(
                            held, dynamics, record.cycle, record.outcome.analysis.ensemble
                        )
                    record.outcome.columns = {**record.outcome.columns, **scores}
                if state.cycle == self.source.cycles:
                    finish(self.filter, state, dynamics, record)
                yield state, record
                del record


def first_state(filter: Filter, ensemble: Ensemble, dynamics: Dynamics) -> State:
    state = filter.begin(dynamics.gathered(ensemble), dynamics)
    state.ensemble = np.ascontiguousarray(state.ensemble)
    return state


def finish(filter: Filter, state: State, dynamics: Dynamics, last: Record) -> None:
    """Add to the `last` record the smoothed cycles that the filter still holds."""
    with InCycle(last.cycle):
        last.outcome.smoothed = [*last.outcome.smoothed, *filter.finish(state, dynamics)]
