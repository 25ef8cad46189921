"""What a problem with a name consists of."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from vfp_cli.support.arrays import Array, Ensemble, Function

Draw: TypeAlias = Callable[[int, Generator], Ensemble]
Step: TypeAlias = Callable[[Ensemble, float, Generator], Ensemble]
Moments: TypeAlias = tuple[Array, Array]
"""The mean and the deviation of each scored quantity, with a row for each scored time."""


class SmallModel:
    """A model as a user would write it. `step(ensemble, start, rng)` takes one unit of time."""

    def __init__(self, draw: Draw, step: Step | None = None, **optional: Any) -> None:
        self.initial_ensemble, self.step = draw, step
        vars(self).update(optional)

    def forecast(self, ensemble: Ensemble, start: float, stop: float, rng: Generator) -> Ensemble:
        return ensemble if self.step is None else self.step(ensemble, start, rng)

    def predict(self, states: Ensemble) -> Array:
        return vars(self).get("observe", np.asarray)(states)


@dataclass(frozen=True)
class Problem:
    """Observations of a model, one unit of time apart, and how to find their posterior.

    Attributes:
        readings: A row for each time, and a column for each output of the model's `observe`.
        deviation: Of the observations' errors.
        answer: Works out the posterior's moments, by a way that shares no code with the filters.
        quantities: What is scored, as a function of the states.
    """

    name: str
    model: SmallModel
    readings: ArrayLike
    deviation: ArrayLike
    answer: Callable[["Problem"], Moments]
    quantities: Function = np.asarray
    members: int = 100

    @property
    def table(self) -> Array:
        values = np.array(self.readings, float)
        return values.reshape(len(values), -1)


def gaussian(mean: ArrayLike, deviation: ArrayLike) -> Draw:
    """Independent variables."""
    centre, scale = np.array(mean, float), np.array(deviation, float)
    return lambda members, rng: centre + scale * rng.standard_normal((members, len(centre)))


def simulated(model: SmallModel, deviation: ArrayLike, times: int) -> Array:
    """Observations of one run of the model, always the same."""
    rng = np.random.default_rng(0)
    truth, rows = model.initial_ensemble(1, rng), []
    for time in range(times):
        truth = model.forecast(truth, time - 1, time, rng) if time else truth
        predicted = model.predict(truth)[0]
        rows.append(predicted + np.array(deviation) * rng.standard_normal(len(predicted)))
    return np.array(rows)
