"""The Gaussian picture of one cycle's posterior, which the drifts share."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from vfp_cli.numerics.covariance.operators import Covariance
from vfp_cli.observations.likelihood import Gaussian
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble, centre, variances


class Linearisation:
    """The straight line through an ensemble's whitened residuals, with the members' mean slope.

    This is statistical linearisation (García-Fernández, Svensson, Morelande and Särkkä, 2015).
    """

    def __init__(self, observation: Observation, ensemble: Ensemble) -> None:
        self.observation, self.likelihood = observation, observation.likelihood
        self.ensemble = ensemble
        self.observed = observation.linearise(ensemble)
        self.residuals = observation.residuals(ensemble)

    def __call__(self, states: Ensemble) -> Array:
        """Return the residuals that the line gives `states`."""
        mean, residual = self._anchor
        return residual - self.observed.apply(states - mean)

    @cached_property
    def scatter(self) -> Array:
        """Each residual's variance about the line, which adds to the observation's error."""
        if self.observed.rows is None:
            return np.zeros(self.residuals.shape[1])
        return variances(self.residuals - self(self.ensemble))

    def as_observation(self, forecast: Ensemble) -> Observation:
        """Return the observation of `forecast`, with h replaced by this line."""
        observation = self.observation
        if self.ensemble is forecast or self.observed.rows is None:
            return observation
        residuals = observation.noise.colour(self(forecast) / np.sqrt(1 + self.scatter))
        return replace(observation, predictions=observation.values - residuals)

    def holds_at(self, ensemble: Ensemble) -> bool:
        """Tell whether a new fit to `ensemble` would be this one again."""
        if not isinstance(self.likelihood, Gaussian):
            return False
        if (slopes := self.observed.average) is None:
            return True
        size = abs(slopes) @ np.abs(ensemble).max(axis=0) + np.abs(self.observation.values)
        round_off = 1e-13 * size / np.sqrt(self.observation.noise.variance) + 1e-9
        miss = self.observation.residuals(ensemble) - self(ensemble)
        return bool((np.abs(miss) <= round_off).all())

    @cached_property
    def _anchor(self) -> tuple[Array, Array]:
        return centre(self.ensemble)[0], centre(self.residuals)[0]


class Posterior:
    """The prior N(mean, `prior`) times the likelihood.

    `offsets` are added to each member's residuals, to perturb its observations.
    """

    def __init__(
        self, forecast: Ensemble, prior: Covariance, observation: Observation, offsets: Array | None
    ) -> None:
        self.mean, self.anomalies = centre(forecast)
        self.prior, self.observation, self.offsets = prior, observation, offsets
        self.fit, self._fitted = Linearisation(observation, forecast), forecast

    def refit(self, ensemble: Ensemble) -> Linearisation:
        """Fit the posterior again about `ensemble`.

        With a linear H and Gaussian errors, nothing changes.
        """
        if ensemble is not self._fitted and not self.fit.holds_at(ensemble):
            self.fit = Linearisation(self.observation, ensemble)
        self._fitted = ensemble
        return self.fit
