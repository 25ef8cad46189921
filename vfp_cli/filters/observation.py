"""What is observed, with which errors, and one cycle's values."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from vfp_cli.arrays import Array, Ensemble
from vfp_cli.constraints.differences import difference_steps
from vfp_cli.constraints.system import Smooth
from vfp_cli.filters.likelihood import Gaussian, Likelihood

SECANT = 0.01
"""The share of the spread over which `observe` is differenced. It is long, so that a linear
`observe` is recovered to round-off."""


class Noise:
    """An error covariance R = LLᵀ: a vector of variances, or a full matrix.

    A variance of 0 is an `exact` reading. It cannot be whitened: see `Observation.resolved`.
    """

    def __init__(self, covariance: Array) -> None:
        self.covariance = covariance
        self.correlated = covariance.ndim == 2
        self.variance = np.diag(covariance) if self.correlated else covariance
        self.exact = self.variance == 0
        if self.correlated:
            self._root = np.linalg.cholesky(covariance + np.diag(self.exact)) * ~self.exact
        else:
            self._root = np.sqrt(covariance)

    def plus(self, variance: Array) -> "Noise":
        """With independent errors of `variance` added."""
        return Noise(self.covariance + (np.diag(variance) if self.correlated else variance))

    def subset(self, kept: Array) -> "Noise":
        return Noise(self.covariance[np.ix_(kept, kept) if self.correlated else kept])

    def colour(self, white: Array) -> Array:
        """L·v."""
        return white @ self._root.T if self.correlated else white * self._root

    def whiten(self, values: Array, transposed: bool = False) -> Array:
        """L⁻¹·v, or L⁻ᵀ·v."""
        if not self.correlated:
            return values / self._root
        return solve_triangular(
            self._root, values.T, trans=int(transposed), lower=True, check_finite=False
        ).T


@dataclass(frozen=True, eq=False)
class Network:
    """Every quantity that a run may observe: `indices` into the state, or into `observer`.

    A row of NaN `coordinates` is an observation of the whole domain.
    """

    indices: Array
    noise: Noise
    observer: Smooth | None = None
    likelihood: Likelihood = field(default_factory=Gaussian)
    names: Sequence[str] | None = None
    coordinates: Array | None = None

    @cached_property
    def everything(self) -> Array:
        return np.arange(len(self.indices))

    @cached_property
    def distinct(self) -> bool:
        """Whether no quantity has two sensors."""
        return len(np.unique(self.indices)) == len(self.indices)

    def predict(self, ensemble: Ensemble) -> Array:
        source = ensemble if self.observer is None else self.observer.values(ensemble)
        return source.take(self.indices, axis=1)

    def observation(self, row: Array) -> "Observation | None":
        """The values of `row` that are not NaN; None if there is none."""
        missing = np.isnan(row)
        if not np.count_nonzero(missing):
            return Observation(self, self.everything, row, self.noise)
        present = np.flatnonzero(~missing)
        if not present.size:
            return None
        return Observation(self, present, row[present], self.noise.subset(present))


@dataclass(frozen=True)
class Observation:
    """One cycle's `values` of the network's `present` quantities."""

    network: Network
    present: Array
    values: Array
    noise: Noise

    @property
    def indices(self) -> Array:
        network = self.network
        whole = self.present is network.everything
        return network.indices if whole else network.indices[self.present]

    def predict(self, ensemble: Ensemble) -> Array:
        observer = self.network.observer
        source = ensemble if observer is None else observer.values(ensemble)
        return source.take(self.indices, axis=1)

    def residuals(self, ensemble: Ensemble) -> Array:
        """L⁻¹(y − h(x)) for each member."""
        return self.noise.whiten(self.values - self.predict(ensemble))

    def misfit(self, ensemble: Ensemble) -> Array:
        """Each member's −log likelihood: 0 for a perfect fit, infinite where h is undefined."""
        total = self.network.likelihood.penalty(self.residuals(ensemble)).sum(axis=1)
        return np.where(np.isnan(total), np.inf, total)

    def resolved(self, forecast: Ensemble) -> "Observation":
        """With each exact reading given the least error that the arithmetic can resolve."""
        if not np.count_nonzero(self.noise.exact):
            return self
        predicted = self.predict(forecast)
        size = np.abs(self.values) + np.abs(predicted).max(axis=0)
        if (slopes := self.linearise(forecast).average) is not None:
            size += np.abs(slopes) @ np.abs(forecast).max(axis=0)  # its terms may cancel
        deviation = 1e-8 * predicted.std(axis=0) + 1e-12 * size + 1e-100
        return replace(self, noise=self.noise.plus(self.noise.exact * np.square(deviation)))

    def linearise(self, ensemble: Ensemble) -> "Linearised":
        """About each member. If the first member's H predicts them all, it serves for all."""
        observer, rows = self.network.observer, None
        if observer is not None:
            steps, predicted = difference_steps(ensemble, SECANT), self.predict(ensemble)
            rows = observer.jacobian(ensemble[:1], steps)[:, self.indices]
            miss = predicted - predicted[0] - (ensemble - ensemble[0]) @ rows[0].T
            if not (np.abs(miss) <= 1e-10 * np.abs(predicted).max(axis=0)).all():
                rows = observer.jacobian(ensemble, steps)[:, self.indices]
        return Linearised(self.indices, self.noise, ensemble.shape[1], rows, self.network.distinct)


@dataclass(frozen=True)
class Linearised:
    """L⁻¹H. `rows` holds each member's own H, or one for all, or is None where H selects `indices`.

    `apply` and `adjoint` use the members' average.
    """

    indices: Array
    noise: Noise
    state_size: int
    rows: Array | None
    distinct: bool

    @cached_property
    def average(self) -> Array | None:
        return None if self.rows is None else self.rows.mean(axis=0)

    def apply(self, vectors: Array) -> Array:
        if self.average is None:
            return self.noise.whiten(vectors.take(self.indices, axis=1))
        return self.noise.whiten(vectors @ self.average.T)

    def adjoint(self, whitened: Array) -> Array:
        values = self.noise.whiten(whitened, transposed=True)
        if self.average is not None:
            return values @ self.average
        out = np.zeros((len(values), self.state_size))
        if self.distinct:
            out[:, self.indices] = values
        else:
            np.add.at(out.T, self.indices, values.T)
        return out

    def own_adjoint(self, whitened: Array) -> Array:
        """Each member's row, through that member's own H."""
        if self.rows is None:
            return self.adjoint(whitened)
        return (self.noise.whiten(whitened, transposed=True)[:, None, :] @ self.rows)[:, 0]
