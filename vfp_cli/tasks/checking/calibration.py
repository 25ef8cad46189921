"""Whether a filter's spread is honest, from twin experiments with the run's own set-up.

A twin costs one more run at any size. Its truth is drawn from the model, and is observed at the
run's own times by the run's own sensors, with their gaps and their errors.
"""

import time
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
import scipy

from vfp_cli.filters.projector import NearestPoint
from vfp_cli.observations.likelihood import ModelLikelihood
from vfp_cli.runs.experiment import Experiment
from vfp_cli.runs.sources import Measured, Outliers, Twin
from vfp_cli.support.angles import wrapped
from vfp_cli.support.arrays import EPSILON, Array, Ensemble, thinned, variances
from vfp_cli.support.errors import InputError, RunError, caught_warnings
from vfp_cli.support.streams import BEFORE_START

MAX_FACTOR, FALSE_ALARM = 1.5, 1e-3
"""A spread is dishonest if it is off by more than this factor, and chance cannot explain that."""
MAX_TWINS, ENOUGH_SAMPLES = 4, 50
"""Twins are run until their errors amount to so many independent ones."""
MIN_CYCLES = 10
"""A twin that the time cuts short counts only if it has scored so many cycles."""
MAX_VALUES = 2**23
"""The most errors that a twin holds. A longer run is cut short."""


@dataclass
class Calibration:
    """Sums over twins of the squared errors of the mean, each over its variable's mean variance.

    Attributes:
        samples: How many independent errors those are worth.
    """

    twins: int = 0
    squares: float = 0.0
    samples: float = 0.0

    @property
    def ratio(self) -> float | None:
        """The spread over the error; None if there was no twin."""
        return float(np.sqrt(self.twins / self.squares)) if self.squares else None

    @property
    def is_dishonest(self) -> bool:
        if self.ratio is None or 1 / MAX_FACTOR <= self.ratio <= MAX_FACTOR:
            return False
        below = scipy.special.chdtr(self.samples, self.samples / self.ratio**2)
        return bool(min(below, 1 - below) < FALSE_ALARM)

    def add(self, errors: Array, spreads: Array) -> None:
        """Take in one twin's errors and variances, with a row for each cycle."""
        varies = spreads.mean(axis=0) > 0
        scaled = errors[:, varies] / np.sqrt(spreads.mean(axis=0)[varies])
        if scaled.any():
            few = thinned(scaled, 500)
            gram = few @ few.T if len(few) < few.shape[1] else few.T @ few
            self.samples += float(gram.trace() ** 2 / np.vdot(gram, gram))
            self.squares += float(np.square(scaled).mean())
            self.twins += 1


@dataclass
class Calibrations:
    filtered: Calibration = field(default_factory=Calibration)
    smoothed: Calibration = field(default_factory=Calibration)


def calibrate(experiment: Experiment, cycles: int, seconds: float) -> Calibrations:
    """Run twins of the first `cycles` for up to so many `seconds`. A costly model gets one."""
    found, deadline = Calibrations(), time.monotonic() + seconds
    if isinstance(experiment.source.network.likelihood, ModelLikelihood):
        return found  # it gives no draws
    cycles = min(cycles, max(MAX_VALUES // experiment.model.state_size, 2 * MIN_CYCLES))
    for number in range(1 if experiment.dynamics.costly else MAX_TWINS):
        if found.filtered.samples >= ENOUGH_SAMPLES or time.monotonic() > deadline:
            break
        spec = replace(experiment.spec, seed=experiment.spec.seed + 1_000_003 * (number + 1))
        with suppress(InputError, RunError), caught_warnings():
            _run_twin(replace(experiment, spec=spec), cycles, deadline, found)
    return found


def _run_twin(experiment: Experiment, cycles: int, deadline: float, found: Calibrations) -> None:
    source, angles = experiment.source, experiment.model.state_angles
    truths: list[Array] = []
    if isinstance(source, Twin):
        source = replace(source, nature=None, outliers=Outliers(), cycles=cycles)
    elif isinstance(source, Measured):
        with closing(experiment):
            source, truths = _simulated(experiment, source, cycles, deadline)
    turns, filtered, smoothed = None if angles is None else angles.turns, [], []

    def score(ensemble: Ensemble, cycle: int) -> Array:
        error = wrapped(ensemble.mean(axis=0) - truths[cycle], turns)
        round_off = np.abs(error) < 1e3 * EPSILON * np.abs(truths[cycle])
        return np.where(round_off, 0, [error, variances(ensemble)])

    with closing(replace(experiment, subjects={"": source})) as twin:
        twin.check_filter()
        with closing(twin.run(*twin.begin())) as records:
            for _, record in islice(records, len(truths) or cycles):
                truths += [] if record.truth is None else [record.truth]
                filtered.append(score(record.outcome.analysis.ensemble, record.cycle))
                smoothed += [score(past.ensemble, past.cycle) for past in record.outcome.smoothed]
                if time.monotonic() > deadline:
                    break
    spinup = min(experiment.spec.spinup or 0, len(filtered) // 2)
    for calibration, scores in ((found.filtered, filtered), (found.smoothed, smoothed)):
        if len(scores) == cycles or len(scores) >= spinup + MIN_CYCLES:
            calibration.add(*np.swapaxes(scores[spinup:], 0, 1))


def _simulated(
    experiment: Experiment, source: Measured, cycles: int, deadline: float
) -> tuple[Measured, list[Array]]:
    """Return the source with observations of a new truth, and that truth in each cycle."""
    values, truths = source.readings.values.copy(), []
    halfway = (time.monotonic() + deadline) / 2
    for cycle, truth in enumerate(islice(_truths(experiment), cycles)):
        observation = source.observation(experiment.dynamics, cycle)
        if observation:
            rng = experiment.dynamics.streams("observation", cycle)
            values[cycle, np.sort(observation.present)] = observation.simulated(truth, rng)[0]
            if (noise := observation.noise).correlated:
                errors = noise.colour(rng.standard_normal(len(observation.present)))
                values[cycle, observation.present] = observation.predict(truth)[0] + errors
        truths.append(truth[0])
        if time.monotonic() > halfway:
            break
    readings = replace(source.readings, values=values, sides=None)
    return replace(source, readings=readings, held_out=None), truths


def _truths(experiment: Experiment) -> Iterator[Ensemble]:
    """Yield a draw from the prior at the end of each cycle, kept on the constraints."""
    nature, project = replace(experiment.dynamics, purpose="truth"), NearestPoint("euclidean")
    truth = experiment.model.initial_ensemble(2, nature.streams("truth", BEFORE_START))[:1]
    truth = project(truth, nature.manifold(truth, BEFORE_START)).ensemble
    for cycle in range(experiment.source.cycles):
        truth = nature.forecast(truth, cycle).ensemble
        truth = project(truth, nature.manifold(truth, cycle)).ensemble
        yield truth
