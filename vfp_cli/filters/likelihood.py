"""Observation likelihoods, as functions of the residual r in units of the error's deviation."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from vfp_cli.arrays import Array
from vfp_cli.settings import Checked, Positive


class Likelihood(Protocol):
    def penalty(self, residual: Array) -> Array:
        """−log p(r) + log p(0)."""

    def weight(self, residual: Array) -> Array:
        """w(r), such that the score −d log p/dr is w·r."""

    def curvature(self, residual: Array) -> Array:
        """−d² log p/dr², or 0 where that is negative."""


@dataclass(frozen=True)
class Gaussian:
    def penalty(self, residual: Array) -> Array:
        return np.square(residual) / 2

    def weight(self, residual: Array) -> Array:
        return np.ones_like(residual)

    def curvature(self, residual: Array) -> Array:
        return np.ones_like(residual)


@dataclass(frozen=True)
class StudentT(Checked):
    """p ∝ (1 + r²/ν)^−(ν+1)/2: the pull of a far outlier fades to nothing."""

    degrees_of_freedom: Positive = 5.0

    def penalty(self, residual: Array) -> Array:
        nu = self.degrees_of_freedom
        return (nu + 1) / 2 * np.log1p(np.square(residual) / nu)

    def weight(self, residual: Array) -> Array:
        return (self.degrees_of_freedom + 1) / (self.degrees_of_freedom + np.square(residual))

    def curvature(self, residual: Array) -> Array:
        nu, square = self.degrees_of_freedom, np.square(residual)
        return (nu + 1) * np.maximum(nu - square, 0) / np.square(nu + square)


@dataclass(frozen=True)
class Huber(Checked):
    """Gaussian up to `threshold` and exponential beyond: the pull of an outlier is bounded."""

    threshold: Positive = 1.5

    def penalty(self, residual: Array) -> Array:
        core = np.minimum(np.abs(residual), self.threshold)
        return core * (np.abs(residual) - core / 2)

    def weight(self, residual: Array) -> Array:
        return self.threshold / np.maximum(np.abs(residual), self.threshold)

    def curvature(self, residual: Array) -> Array:
        return (np.abs(residual) <= self.threshold).astype(float)
