"""What the sensors should have read, under the posterior of the parameters."""

from dataclasses import dataclass, replace

import numpy as np

from vfp_cli.experiment.experiment import Experiment
from vfp_cli.experiment.sources import Measured, observation_of
from vfp_cli.filters.base import State
from vfp_cli.inference.conditional import Conditional
from vfp_cli.inference.likelihood import Problem
from vfp_cli.inference.posterior import Inference
from vfp_cli.support.arrays import Array

MOST_VALUES = 2 * 10**7
"""The most simulated readings that are kept. Past it, the draws are thinned."""


@dataclass(frozen=True)
class Predictive:
    """One subject's.

    Attributes:
        readings: Simulated from the forecast of each cycle; shaped (cycles, draws, sensors).
        state: The members after the last cycle.
    """

    experiment: Experiment
    readings: Array
    state: State


def predictive(problem: Problem, found: Inference, source: Measured) -> Predictive:
    draws = np.concatenate(found.parameters.values(found.scores))
    preset = Conditional(draws, found.estimator.particles, found.estimator.kalman)
    built = preset.build(problem.model, len(draws))
    experiment = Experiment(
        problem.model, built, source, len(draws), problem.seed, problem.forecasting
    )
    dynamics, sensors, rows = experiment.dynamics, len(source.network.indices), []
    dynamics.runner = problem.runner
    step = -(-len(draws) * source.cycles * sensors // MOST_VALUES)
    last = built.begin(draws, dynamics)
    for state, record in experiment.run(last, None):
        last = State(state.cycle, state.ensemble)
        everything = replace(
            source.readings.row(record.cycle), values=np.zeros(sensors), sides=None
        )
        observation = observation_of(source.network, everything, dynamics, record.cycle)
        rng = dynamics.streams("observation", record.cycle)
        rows.append(observation.simulated(record.outcome.manifold.forecast[::step], rng))
    return Predictive(experiment, np.array(rows), last)
