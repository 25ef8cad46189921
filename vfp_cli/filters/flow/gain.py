"""The Kalman gain and its square root, worked out in observation space so that P is never inverted.

Throughout, H is whitened by the observations' error, W holds a weight for each observation, and
C = W^½·HPHᵀ·W^½ has the eigenvalues λ: the prior's variances in units of the error's.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from vfp_cli.filters.flow.functions import SMALL, MatrixFunctions
from vfp_cli.filters.serial import SerialUpdate
from vfp_cli.numerics.covariance.localized import AtAnyRadius
from vfp_cli.numerics.covariance.operators import Covariance, Estimate, LowRank
from vfp_cli.numerics.covariance.structured import SparsePlusLowRank
from vfp_cli.numerics.covariance.taper import Taper
from vfp_cli.observations.linearised import Linearised
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import TINY, Array, Ensemble, Function, variances
from vfp_cli.support.threads import by_rows

MAX_ACCURACY = 1e12
"""The largest λ of one observation. Past it, the eigenvalues of the others drown in round-off."""
MAX_GROWTH = 2.0
"""No analysis widens the anomalies by more, so that round-off is not taken for spread."""


class Gain(ABC):
    """Each method acts on the rows of its argument."""

    def __init__(self, prior: Covariance, observed: Linearised, weights: Array) -> None:
        self.prior, self.observed, self._root = prior, observed, np.sqrt(weights)

    @abstractmethod
    def increment(self, innovations: Array) -> Array:
        """Return K·d, for whitened innovations d."""

    @abstractmethod
    def contract(self, anomalies: Array) -> Array:
        """Return (I − KH)^½·w: the square-root update of the anomalies."""

    def damp(self, vectors: Array) -> Array:
        """Return (I − KH)·v."""
        return vectors - self.increment(self.observed.apply(vectors))

    def posterior(self, vectors: Array) -> Array:
        """Return (P⁻¹ + HᵀWH)⁻¹·v."""
        return self.damp(self.prior.apply(vectors))

    def _observe(self, vectors: Array) -> Array:
        return self.observed.apply(vectors) * self._root


class SerialGain(Gain):
    """The gain of the members' own covariance under an estimated `taper`.

    A taper may cut off some of the variables that a sensor combines, so that they no longer add up
    to its updated prediction. They then share the difference by their variances.
    """

    def __init__(
        self,
        prior: Covariance,
        observed: Linearised,
        weights: Array,
        anomalies: Ensemble,
        taper: Taper,
        present: Array,
    ) -> None:
        super().__init__(prior, observed, weights)
        self._anomalies, self._taper = anomalies, taper
        predicted, combines = self._observe(anomalies), observed.rows is not None
        self._update = partial(SerialUpdate, taper, present, predicted, keeps_predicted=combines)

    def increment(self, innovations: Array) -> Array:
        states = np.zeros((len(innovations), self._anomalies.shape[1]))
        update = self._update(innovations * self._root)
        return self._followed(update, states, innovations * self._root)

    def contract(self, anomalies: Array) -> Array:
        update = self._update(np.zeros((1, len(self._root))), self._observe(anomalies))
        return self._followed(update, np.vstack([anomalies, np.zeros(anomalies.shape[1])]))[:-1]

    def _followed(self, update: SerialUpdate, states: Array, offsets: Array | float = 0.0) -> Array:
        """Return what becomes of `states`, whose predictions are held less these `offsets`."""
        members = len(self._anomalies)
        columns = np.ascontiguousarray(np.vstack([self._anomalies, states]).T)
        update.regress(columns, self._taper)
        moved = columns[:, members:].T
        if update.predicted is None:
            return moved
        missing = update.predicted[:, members:].T + offsets - self._observe(moved)
        return moved + self._direct.increment(missing / np.maximum(self._root, TINY))

    @cached_property
    def _direct(self) -> Gain:
        """The gain of independent variables."""
        independent = LowRank(self._anomalies[:0], variances(self._anomalies))
        return gain_of(independent, self.observed, np.square(self._root))


class SpectralGain(Gain):
    """A gain that is a function of C."""

    def increment(self, innovations: Array) -> Array:
        return self._to_state(lambda values: 1 / (1 + values), innovations * self._root)

    def contract(self, anomalies: Array) -> Array:
        return anomalies + self._to_state(self._contraction, self._observe(anomalies))

    @abstractmethod
    def _to_state(self, function: Function, observed: Array) -> Array:
        """Return P·Hᵀ·W^½·f(C)·v."""

    def _contraction(self, values: Array) -> Array:
        """Return ((1 + λ)^−½ − 1)/λ, without the cancellation."""
        return -1 / (1 + values + np.sqrt(1 + values))


class SampleGain(SpectralGain):
    """The gain for P = FᵀF."""

    def __init__(
        self, prior: Covariance, observed: Linearised, weights: Array, factor: Array
    ) -> None:
        super().__init__(prior, observed, weights)
        left, self._singular, self._right = np.linalg.svd(self._observe(factor), False)
        self._patterns = left.T @ factor

    def _to_state(self, function: Function, observed: Array) -> Array:
        response = self._singular * function(np.square(self._singular))
        return (observed @ self._right.T * response) @ self._patterns


class OperatorGain(SpectralGain):
    """The gain for any P, from its products with vectors.

    `block` is HPHᵀ, as from `observed_block`.
    """

    def __init__(self, prior: Covariance, observed: Linearised, weights: Array, block: Any) -> None:
        super().__init__(prior, observed, weights)
        self._functions = MatrixFunctions(_scaled(block, self._root))

    def _to_state(self, function: Function, observed: Array) -> Array:
        sources = self.observed.adjoint(self._functions.apply(function, observed) * self._root)
        return by_rows(self.prior.apply, sources)


class JosephGain(OperatorGain):
    """The gain for a shrunk or localised P, which claims variance that the members do not carry.

    Its plain square-root update would shrink their spread again at each repeat of an observation.
    So:

    - Each observation is weighted by the members' variance of it over P's. The members then say how
      uncertain an observation's quantity is, and P says only how the other variables follow it.
    - Along each eigenvector of C, the anomalies get the variance that this gain really leaves,
      (1 − g)²v + g²r (Joseph's form), for the gain g = λ/(1 + λ), the members' variance v and the
      error's r. With many observations there are no eigenvectors, and the weights alone must do.
    """

    def __init__(
        self, prior: Covariance, observed: Linearised, weights: Array, anomalies: Ensemble
    ) -> None:
        block, predicted = observed_block(prior, observed), observed.apply(anomalies)
        carried, claimed = np.minimum(variances(predicted), MAX_ACCURACY), block.diagonal()
        self._ratio = carried / np.where(claimed > 0, claimed, np.inf)
        super().__init__(prior, observed, weights * self._ratio, block)
        self._predicted = predicted * self._root

    def _contraction(self, values: Array) -> Array:
        """Return (factor − 1)/λ, where factor² = (1 − g)² + g²r/v."""
        if self._functions.size > SMALL:
            return super()._contraction(values)
        basis = self._functions.eigen[1]
        carried, error = variances(self._predicted @ basis), self._ratio @ np.square(basis)
        # (factor² − 1)/λ, in a form that holds as λ goes to 0
        slope = (values * error / (carried + TINY) - 2 - values) / np.square(1 + values)
        slope = np.minimum(slope, (MAX_GROWTH**2 - 1) / (values + TINY))
        square = (1 + values * values * error / (carried + TINY)) / np.square(1 + values)
        return slope / (1 + np.minimum(np.sqrt(square), MAX_GROWTH))


def gain_of(
    prior: Covariance, observed: Linearised, weights: Array, anomalies: Ensemble | None = None
) -> Gain:
    """Return the gain that suits `prior`.

    Given the members' `anomalies`, it keeps their spread right.
    """
    if prior.sample is not None:
        return SampleGain(prior, observed, weights, prior.sample)
    if anomalies is not None:
        return JosephGain(prior, observed, weights, anomalies)
    return OperatorGain(prior, observed, weights, observed_block(prior, observed))


def with_taper(estimate: Estimate, observation: Observation) -> tuple[Estimate, Observation]:
    """Move an estimated taper from the observation into the covariance, if that is to hold it.

    Otherwise the serial gain applies it, which is quicker, but has no inverse and no smooth target.
    """
    if isinstance(estimate, AtAnyRadius) and observation.taper and observation.taper.radius:
        return estimate.at(observation.taper.radius), replace(observation, taper=None)
    return estimate, observation


def members_gain(
    prior: Covariance,
    observation: Observation,
    observed: Linearised,
    weights: Array,
    anomalies: Ensemble,
) -> Gain:
    """Return the gain that updates the members' `anomalies`, with any taper that was estimated."""
    if (taper := observation.taper) is None:
        return gain_of(prior, observed, weights, anomalies)
    return SerialGain(prior, observed, weights, anomalies, taper, observation.present)


def observed_block(prior: Covariance, observed: Linearised) -> Any:
    """Return HPHᵀ: an array, a SciPy sparse matrix or a `SparsePlusLowRank`."""
    if (rows := observed.average) is None:
        block = prior.block(observed.indices)
    else:
        block = prior.apply(rows) @ rows.T if isinstance(rows, np.ndarray) else prior.between(rows)
    noise = observed.noise
    if noise.correlated:
        block = block if isinstance(block, np.ndarray) else block.toarray()
        return noise.whiten(noise.whiten(block).T)
    return _scaled(block, 1 / np.sqrt(noise.variance))


def _scaled(block: Any, scale: Array) -> Any:
    """Scale both the rows and the columns of a block."""
    if isinstance(block, SparsePlusLowRank):
        return block.scaled(scale)
    block = block * scale[:, None] * scale
    return block if isinstance(block, np.ndarray) else block.tocsr()
