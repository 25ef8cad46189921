"""Filters made from other filters."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.random import Generator
from scipy.linalg import block_diag, lapack

from vfp_cli.arrays import Array, Ensemble, anomalies_of, variances
from vfp_cli.constraints.manifold import Manifold
from vfp_cli.constraints.metric import MetricName, choose_metric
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
        projection = manifold.project(ensemble, choose_metric(self.metric, ensemble, covariance))
        return replace(analysis, ensemble=projection.ensemble, failures=projection.failed.sum())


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


@dataclass(frozen=True)
class Rotated:
    """Mix the members at random, keeping their mean and covariance, then run `inner`.

    A square-root update commutes with this, so it equals rotating the analysis; done first, it
    leaves a constrained analysis on its manifold.
    """

    inner: Filter

    def analyse(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        rotation = random_rotation(len(forecast), rng)

        def rotate(ensemble: Ensemble) -> Ensemble:
            anomalies = anomalies_of(ensemble)
            return ensemble - anomalies + rotation @ anomalies

        inner = self.inner.analyse(rotate(forecast), observation, manifold, rng)
        return Analysis(
            inner.ensemble, lambda past: inner.carry(rotate(past)), inner.failures, inner.steps
        )


def random_rotation(members: int, rng: Generator) -> Array:
    """A uniformly random orthogonal map of the vectors whose entries sum to zero."""
    packed, factors, *_ = lapack.dgeqrf(rng.standard_normal((members - 1, members - 1)).T)
    inner = lapack.dorgqr(packed, factors)[0] * np.sign(packed.diagonal())
    basis = _zero_sum_basis(members)
    return basis @ inner @ basis.T


@lru_cache(maxsize=1)
def _zero_sum_basis(members: int) -> Array:
    return np.linalg.qr(np.ones((members, 1)), mode="complete")[0][:, 1:].copy()
