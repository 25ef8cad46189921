"""Methods made from other methods."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import scipy
from numpy.random import Generator

from vfp_cli.filters.method import Analysis, Local, Method
from vfp_cli.filters.projector import Projector
from vfp_cli.filters.serial import TaperedKalman
from vfp_cli.numerics.constraints.manifold import Manifold
from vfp_cli.observations.likelihood import Gaussian
from vfp_cli.observations.network import Network
from vfp_cli.observations.noise import Noise
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble, variances


@dataclass(frozen=True)
class Projected(Method):
    """Run `inner`, then move each member back onto the constraint manifold."""

    inner: Method
    projector: Projector

    def __call__(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        analysis = self.inner(forecast, observation, manifold, rng)
        projection = self.projector(analysis.ensemble, manifold)
        analysis.info.failures = projection.failures
        return analysis._replace(ensemble=projection.ensemble)


class PseudoObserved(Method):
    """Run `inner` with g(x) = 0 added to the observations, with the error `variance`."""

    def __init__(self, inner: Method, variance: float) -> None:
        self.inner, self.variance = inner, variance
        self._network = lru_cache(maxsize=1)(self._extend_network)

    def __call__(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        residuals = manifold.residual(forecast)
        count = residuals.shape[1]
        network = self._network(observation.network, count)
        extended = replace(
            observation,
            network=network,
            present=np.append(observation.present, network.everything[-count:]),
            values=np.append(observation.values, np.zeros(count)),
            noise=self._extend_noise(observation.noise, count),
            predictions=np.hstack([observation.predict(forecast), residuals]),
        )
        return self.inner(forecast, extended, manifold, rng)

    def _extend_network(self, network: Network, count: int) -> Network:
        coordinates = network.coordinates
        if coordinates is not None:
            coordinates = np.pad(coordinates, ((0, count), (0, 0)), constant_values=np.nan)
        indices = np.arange(len(network.indices) + count)
        return Network(indices, self._extend_noise(network.noise, count), coordinates=coordinates)

    def _extend_noise(self, noise: Noise, count: int) -> Noise:
        added = np.full(count, float(self.variance))
        if noise.correlated:
            return Noise(scipy.linalg.block_diag(noise.covariance, np.diag(added)))
        return Noise(np.append(noise.covariance, added))


@dataclass(frozen=True)
class Reweighted(Method):
    """Give a Gaussian `inner` a robust likelihood: R/w, with w judged from the innovation."""

    inner: Method

    def __call__(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        return self.inner(forecast, reweighted(observation, forecast), manifold, rng)


def reweighted(observation: Observation, forecast: Ensemble) -> Observation:
    """Return the observation with the errors that a robust likelihood gives its innovations."""
    if isinstance(likelihood := observation.likelihood, Gaussian):
        return observation
    residuals = observation.residuals(forecast)
    weights = likelihood.weight(residuals.mean(axis=0) / np.sqrt(1 + variances(residuals)))
    return replace(observation, noise=Noise(observation.noise.variance / weights))


class AtEstimatedRadius(Local):
    """Run the local analysis that `make` gives for the radius of the observation's taper."""

    def __init__(self, make: Callable[[float], Local]) -> None:
        self._make = lru_cache(maxsize=4)(make)

    def __call__(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        return self._inner(observation)(forecast, observation, manifold, rng)

    def reach(self, observation: Observation) -> Array | None:
        return self._inner(observation).reach(observation)

    def _inner(self, observation: Observation) -> Local:
        """Return the local analysis, which is the serial update if the taper has no radius."""
        radius = observation.taper and observation.taper.radius
        return self._make(radius) if radius else TaperedKalman()


@dataclass(frozen=True)
class Relaxed(Method):
    """Run `inner`, then give back this `share` of the spread that it took."""

    inner: Method
    share: float

    def __call__(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        analysis = self.inner(forecast, observation, manifold, rng)
        return analysis._replace(ensemble=relaxed(analysis.ensemble, forecast, self.share))


def relaxed(analysis: Array, prior: Array, share: float) -> Array:
    """Relax to the prior's spread (Whitaker and Hamill, 2012), along the first axis."""
    mean, spread = analysis.mean(axis=0, dtype=float), analysis.std(axis=0, dtype=float)
    growth = (
        share * (prior.std(axis=0, dtype=float) - spread) / np.where(spread > 0, spread, np.inf)
    )
    return analysis + growth * (analysis - mean)
