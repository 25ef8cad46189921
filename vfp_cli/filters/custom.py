"""A user's own update: any object with `analyse(forecast, observation, manifold, rng)`."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from vfp_cli.filters.method import Analysis, Info, Method, MethodName
from vfp_cli.filters.transforms import Lazy, Regression
from vfp_cli.numerics.constraints.manifold import Manifold, Projection
from vfp_cli.numerics.covariance.sample import deviations_of
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Ensemble, anomalies_of
from vfp_cli.support.errors import InputError
from vfp_cli.support.user_code import UserObject, before_the_run


class UserMethod(Method):
    """A user's analysis step. `given` is the user's object, or the `ClassSource` that makes it.

    Its first call is its check: a fault there is bad input, and a later one fails the run.
    """

    def __init__(self, given: Any) -> None:
        self.user, self._tried = UserObject(given), False
        if not callable(self.user.get("analyse")):
            raise InputError(
                f"{self.user.name} has no method `analyse`. A filter needs "
                "analyse(forecast, observation, manifold, rng), which returns the members."
            )

    def __call__(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        counting, copy = _Counting(manifold), replace(observation, values=observation.values.copy())
        with nullcontext() if self._tried else before_the_run():
            ensemble = self.user.call(
                "analyse", forecast.shape, forecast.copy(), copy, counting, rng
            )
            self.user.finite("analyse", ensemble)
        self._tried = True
        info = Info(MethodName.CUSTOM, failures=counting.failures)
        return Analysis(ensemble, Lazy(partial(_regression, forecast, ensemble)), info)


class _Counting:
    """The manifold, which counts the members that the user's projections fail on."""

    def __init__(self, manifold: Manifold) -> None:
        self._manifold, self.failures = manifold, 0

    def project(self, ensemble: Ensemble, *arguments: Any, **keywords: Any) -> Projection:
        projection = self._manifold.project(np.array(ensemble, float), *arguments, **keywords)
        self.failures += projection.failures
        return projection

    def __getattr__(self, name: str) -> Any:
        return getattr(self._manifold, name)


def _regression(forecast: Ensemble, analysis: Ensemble) -> Regression:
    """Return the transform by which earlier cycles follow the increments, by their regression."""
    scale = deviations_of(forecast)
    inverse = np.linalg.pinv(anomalies_of(forecast) / scale, rcond=1e-8)
    return Regression((analysis - forecast) / scale, inverse)
