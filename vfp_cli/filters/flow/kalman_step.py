"""The transported flow of a linear Gaussian observation, which arrives in one step."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.random import Generator

from vfp_cli.filters.flow.gain import Gain, members_gain, with_taper
from vfp_cli.filters.flow.treatments import Treatment
from vfp_cli.filters.method import Analysis, Info, Method, MethodName
from vfp_cli.filters.transforms import Lazy, Transform
from vfp_cli.numerics.constraints.manifold import Manifold
from vfp_cli.numerics.covariance.operators import Estimate
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Ensemble, centre


@dataclass(frozen=True)
class KalmanStep(Method):
    """A square-root Kalman update with an estimated covariance (Tippett and others, 2003).

    With the sample covariance it is the ETKF. On a linear Gaussian problem it converges to the
    Kalman filter as the members grow.

    Attributes:
        weights: An ensemble transform, whose weights a smoother or a window borrows.
    """

    estimate: Estimate
    treatment: Treatment
    weights: Method

    def __call__(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        estimate, effective = with_taper(self.estimate, observation)

        @cache
        def gain() -> Gain:
            observed, trust = observation.linearise(forecast), np.ones(len(observation.values))
            anomalies = centre(forecast)[1]
            return members_gain(estimate(forecast), effective, observed, trust, anomalies)

        transform: Transform
        if effective.taper is not None and observation.observer is None:  # the same, but quicker
            updated, transform, _ = self.weights(forecast, observation, manifold, rng)
        else:
            mean, anomalies = centre(forecast)
            innovation = centre(observation.residuals(forecast))[0][None]
            updated = mean + gain().increment(innovation) + gain().contract(anomalies)
            transform = Lazy(lambda: self.weights(forecast, observation, manifold, rng).transform)
        settled = self.treatment.settle(updated, manifold, lambda rows: gain().posterior(rows))
        info = Info(MethodName.KALMAN, steps=1, failures=settled.failures)
        return Analysis(settled.ensemble, transform, info)
