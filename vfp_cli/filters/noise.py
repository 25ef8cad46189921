"""The model's noise, and its chance correlation with the members.

Fresh noise is independent of the past, but N draws of it are correlated with the old anomalies by
about 1/√N. Each analysis would take that for knowledge: a constant that nothing reads would lose
about 1/N of its variance in every cycle. So the noise is made exactly uncorrelated with the old
anomalies, as in the second-order exact sampling of Pham (2001). The change vanishes as N grows.
"""

from dataclasses import dataclass

import numpy as np

from vfp_cli.filters.transforms import Transform
from vfp_cli.models.dynamics.dynamics import Dynamics
from vfp_cli.numerics.covariance.sample import deviations_of, span
from vfp_cli.support.arrays import Array, Ensemble, anomalies_of


def measured_noise(start: Ensemble, dynamics: Dynamics, cycle: int) -> Array:
    """Return what each member's random draws add to its forecast.

    They are seen in one more forecast, with the same draws, of copies of the most central member.
    """
    distances = np.square(anomalies_of(start) / deviations_of(start)).sum(axis=1)
    copies = np.tile(start[distances.argmin()], (len(start), 1))
    moved = dynamics.forecast(copies, cycle).ensemble
    return anomalies_of(moved - moved[0])


def decorrelation(start: Ensemble, forecast: Ensemble, noise: Array) -> Array:
    """Return the change to `forecast` after which its `noise` is uncorrelated with `start`.

    The noise loses its part along the old anomalies, and the rest is scaled up to keep the
    variance. A member's real noise may depend on its state, so the measured one serves as a control
    variate: its effect is found by regression, and is the identity if the noise is just added. A
    ridge draws it toward the identity where the model's own curvature would drown it.
    """
    old, scale = span(start), deviations_of(forecast)
    degrees = len(start) - 1
    if old.shape[1] >= degrees:
        return np.zeros(forecast.shape)
    noise, anomalies = noise / scale, anomalies_of(forecast) / scale
    fresh, unexplained = _across(old, noise), _across(old, anomalies)
    change = fresh * np.sqrt(degrees / (degrees - old.shape[1])) - noise
    rest = unexplained - fresh
    left, lengths, axes = np.linalg.svd(fresh, full_matrices=False)
    gains = lengths / (np.square(lengths) + np.square(rest).mean() + 1e-12)
    excess = (change @ axes.T * gains) @ (left.T @ rest)
    return (change + excess) * np.where(noise.any(axis=0), scale, 0)


@dataclass(frozen=True)
class MarkovStep(Transform):
    """Carries earlier ensembles through a noisy forecast from `start`.

    Given `start`, the past is independent of the `forecast`. So the part of each earlier ensemble
    that `start` does not explain is made uncorrelated with the forecast, and keeps its covariance.
    A smoother then has the moments of the backward pass of Rauch, Tung and Striebel (Raanes, 2016).
    """

    start: Ensemble
    forecast: Ensemble

    def __call__(self, ensembles: Array) -> Array:
        old, both = span(self.start), span(np.hstack([self.start, self.forecast]))
        if both.shape[1] + old.shape[1] >= len(old):
            return ensembles  # the members leave no room for three uncorrelated parts
        anomalies = anomalies_of(ensembles)
        scale = np.linalg.norm(anomalies, axis=-2, keepdims=True) + 1e-300
        unexplained = _across(old, anomalies / scale)
        left, _, right = np.linalg.svd(_across(both, unexplained), full_matrices=False)
        _, lengths, axes = np.linalg.svd(unexplained, full_matrices=False)
        return (
            ensembles
            + (left @ right @ (axes.mT * lengths[..., None, :] @ axes) - unexplained) * scale
        )


def _across(basis: Array, vectors: Array) -> Array:
    """Return the part of `vectors` that is orthogonal to the orthonormal columns of `basis`."""
    return vectors - basis @ (basis.T @ vectors)
