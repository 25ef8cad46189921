"""`Experiment`: a spec with its model and its observations, ready to be run from any cycle."""

from collections.abc import Generator, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from vfp_cli.filters.base import Filter, State
from vfp_cli.filters.presets.base import Preset
from vfp_cli.models.dynamics.dynamics import Dynamics
from vfp_cli.models.dynamics.probes import warn_of_hidden_state
from vfp_cli.models.dynamics.records import runner_for
from vfp_cli.models.dynamics.runners import Runner
from vfp_cli.models.model import Model
from vfp_cli.runs.loop import InCycle, Record, run_cycles
from vfp_cli.runs.scoring.held_out import score_held_out
from vfp_cli.runs.sources import Source
from vfp_cli.runs.spec import Spec
from vfp_cli.support.arrays import Array, keep_freed_memory
from vfp_cli.support.streams import BEFORE_START, Streams


@dataclass(frozen=True, eq=False)
class Experiment:
    """What `build` makes. A copy of one has a filter, dynamics and workers of its own.

    Attributes:
        subjects: The source of each subject. A run follows the first.
        replicate: Another one has the same truth and observations, and all else is drawn afresh.
    """

    spec: Spec
    model: Model
    subjects: Mapping[str, Source]
    replicate: int = 0

    @cached_property
    def source(self) -> Source:
        return next(iter(self.subjects.values()))

    @property
    def members(self) -> int:
        return self.spec.members

    @cached_property
    def filter(self) -> Filter:
        network, lag = self.source.network, self.spec.smoother.lag
        lag = min(lag, self.source.cycles)
        return self.spec.preset.build(self.model, network, self.members, lag)

    @cached_property
    def dynamics(self) -> Dynamics:
        return self.dynamics_of(self.source, self.replicate)

    @cached_property
    def runner(self) -> Runner:
        return runner_for(self.model, self.caller)

    @cached_property
    def caller(self) -> Runner:
        """Who calls the model. Where each member is a draw of the parameters, any may fail."""
        return self.spec.forecast.runner(any_may_fail=not self.model.parameters.scored)

    def dynamics_of(self, source: Source, replicate: int | str) -> Dynamics:
        """Return the model on a subject's time line. All subjects share the workers."""
        streams = Streams(self.spec.seed, replicate)
        forecasting = self.spec.forecast
        return Dynamics(
            self.model, source.timeline, streams, source.inputs, forecasting, self.runner
        )

    def with_filter(self, preset: Preset, members: int, replicate: int = 0) -> "Experiment":
        """Return the same problem with another filter, and with no smoother."""
        return replace(
            self, spec=self.spec.with_filter(preset, members, lag=0), replicate=replicate
        )

    def check(self, done: int = 0) -> None:
        """Refuse what would fail in the first cycles, or run out of inputs.

        A model that has made a forecast in the cycles that are `done` is not tried again.
        """
        if not self.source.cycles:
            return  # an Assimilator asks again when its first rows have come
        for source in self.subjects.values():
            source.check(self.dynamics_of(source, 0))
        self.model.check_functions(self.dynamics.moment(BEFORE_START))
        if (cycle := self._first_forecast(done)) is not None:
            self.dynamics.check(cycle)
            warn_of_hidden_state(self.dynamics, cycle)
        self.check_filter(done)

    def check_filter(self, done: int = 0) -> None:
        """Make the part of `check` that another filter on the same problem needs again."""
        if (cycle := self._first_forecast(done)) is not None:
            self.filter.check(self.dynamics, cycle)
        self.model.renew()

    def begin(self) -> tuple[State, Array | None]:
        """Return the filter's state before the first cycle, and the truth if there is one."""
        truth, ensemble = self.source.begin(self.dynamics, self.members)
        state = self.filter.begin(self.dynamics.gathered(ensemble), self.dynamics)
        state.ensemble = np.ascontiguousarray(state.ensemble)
        return state, truth

    def run(self, state: State, truth: Array | None) -> Generator[tuple[State, Record], None, None]:
        """Yield, for each remaining cycle, the state after it and its record."""
        keep_freed_memory()
        dynamics, held_out = self.dynamics, self.source.held_out
        measurements = self.source.measurements(dynamics, truth, state.cycle)
        cycles = run_cycles(self.filter, state, dynamics, measurements)
        for state, record in cycles:
            outcome = record.outcome
            if held_out is not None:
                with InCycle(record.cycle):
                    scores = score_held_out(
                        held_out, dynamics, record.cycle, outcome.analysis.ensemble
                    )
                outcome.columns = {**outcome.columns, **scores}
            if state.cycle == self.source.cycles:
                with InCycle(record.cycle):
                    outcome.smoothed = [*outcome.smoothed, *self.filter.finish(state, dynamics)]
            yield state, record
            del record, outcome

    def close(self) -> None:
        """End the workers, if there are any. A later forecast starts them again."""
        self.runner.close()

    def _first_forecast(self, done: int) -> int | None:
        """Return the first cycle in which time passes, unless that is among those `done`."""
        cycle = next(filter(self.dynamics.moves, range(self.source.cycles)), None)
        return cycle if cycle is not None and cycle >= done else None

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}
