"""The Gaussian picture of one cycle's posterior, which the drifts share."""

from functools import cached_property

from vfp_cli.arrays import Array, Ensemble, centre
from vfp_cli.covariance.operators import Covariance
from vfp_cli.filters.flow.gain import Gain
from vfp_cli.filters.likelihood import Gaussian
from vfp_cli.filters.observation import Observation


class Fit:
    """The likelihood, linearised about an ensemble.

    `gain` has the likelihood's weights, which bound its curvature and so give safe steps;
    `spread_gain` has the curvature itself, which sets the posterior's spread.
    """

    def __init__(self, prior: Covariance, observation: Observation, ensemble: Ensemble) -> None:
        self.prior, self.likelihood = prior, observation.network.likelihood
        self.observed = observation.linearise(ensemble)
        self.residuals = observation.residuals(ensemble)
        self.weights = self.likelihood.weight(self.residuals).mean(axis=0)

    @cached_property
    def gain(self) -> Gain:
        return Gain(self.prior, self.observed, self.weights)

    @cached_property
    def spread_gain(self) -> Gain:
        if isinstance(self.likelihood, Gaussian):
            return self.gain
        return Gain(self.prior, self.observed, self.likelihood.curvature(self.residuals).mean(0))


class Posterior:
    """The prior N(mean, `prior`) times the likelihood. `offsets` perturb each member's values."""

    def __init__(
        self,
        forecast: Ensemble,
        prior: Covariance,
        observation: Observation,
        offsets: Array | float,
    ) -> None:
        self.mean, self.anomalies = centre(forecast)
        self.prior, self.observation, self.offsets = prior, observation, offsets
        self.fit = Fit(prior, observation, forecast)
        network = observation.network
        self.exact = network.observer is None and isinstance(network.likelihood, Gaussian)

    def refit(self, ensemble: Ensemble) -> Fit:
        """With a linear H and Gaussian errors, the first fit serves every step."""
        if not self.exact:
            self.fit = Fit(self.prior, self.observation, ensemble)
        return self.fit

    def pull(self, ensemble: Ensemble) -> Array:
        """The likelihood's score at each member, in whitened observation space."""
        residuals = self.observation.residuals(ensemble) + self.offsets
        return residuals if self.exact else self.fit.likelihood.weight(residuals) * residuals
