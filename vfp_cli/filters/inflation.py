"""Multiplicative inflation of the forecast anomalies.

An adaptive factor follows the gradient of the likelihood of the innovations. It learns from a
cycle's observations only for the cycles after, so a forecast is never scored on an observation that
has shaped it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from vfp_cli.filters.transforms import Transform
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, column_sums, variances

QUICK, SLOW = 0.08, 0.0015
"""The rates at which a cycle's evidence acts on the next factor, and on the remembered level."""
LOWEST, HIGHEST = -0.1, 0.7
"""The range of the logarithm of an adaptive factor."""
MEMORY = ("inflation", "inflation_step")
"""The level that the problem needs for good, and the latest evidence. Both are logarithms."""


@dataclass(slots=True)
class Inflation(Transform):
    """Multiplies the anomalies of the `chosen` variables, or of all, by `factor`."""

    factor: float
    chosen: Array | None = None

    def __call__(self, ensembles: Array) -> Array:
        if self.factor == 1:
            return ensembles
        mean = column_sums(ensembles)[..., None, :] / ensembles.shape[-2]
        inflated = ensembles - mean
        inflated *= self.factor
        inflated += mean
        if self.chosen is not None:
            np.copyto(inflated, ensembles, where=~self.chosen)
        return inflated


def adaptive_factor(memory: Mapping[str, Array]) -> float:
    level, step = (float(memory[name]) for name in MEMORY)
    return math.exp(min(max(level + QUICK * step, LOWEST), HIGHEST))


def adapted(
    memory: Mapping[str, Array], observation: Observation, predicted: Array
) -> dict[str, Array]:
    """Return the memory after a step up the likelihood, in log(factor). The level never deflates.

    The slope and the Fisher information are sums over the directions in which the `predicted`
    observations have spread. A robust likelihood discounts its outliers first.

    Where the members need a taper, their few directions hold the variance of many, and would always
    seem too wide. Each observation then counts by itself. Sampling error only ever takes spread
    from such an ensemble, so it is not deflated even for one cycle.
    """
    anomalies = observation.noise.whitened_difference(observation.values, predicted)
    innovation = column_sums(anomalies) / len(anomalies)
    anomalies -= innovation
    weights = observation.likelihood.weight(innovation / np.sqrt(1 + variances(anomalies)))
    along = innovation * np.sqrt(weights.clip(max=1))
    if observation.taper is None:
        _, singular, directions = np.linalg.svd(anomalies, full_matrices=False)
        spread, along = np.square(singular) / (len(predicted) - 1), directions @ along
    else:
        spread = variances(anomalies)
    share = spread / (1 + spread)
    slope, information = share @ (np.square(along) / (1 + spread) - 1), 2 * share @ share
    step = slope / (1 + QUICK * information)
    level = np.clip(memory["inflation"] + SLOW * step, 0, HIGHEST)
    if observation.taper is not None:
        step = max(step, -level / QUICK)
    return dict(zip(MEMORY, (np.array(level), np.array(step)), strict=True))
