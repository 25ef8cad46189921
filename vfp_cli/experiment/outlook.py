"""Carry a filter on past its last readings."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from vfp_cli.dynamics.dynamics import Listed
from vfp_cli.dynamics.inputs import Inputs
from vfp_cli.experiment.experiment import Experiment
from vfp_cli.experiment.loop import Record, run_cycles
from vfp_cli.experiment.sources import Measured, Source, observation_of
from vfp_cli.filters.base import State
from vfp_cli.observations.likelihood import OwnLikelihood
from vfp_cli.observations.readings import Readings
from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.errors import InputError, log

MOST_TIMES = 1_000_000
READINGS = 4000
"""About so many are drawn of each of a few sensors, from the members in turn."""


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
) -> Iterator[tuple[Ensemble, Array]]:
    """The members at each `future` time, and draws of what the sensors would read there.

    These are the filter's own cycles, with nothing to assimilate. A total starts afresh after each.
    """
    source, model = experiment.source, experiment.model
    read = np.ones(len(past) + len(future), bool)
    if isinstance(source, Measured):
        read[: len(past)] = source.timeline.read[: len(past)]
    timeline = Listed(np.append(past, future), read)
    dynamics = replace(experiment.dynamics, timeline=timeline, inputs=inputs)
    dynamics.runner = experiment.dynamics.runner
    dynamics.inputs.require_cover(past[-1], future[-1], model.reads_inputs_at_cycles)
    network, deviations = source.network, _usual_deviations(source)
    network = network.subset(np.zeros(1, int)) if source.moves else network
    unread = np.full(len(network.indices), np.nan)
    measurements = (
        (observation_of(network, Readings(time, unread), dynamics, cycle), None)
        for cycle, time in enumerate(future.tolist(), len(past))
    )
    if isinstance(network.likelihood, OwnLikelihood):
        log.warning("the model's own likelihood gives no draws, so the readings lack their errors.")
    repeats = max(READINGS // max(len(state.ensemble), len(network.indices)), 1)

    def with_readings(record: Record) -> tuple[Ensemble, Array]:
        if source.moves:
            return record.ensemble, np.empty((2, 0))
        everything = Readings(timeline.span(record.cycle)[1], np.zeros(len(unread)), deviations)
        observation = observation_of(network, everything, dynamics, record.cycle)
        members, rng = (
            record.outcome.analysis.ensemble,
            dynamics.streams("observation", record.cycle),
        )
        return record.ensemble, observation.simulated(members, rng, repeats)

    cycles = run_cycles(experiment.filter, state, dynamics, measurements)
    return (with_readings(record) for _, record in cycles)


def sensors_ahead(source: Source) -> Sequence[str]:
    """Those whose readings can be forecast, since they stay where they are."""
    return [] if source.moves else source.network.labels


def _usual_deviations(source: Source) -> Array | None:
    """The median of each sensor's own errors, where its readings came with them."""
    if not isinstance(source, Measured) or (own := source.readings.deviations) is None:
        return None
    return np.array(
        [np.median(known) if (known := one[~np.isnan(one)]).size else np.nan for one in own.T]
    )
