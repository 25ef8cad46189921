"""Compose a problem from parts and sensors, and simulate its observations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.random import Generator

from vfp_cli.cli.studies.trust import parts
from vfp_cli.cli.studies.trust.parts import Part
from vfp_cli.support.arrays import Array, Ensemble, Function

Item = TypeVar("Item")
PartMaker = Callable[[Generator], Part]

RESPONSES: dict[str, Function] = {
    "straight": lambda signal: signal,
    "tanh": lambda signal: 2 * np.tanh(signal / 2),
    "exp": lambda signal: np.exp(np.minimum(signal, 20) / 2),
    "cube": lambda signal: signal**3 / 6 + signal / 2,
    "square": lambda signal: np.square(signal) / 2,
    "rate": lambda signal: 4 * np.logaddexp(0, signal),
}
"""What a sensor makes of the weighted sum that it reads."""


class Composed:
    """Independent parts and the sensors that read them, as a user's model.

    Sensor i reads `responses[i]` of the sum `weights[i]`·x.
    """

    def __init__(self, pieces: Sequence[Part], weights: Array, responses: Sequence[str]) -> None:
        self.parts, self.weights, self.responses = pieces, weights, responses
        sizes = [part.size for part in pieces]
        self._ends = np.cumsum(sizes)[:-1]
        self.bounds = tuple(np.repeat([part.bounds for part in pieces], sizes, axis=0).T)
        if any(part.constraint for part in pieces):
            self.constraints = self._constraints

    def initial_ensemble(self, members: int, rng: Generator) -> Ensemble:
        return np.hstack([part.draw(members, rng) for part in self.parts])

    def forecast(self, ensemble: Ensemble, start: float, stop: float, rng: Generator) -> Ensemble:
        return np.hstack([part.step(states, rng) for part, states in self._split(ensemble)])

    def observe(self, ensemble: Ensemble) -> Array:
        signals = zip(self.responses, self.weights @ ensemble.T, strict=True)
        return np.column_stack([RESPONSES[name](signal) for name, signal in signals])

    def _constraints(self, ensemble: Ensemble) -> Array:
        pairs = self._split(ensemble)
        return np.column_stack(
            [part.constraint(states) for part, states in pairs if part.constraint]
        )

    def _split(self, ensemble: Ensemble) -> list[tuple[Part, Ensemble]]:
        return list(zip(self.parts, np.hsplit(ensemble, self._ends), strict=True))


@dataclass(frozen=True)
class Problem:
    """Observations of a model, one unit of time apart. NaN is a gap.

    `deviations` are those of the sensors' errors. Without them, the observations are Poisson
    counts.
    """

    kind: str
    model: Composed
    readings: Array
    deviations: Array | None

    @cached_property
    def size(self) -> int:
        return self.model.weights.shape[1]


LINEAR: tuple[PartMaker, ...] = (parts.level, parts.constant, parts.trend, parts.wave)
CURVED = ("tanh", "exp", "cube", "square")


@dataclass(frozen=True)
class Kind:
    """A family of problems: one of the `leading` parts, and up to `most_others` linear ones.

    Attributes:
        responses: Each sensor has one of these.
        errors: The range of the sensors' deviations, or None for counts.
    """

    leading: Sequence[PartMaker]
    most_others: int = 2
    responses: Sequence[str] = ("straight",) * 8 + CURVED
    errors: tuple[float, float] | None = (0.15, 1.0)
    most_sensors: int = 2


def _small_network(rng: Generator) -> Part:
    return parts.network(rng, int(rng.integers(1, 5)))


def _large_network(rng: Generator) -> Part:
    return parts.network(rng, int(rng.integers(7, 31)))


def _large_field(rng: Generator) -> Part:
    return parts.field(rng, int(rng.integers(20, 99)))


KINDS = {
    "linear": Kind((parts.level, parts.trend, parts.wave, _small_network), 2, ["straight"]),
    "accurate sensors": Kind((parts.wave, _small_network), 2, ["straight"], (1e-6, 1e-2)),
    "many variables": Kind((_large_network, _large_field), 1, ["straight"], most_sensors=8),
    "no noise": Kind((parts.decay, parts.free_swing, parts.saturation), 0, errors=(0.03, 0.5)),
    "nonlinear sensors": Kind((parts.level, parts.wave), responses=CURVED),
    "counts": Kind((parts.level, parts.wave, parts.reservoir), responses=["rate"], errors=None),
    "parameters": Kind((parts.memory, parts.population)),
    "unknown noise": Kind((parts.changing_noise,)),
    "jumps": Kind((parts.shocks,)),
    "several modes": Kind((parts.double_well, parts.two_camps)),
    "bounds": Kind((parts.reservoir, parts.puddle, parts.corridor)),
    "simplex": Kind((parts.fractions,), 1),
    "sphere": Kind((parts.direction,), 1),
    "swings and chaos": Kind((parts.convection, parts.pendulum), 1),
}


def draw_problem(name: str, rng: Generator, cycles: int | None = None) -> Problem:
    """Draw a problem of the kind `name`.

    By default it has 50 to 120 `cycles`; a third have gaps.
    """
    kind = KINDS[name]
    makers = [_one_of(kind.leading, rng)]
    makers += [_one_of(LINEAR, rng) for _ in range(rng.integers(kind.most_others + 1))]
    pieces = [make(rng) for make in makers]
    sensors = int(rng.integers(1, kind.most_sensors + 1))
    weights = np.array([_sensor(pieces, rng, leading=not number) for number in range(sensors)])
    model = Composed(pieces, weights, [_one_of(kind.responses, rng) for _ in range(sensors)])

    truths = [model.initial_ensemble(1, rng)]
    for time in range(1, cycles or int(rng.integers(50, 121))):
        truths.append(model.forecast(truths[-1], time - 1, time, rng))
    predicted = model.observe(np.vstack(truths))
    if kind.errors is None:
        deviations, readings = None, rng.poisson(predicted).astype(float)
    else:
        deviations = np.exp(rng.uniform(np.log(kind.errors[0]), np.log(kind.errors[1]), sensors))
        readings = rng.normal(predicted, deviations)
    if rng.random() < 1 / 3:
        first = rng.integers(len(readings))
        readings[first : first + rng.integers(3, 15)] = np.nan
        readings[rng.random(readings.shape) < 0.15] = np.nan
    return Problem(name, model, readings, deviations)


def _sensor(pieces: Sequence[Part], rng: Generator, leading: bool) -> Array:
    """Return the weights of a mix of the parts' signals.

    A `leading` sensor reads the first part.
    """
    read = rng.random(len(pieces)) < 0.6
    read[0] |= leading or not read.any()
    strengths = read * rng.uniform(0.5, 1.2, len(pieces))
    signals = [part.signals[rng.integers(len(part.signals))] for part in pieces]
    return np.concatenate(
        [strength * signal for strength, signal in zip(strengths, signals, strict=True)]
    )


def _one_of(items: Sequence[Item], rng: Generator) -> Item:
    return items[int(rng.integers(len(items)))]
