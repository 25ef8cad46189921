"""Pseudo-time schemes, their step control and their stopping rules."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

import numpy as np

from vfp_cli.arrays import Array, Ensemble, column_sums, variances
from vfp_cli.filters.flow.drifts import Drift
from vfp_cli.settings import Checked, Count, NonNegative, Positive


@dataclass(frozen=True)
class Integrator(Checked, ABC):
    """A scheme of strong order ½, or 1 without diffusion.

    `stop=mean` is the paper's rule: the largest change of the mean in a step is below `tolerance`.
    `stop=members` has no units: the members' RMS speed, in ensemble deviations, is below it.
    `projection` is where VFPDAE takes the direction of its projection.
    """

    step: Positive = 0.5
    max_steps: Count = 50
    tolerance: NonNegative = 1e-3
    stop: Literal["mean", "members"] = "members"
    adaptive: bool = True
    projection: Literal["end", "start", "tangent"] = "end"

    @abstractmethod
    def increment(self, drift: Drift, velocity: Array, step: float) -> Array:
        """The deterministic part of one step."""

    def longest_step(self, drift: Drift) -> float:
        return drift.longest_step

    def review(
        self, drift: Drift, ensemble: Ensemble, move: Array, last: Array | None, step: float
    ) -> tuple[bool, float]:
        """After `move` has led to `ensemble`: whether to stop, and the next step's length.

        An adaptive step halves when it undoes half of the `last` move, and otherwise grows.
        """
        if self.stop == "mean" and not self.adaptive:
            return self._mean_is_still(move), step
        # The floor keeps the round-off of a variable without spread from counting as movement.
        spread = variances(ensemble) + 1e-20 * np.square(ensemble[0])
        inverse = 1 / np.where(spread > 0, spread, np.inf)
        square = np.vdot(move * inverse, move)
        if self.stop == "mean":
            done = self._mean_is_still(move)
        else:
            done = bool(square < (self.tolerance * min(step, 1)) ** 2 * move.size)
        if done or not self.adaptive:
            return done, step
        if last is not None and np.vdot(last * inverse, move + last / 2) < 0:
            return done, step / 2
        return done, min(1.5 * step, max(self.longest_step(drift), self.step))

    def _mean_is_still(self, move: Array) -> bool:
        return not np.count_nonzero(np.abs(column_sums(move)) >= self.tolerance * len(move))


@dataclass(frozen=True)
class Euler(Integrator):
    """Euler-Maruyama: x + hF + σΔW."""

    def increment(self, drift: Drift, velocity: Array, step: float) -> Array:
        return step * velocity


@dataclass(frozen=True)
class Rosenbrock(Integrator):
    """Rosenbrock-Euler-Maruyama: x + h(I − hFₓ)⁻¹F + σΔW, stable for a stiff drift."""

    def increment(self, drift: Drift, velocity: Array, step: float) -> Array:
        return drift.implicit(velocity, step)

    def longest_step(self, drift: Drift) -> float:
        return 2 * drift.longest_step
