"""Multiplicative inflation of the forecast anomalies."""

import math
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from vfp_cli.dynamics.dynamics import Dynamics
from vfp_cli.dynamics.probes import is_linear
from vfp_cli.filters.base import State
from vfp_cli.filters.tempering.shape import bends
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble, centre, column_sums, variances

QUICK, SLOW = 0.08, 0.0015
"""The rates at which a cycle's evidence acts on its own factor, and on the remembered level."""
LOWEST, HIGHEST = -0.1, 0.7
"""Of the logarithm of an adaptive factor."""
MEMORY = ("inflation", "linear")
"""The adaptive level, and whether the model was found linear, so that no later run asks again."""


class Local(Protocol):
    radius: float

    def reach(self, observation: Observation) -> Array | None:
        """Which variables lie within reach of one of these readings; None if all do."""


@dataclass(slots=True)
class Inflate:
    """One cycle's inflation, of an ensemble or of each in a stack.

    Only the `reached` variables are inflated, since no reading would take the others' spread back.
    `memory` is for the next cycle.
    """

    factor: float
    memory: dict[str, Array]
    reached: Array | None = None

    def __call__(self, ensembles: Array) -> Array:
        if self.factor == 1:
            return ensembles
        mean = column_sums(ensembles)[..., None, :] / ensembles.shape[-2]
        inflated = ensembles - mean
        inflated *= self.factor
        inflated += mean
        return inflated if self.reached is None else np.where(self.reached, inflated, ensembles)


@dataclass(frozen=True)
class Inflation:
    """A fixed factor, or an `adaptive` one.

    With `auto` it is adaptive for a nonlinear model. A linear one gets none, since a square-root
    filter loses no variance to it.
    """

    setting: float | Literal["adaptive", "auto"]
    local: Local | None = None

    def check(self, dynamics: Dynamics, cycle: int) -> None:
        if self.setting == "auto":
            dynamics.linear = is_linear(dynamics, cycle)

    def recall(self, state: State, dynamics: Dynamics) -> dict[str, Array]:
        linear = np.array(dynamics.linear or bool(state.memory["linear"]))
        return {"inflation": state.memory["inflation"], "linear": linear}

    def choose(
        self, state: State, forecast: Ensemble, dynamics: Dynamics, observation: Observation
    ) -> Inflate:
        moved, memory = dynamics.moves(state.cycle), self.recall(state, dynamics)
        if self.setting == 1 or (self.setting == "auto" and (memory["linear"] or not moved)):
            return Inflate(1.0, memory)
        if state.cycle and not moved:  # a further reading at the same time
            return Inflate(1.0, memory)
        reached = None if self.local is None else self.local.reach(observation)
        if not isinstance(self.setting, str):
            return Inflate(float(self.setting), memory, reached)
        factor, level = _adapted(float(memory["inflation"]), observation, forecast)
        if self.setting == "auto" and bends(observation, forecast):
            factor = math.exp(level)  # one such innovation says little of the spread
        return Inflate(factor, memory | {"inflation": np.array(level)}, reached)


def _adapted(level: float, observation: Observation, forecast: Ensemble) -> tuple[float, float]:
    """The factor and the new level: a step up the innovations' likelihood, in log(factor).

    The level is the inflation that the problem needs for good, and never deflates.
    """
    score, information = _evidence(observation, forecast)
    step = score / (1 + QUICK * information)
    level = min(max(level + SLOW * step, 0.0), HIGHEST)
    return math.exp(min(max(level + QUICK * step, LOWEST), HIGHEST)), level


def _evidence(observation: Observation, forecast: Ensemble) -> tuple[float, float]:
    """The slope of the innovation's log-likelihood in log(factor), and its Fisher information.

    Both are sums over the directions in which the ensemble has spread. A robust likelihood
    discounts its outliers first.
    """
    innovation, anomalies = centre(observation.residuals(forecast))
    if not np.isfinite(np.vdot(anomalies, anomalies)):
        return 0.0, 0.0  # the filter names the member
    weights = observation.likelihood.weight(innovation / np.sqrt(1 + variances(anomalies)))
    _, singular, directions = np.linalg.svd(anomalies, full_matrices=False)
    spread = np.square(singular) / (len(forecast) - 1)
    share, along = spread / (1 + spread), directions @ (innovation * np.sqrt(weights.clip(max=1)))
    return float(share @ (np.square(along) / (1 + spread) - 1)), 2 * float(share @ share)
