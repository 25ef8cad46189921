"""The one cycle loop. It serves `vfp run`, `assimilate` and the `Assimilator`."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vfp_cli.filters.base import Filter, Outcome, State
from vfp_cli.filters.transforms import IDENTITY
from vfp_cli.models.dynamics.dynamics import Dynamics, Tally
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.errors import RunError


@dataclass(slots=True)
class Record:
    """The record of one cycle.

    Its `ensemble` is the analysis as it is reported: with every angle in its range, and each
    parameter's value.
    """

    cycle: int
    ensemble: Ensemble
    outcome: Outcome
    tally: Tally
    function_rows: int
    truth: Array | None


def run_cycles(
    filter: Filter,
    state: State,
    dynamics: Dynamics,
    measurements: Iterator[tuple[Observation, Array | None]],
) -> Iterator[tuple[State, Record]]:
    """Yield, for each observation, the state after it and its record.

    The filter never sees the truth.

    A record holds several ensembles, so whoever passes one on lets go of it before the next cycle.
    """
    while True:
        cycle = state.cycle
        with InCycle(cycle):
            observation, truth = next(measurements, (None, None))
            if observation is None:
                return
            rows = dynamics.model.function_rows
            state, outcome = filter.step(state, dynamics, observation)
            rows = dynamics.model.function_rows - rows
        # Only a smoother needs these, and they hold several ensembles.
        outcome.analysis, outcome.prepared = outcome.analysis._replace(transform=IDENTITY), None
        # A resumed run reads its arrays in this order, and must add them up in the same way.
        state.ensemble = np.ascontiguousarray(state.ensemble)
        ensemble = dynamics.model.parameters.reported(dynamics.gathered(outcome.analysis.ensemble))
        yield state, Record(cycle, ensemble, outcome, dynamics.take_tally(), rows, truth)
        del outcome, observation, ensemble


class InCycle:
    """Names the cycle in an error. An overflow shows as a member that is not finite."""

    def __init__(self, cycle: int) -> None:
        self.cycle, self._quiet = cycle, np.errstate(all="ignore")

    def __enter__(self) -> None:
        self._quiet.__enter__()

    def __exit__(self, kind: type | None, error: BaseException | None, trace: object) -> None:
        self._quiet.__exit__(None, None, None)
        if error is not None and isinstance(error, RunError | np.linalg.LinAlgError):
            raise RunError(f"cycle {self.cycle}: {error}") from None
