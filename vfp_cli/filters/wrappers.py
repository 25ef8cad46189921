"""Filters made from other filters."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.random import Generator
from scipy.linalg import block_diag

from vfp_cli.arrays import Ensemble, variances
from vfp_cli.constraints.manifold import Manifold
from vfp_cli.constraints.metric import MetricName
from vfp_cli.constraints.system import Smooth
from vfp_cli.covariance.operators import Estimate
from vfp_cli.filters.base import Analysis, Filter
from vfp_cli.filters.likelihood import Gaussian
from vfp_cli.filters.observation import Network, Noise, Observation


@dataclass(frozen=True)
class Projected:
    """Run `inner`, then move each member back onto the constraint manifold."""

    inner: Filter
    metric: MetricName
    estimate: Estimate

    def analyse(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        analysis = self.inner.analyse(forecast, observation, manifold, rng)
        ensemble = analysis.ensemble
        covariance = self.estimate(ensemble).apply if self.metric == "covariance" else None
        projection = manifold.project(ensemble, manifold.metric(self.metric, ensemble, covariance))
        return replace(analysis, ensemble=projection.ensemble, failures=projection.failures)


class PseudoObserved:
    """Run `inner` with g(x) = 0 added to the observations, with the error variance given."""

    def __init__(self, inner: Filter, equalities: Smooth, variance: float) -> None:
        self.inner, self.equalities, self.variance = inner, equalities, variance
        self._network = lru_cache(maxsize=1)(self._extend_network)

    def analyse(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        count = manifold.residual(forecast[:1]).shape[1]
        network = self._network(observation.network, count)
        extended = Observation(
            network,
            np.append(observation.present, network.everything[-count:]),
            np.append(observation.values, np.zeros(count)),
            self._extend_noise(observation.noise, count),
        )
        return self.inner.analyse(forecast, extended, manifold, rng)

    def _extend_network(self, network: Network, count: int) -> Network:
        coordinates = network.coordinates
        if coordinates is not None:
            coordinates = np.pad(coordinates, ((0, count), (0, 0)), constant_values=np.nan)
        return Network(
            np.arange(len(network.indices) + count),
            self._extend_noise(network.noise, count),
            Smooth(lambda x: np.hstack([network.predict(x), self.equalities.values(x)])),
            coordinates=coordinates,
        )

    def _extend_noise(self, noise: Noise, count: int) -> Noise:
        added = np.full(count, float(self.variance))
        if noise.correlated:
            return Noise(block_diag(noise.covariance, np.diag(added)))
        return Noise(np.append(noise.covariance, added))


@dataclass(frozen=True)
class Reweighted:
    """Give a Gaussian `inner` a robust likelihood: R/w, with w judged from the innovation."""

    inner: Filter

    def analyse(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        likelihood = observation.network.likelihood
        if not isinstance(likelihood, Gaussian):
            residuals = observation.residuals(forecast)
            weights = likelihood.weight(residuals.mean(axis=0) / np.sqrt(1 + variances(residuals)))
            observation = replace(observation, noise=Noise(observation.noise.variance / weights))
        return self.inner.analyse(forecast, observation, manifold, rng)
