"""Carry a filter on past its last readings."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from vfp_cli.dynamics.dynamics import Listed
from vfp_cli.dynamics.inputs import Inputs
from vfp_cli.experiment.experiment import Experiment
from vfp_cli.experiment.loop import run_cycles
from vfp_cli.experiment.sources import observation_of
from vfp_cli.filters.base import State
from vfp_cli.observations.readings import Readings
from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.errors import InputError

MOST_TIMES = 1_000_000


def future_times(past: Array, horizon: float, every: float | None) -> Array:
    """Up to `horizon` after the last of `past`, by default at its usual step, and ending there."""
    steps = np.diff(np.unique(past))
    every = every or (float(np.median(steps)) if steps.size else horizon)
    if horizon / every > MOST_TIMES:
        raise InputError(
            f"--for {horizon:g} with --every {every:g} makes more than the limit of "
            f"{MOST_TIMES:,} rows. Lengthen --every."
        )
    ahead = every * np.arange(1, np.ceil(horizon / every - 1e-6))
    return past[-1] + np.append(ahead, horizon)


def look_ahead(
    experiment: Experiment, state: State, past: Array, future: Array, inputs: Inputs
) -> Iterator[Ensemble]:
    """The members at each `future` time: the filter's own cycles, with nothing to assimilate."""
    inputs.require_cover(past[-1], future[-1], experiment.model.reads_inputs_at_cycles)
    timeline, network = Listed(np.append(past, future)), experiment.source.network
    dynamics = replace(experiment.dynamics, timeline=timeline, inputs=inputs)
    dynamics.runner = experiment.dynamics.runner
    unread = np.full(len(network.indices), np.nan)
    measurements = (
        (observation_of(network, Readings(time, unread), dynamics, cycle), None)
        for cycle, time in enumerate(future.tolist(), len(past))
    )
    cycles = run_cycles(experiment.filter, state, dynamics, measurements)
    return (record.ensemble for _, record in cycles)
