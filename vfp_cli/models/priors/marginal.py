"""Priors whose values are independent, and the Dirichlet distribution that is made from those."""

from typing import Any

import numpy as np
import scipy

from vfp_cli.models.priors.prior import Prior
from vfp_cli.models.priors.quantiles import (
    SCORES,
    arguments_of,
    interpolated,
    quantile_table,
)
from vfp_cli.support.arrays import TINY, Array

MAX_TABLES = 1000
"""The most different sets of shape arguments in one prior. Each has a table of its quantiles."""


class Marginal(Prior):
    """One of SciPy's frozen distributions. If its arguments are arrays, it has several values."""

    def __init__(self, distribution: Any) -> None:
        self.distribution, self.whole = distribution, hasattr(distribution, "pmf")
        given = {name: np.asarray(value) for name, value in arguments_of(distribution).items()}
        self.shape = np.shape(distribution.support()[0])
        self._rows: Array | int = 0
        self._scale: Array | float
        if not self.shape:
            self._tables, self._shift, self._scale = quantile_table(distribution), None, 1.0
            return
        self._arguments = {name: np.broadcast_to(given[name], self.shape) for name in given}
        self._shift, self._scale = given.pop("loc", np.zeros(())), given.pop("scale", 1.0)
        if (
            len(self.shape) > 1
            or not (np.isfinite(self._shift + self._scale) & (self._scale > 0)).all()
        ):
            raise ValueError("the arguments have several axes, or one is out of its range")
        shapes = np.column_stack([np.zeros(self.size), *(self._arguments[name] for name in given)])
        distinct, self._rows = np.unique(shapes, axis=0, return_inverse=True)
        if len(distinct) > MAX_TABLES:
            raise ValueError(f"it has more than {MAX_TABLES} different shapes")
        kinds = [distribution.dist(**dict(zip(given, row[1:], strict=True))) for row in distinct]
        self._tables = np.array([quantile_table(kind) for kind in kinds])

    @property
    def support(self) -> tuple[float, float]:
        lowest, highest = self.distribution.support()
        return float(np.min(lowest)), float(np.max(highest))

    def values(self, scores: Array) -> Array:
        values = interpolated(self._tables, scores, self.whole, self._rows)
        return values if self._shift is None else self._shift + self._scale * values

    def cdf(self, values: Array) -> Array:
        """Return the probability up to each of the `values`, for a prior of one number."""
        return scipy.special.ndtr(np.interp(values, self._tables, SCORES))

    def component(self, index: int) -> "Marginal":
        if not self.shape:
            return self
        arguments = {name: values[index] for name, values in self._arguments.items()}
        return Marginal(self.distribution.dist(**arguments))


class Dirichlet(Prior):
    """Shares that sum to 1: independent gamma variables, over their total."""

    def __init__(self, concentrations: Array) -> None:
        self._gammas = Marginal(scipy.stats.gamma(concentrations))
        self.shape, self._concentrations = self._gammas.shape, concentrations

    def component(self, index: int) -> Marginal:
        concentration = self._concentrations[index]
        return Marginal(scipy.stats.beta(concentration, self._concentrations.sum() - concentration))

    def values(self, scores: Array) -> Array:
        gammas = self._gammas.values(scores) + TINY
        return gammas / gammas.sum(axis=-1, keepdims=True)
