"""Multiplicative inflation of the forecast anomalies."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from vfp_cli.arrays import Array, Ensemble, centre
from vfp_cli.filters.observation import Observation


class Inflation(Protocol):
    def choose(
        self, forecast: Ensemble, observation: Observation, memory: float
    ) -> tuple[float, float]:
        """This cycle's factor, and the number to remember for the next. Memory starts at 0."""


def inflate(ensemble: Ensemble, factor: float) -> Ensemble:
    if factor == 1:
        return ensemble
    mean, anomalies = centre(ensemble)
    anomalies *= factor
    anomalies += mean
    return anomalies


@dataclass(frozen=True)
class Fixed:
    factor: float

    def choose(
        self, forecast: Ensemble, observation: Observation, memory: float
    ) -> tuple[float, float]:
        return self.factor, memory


@dataclass(frozen=True)
class Adaptive:
    """Climb the likelihood of the innovations, in the logarithm of the factor."""

    quick: float = 0.03
    slow: float = 0.001
    margin: float = 1.2

    def choose(
        self, forecast: Ensemble, observation: Observation, memory: float
    ) -> tuple[float, float]:
        score, information = _evidence(observation, forecast, self.margin)
        step = score / (1 + self.quick * information)
        memory = float(np.clip(memory + self.slow * step, 0.0, 0.7))
        return float(np.exp(np.clip(memory + self.quick * step, -0.1, 0.7))), memory


def _evidence(observation: Observation, forecast: Ensemble, margin: float) -> tuple[float, float]:
    innovation, anomalies = centre(observation.residuals(forecast))
    spread: Array = np.einsum("ei,ei->i", anomalies, anomalies) / (len(forecast) - 1)
    innovation = innovation * np.sqrt(
        np.minimum(observation.network.likelihood.weight(innovation / np.sqrt(1 + spread)), 1)
    )
    basis, singular, right = np.linalg.svd(anomalies, full_matrices=False)
    spread = np.square(singular) / (len(forecast) - 1) / margin
    share = spread / (1 + spread)
    surprise = np.square(right @ innovation) / (1 + spread) - 1
    return float(share @ surprise), 2 * float(share @ share)
