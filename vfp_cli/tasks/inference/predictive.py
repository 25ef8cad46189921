"""What the sensors should have observed, under the posterior of the parameters."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from vfp_cli.runs.experiment import Experiment
from vfp_cli.runs.sources import Measured, observation_of
from vfp_cli.support.arrays import Array
from vfp_cli.support.threads import using_threads
from vfp_cli.tasks.inference.posterior import Inference

MAX_SIMULATED = 2 * 10**7
"""The most simulated observations that are kept. Past it, the draws are thinned."""


def predictive(experiment: Experiment, found: Inference) -> Array:
    """Draw the first subject's observations from the posterior predictive of each cycle.

    The result is shaped (cycles, draws, sensors).
    """
    source, conditioned = experiment.source, found.conditioned(experiment)
    assert isinstance(source, Measured)
    dynamics, sensors, rows = conditioned.dynamics, len(source.network.indices), []
    step = -(-conditioned.members * source.cycles * sensors // MAX_SIMULATED)
    with closing(conditioned), using_threads(1):
        for _, record in conditioned.run(*conditioned.begin()):
            row = replace(source.readings.row(record.cycle), values=np.zeros(sensors), sides=None)
            observation = observation_of(source.network, row, dynamics, record.cycle)
            rng = dynamics.streams("observation", record.cycle)
            rows.append(observation.simulated(record.outcome.manifold.forecast[::step], rng))
    return np.array(rows)
