"""The log density of a cycle's observations under its forecast: the log-likelihood of a run.

The members' predictions are taken as jointly Gaussian, which for a linear Gaussian problem is the
Kalman filter's own density. Throughout, S holds their anomalies over √(N − 1) and d the innovation,
both in error deviations, so that d has the covariance I + SᵀS.
"""

import numpy as np

from vfp_cli.numerics.covariance.taper import distinct_sites, gaspari_cohn
from vfp_cli.observations.likelihood import LOG_ROOT_TWO_PI
from vfp_cli.observations.network import Network
from vfp_cli.support.arrays import Array

MAX_VARIANCE_RATIO = 1e6
"""Past this ratio of an observation's prior variance to its error's, squares lose too many
digits.
"""
GROUP, SMALL_GROUP, MANY = 32, 4, 4096
"""Neighbouring sensors that are taken jointly with localisation; fewer if they are `MANY`."""
AT_ONCE = 2048
"""Groups that are worked on together, so that their matrices stay in the cache."""


def log_density(anomalies: Array, innovation: Array) -> float:
    """Return the log density of d, but for a constant.

    It keeps its digits however exact the observations.
    """
    _, singular, directions = np.linalg.svd(anomalies, full_matrices=False)
    along, total = directions @ innovation, 1 + np.square(singular)
    across = innovation - along @ directions if len(along) < len(innovation) else np.zeros(1)
    return -float(np.log(total).sum() + np.square(along) @ (1 / total) + across @ across) / 2


class Evidence:
    """Computes that log density for many cycles at once.

    A few members' chance correlations between far sensors would swamp the density. So with a
    `radius`, the covariance is tapered, and groups of neighbours count as independent. The cost is
    then linear in the sensors.
    """

    def __init__(self, network: Network, period: Array | None, radius: float | None) -> None:
        self._groups, self._tapers, self._order = None, np.ones(()), network.order
        self._reach = period, radius
        if radius is not None and network.coordinates is not None:
            self._groups, self._tapers = _neighbours(network.coordinates, period, radius)
            self._order = None

    def of(self, network: Network) -> "Evidence":
        """Return an `Evidence` with the same localisation for other sensors."""
        return Evidence(network, *self._reach)

    def __call__(self, anomalies: Array, innovations: Array, deviations: Array) -> Array:
        """Return the log density of each cycle's independent errors.

        Args:
            anomalies: Of the predictions, shaped (cycles, members, sensors).
            innovations: Shaped (cycles, sensors), with NaN where nothing was read.
            deviations: Of the errors, in the same shape.
        """
        if self._order is not None:
            given = anomalies, innovations, deviations
            anomalies, innovations, deviations = (
                array.take(self._order, axis=-1) for array in given
            )
        read = ~np.isnan(innovations)
        scale = np.where(read, 1 / deviations, 0)
        white = np.where(read, innovations * scale, 0)
        factors = anomalies * (scale / np.sqrt(anomalies.shape[1] - 1))[:, None]
        if not read.all():
            factors = np.where(read[:, None], factors, 0)  # an unread prediction may be NaN
        constant = np.where(read, np.log(deviations) + LOG_ROOT_TWO_PI, 0).sum(axis=1)
        largest = np.maximum(factors.max(axis=(1, 2)), -factors.min(axis=(1, 2)))
        quick, densities = largest < MAX_VARIANCE_RATIO**0.5, np.full(len(white), np.nan)
        rows = slice(None) if quick.all() else quick
        if quick.any():
            densities[rows] = self._by_cholesky(factors[rows], white[rows])
        for cycle in np.flatnonzero(~quick & np.isfinite(largest)).tolist():
            densities[cycle] = log_density(factors[cycle], white[cycle])
        return densities - constant

    def _by_cholesky(self, factors: Array, white: Array) -> Array:
        members, sensors = factors.shape[1:]
        if self._groups is not None:
            densities = np.zeros(len(white))
            for first in range(0, len(self._groups), AT_ONCE):
                part = slice(first, first + AT_ONCE)
                densities += _grouped(factors, white, self._groups[part], self._tapers[part])
            return densities
        if sensors <= members:
            log_volume, square = _bordered(factors.mT @ factors, white)
            return -log_volume - square / 2
        # By Woodbury's identity, in the members' space.
        log_volume, explained = _bordered(
            factors @ factors.mT, (factors @ white[..., None])[..., 0]
        )
        return -log_volume - (np.vecdot(white, white) - explained) / 2


def _grouped(factors: Array, white: Array, groups: Array, tapers: Array) -> Array:
    """Return the sum of these groups' log densities."""
    padding = groups >= 0
    grouped = (factors.take(groups, axis=2) * padding).swapaxes(1, 2)
    covariances = grouped.mT @ grouped * tapers
    log_volume, square = _bordered(covariances, white.take(groups, axis=1) * padding)
    return -(log_volume + square / 2).sum(axis=1)


def _bordered(matrices: Array, vectors: Array) -> tuple[Array, Array]:
    """Return ½·log det(I + C) and vᵀ(I + C)⁻¹v, from one Cholesky factor of I + C bordered by v."""
    size = vectors.shape[-1]
    whole = np.empty((*vectors.shape[:-1], size + 1, size + 1))
    whole[..., :size, :size] = matrices + np.eye(size)
    whole[..., size, :size] = whole[..., :size, size] = vectors
    whole[..., size, size] = 1 + 2 * np.vecdot(vectors, vectors)
    root = np.linalg.cholesky(whole)
    diagonal, solved = root.diagonal(axis1=-2, axis2=-1)[..., :size], root[..., size, :size]
    return np.log(diagonal).sum(axis=-1), np.vecdot(solved, solved)


def _neighbours(coordinates: Array, period: Array | None, radius: float) -> tuple[Array, Array]:
    """Group neighbouring sensors, padding with −1, and return each group's taper too."""
    count = len(coordinates)
    number = -(-count // (GROUP if count <= MANY else SMALL_GROUP))
    order = np.argsort(distinct_sites(coordinates)[1], kind="stable")
    groups = np.pad(order, (0, -count % number), constant_values=-1).reshape(number, -1)
    gaps = np.abs(coordinates[groups][:, :, None] - coordinates[groups][:, None])
    if period is not None:
        # The chord keeps the taper positive definite at any radius.
        length = np.where(period > 0, period, 1)
        gaps = np.where(period > 0, np.abs(np.sin(np.pi * gaps / length)) * length / np.pi, gaps)
    return groups, gaspari_cohn(np.linalg.norm(gaps, axis=-1), radius)
