"""Multiplicative inflation of the forecast anomalies."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from vfp_cli.arrays import Array, Ensemble, centre, variances
from vfp_cli.filters.observation import Observation


class Inflation(Protocol):
    def choose(
        self, forecast: Ensemble, observation: Observation, memory: float
    ) -> tuple[float, float]:
        """This cycle's factor, and the number to remember for the next. Memory starts at 0."""


def inflate(ensemble: Ensemble, factor: float, reached: Array | None = None) -> Ensemble:
    """Only the `reached` variables, since no reading would ever take the others' spread back."""
    if factor == 1:
        return ensemble
    mean, anomalies = centre(ensemble)
    anomalies *= factor
    anomalies += mean
    return anomalies if reached is None else np.where(reached, anomalies, ensemble)


@dataclass(frozen=True)
class Fixed:
    factor: float

    def choose(
        self, forecast: Ensemble, observation: Observation, memory: float
    ) -> tuple[float, float]:
        return self.factor, memory


@dataclass(frozen=True)
class Adaptive:
    """Climb the likelihood of the innovations, in the logarithm of the factor.

    Each cycle's evidence acts at once at the rate `quick`, and adds at the rate `slow` to a level
    that is remembered: the inflation that the problem needs for good. The factor stays between
    0.9 and 2, and the level never deflates.
    """

    quick: float = 0.08
    slow: float = 0.0015

    def choose(
        self, forecast: Ensemble, observation: Observation, memory: float
    ) -> tuple[float, float]:
        score, information = _evidence(observation, forecast)
        step = score / (1 + self.quick * information)
        memory = min(max(memory + self.slow * step, 0.0), 0.7)
        return math.exp(min(max(memory + self.quick * step, -0.1), 0.7)), memory


def _evidence(observation: Observation, forecast: Ensemble) -> tuple[float, float]:
    """The slope of the innovation's log-likelihood in log(factor), and its Fisher information.

    Both are sums over the directions in which the ensemble has spread. A robust likelihood
    discounts its outliers first.
    """
    innovation, anomalies = centre(observation.residuals(forecast))
    if not np.isfinite(np.vdot(anomalies, anomalies)):
        return 0.0, 0.0  # the cycle loop names the member
    weights = observation.network.likelihood.weight(innovation / np.sqrt(1 + variances(anomalies)))
    _, singular, directions = np.linalg.svd(anomalies, full_matrices=False)
    spread = np.square(singular) / (len(forecast) - 1)
    share, along = spread / (1 + spread), directions @ (innovation * np.sqrt(weights.clip(max=1)))
    return float(share @ (np.square(along) / (1 + spread) - 1)), 2 * float(share @ share)
