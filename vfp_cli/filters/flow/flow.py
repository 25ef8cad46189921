"""The pseudo-time loop that carries a forecast ensemble to the analysis."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.random import Generator

from vfp_cli.arrays import Ensemble, Function
from vfp_cli.constraints.manifold import Manifold
from vfp_cli.constraints.metric import MetricName, choose_metric
from vfp_cli.covariance.operators import Covariance, Estimate
from vfp_cli.filters.base import Analysis, Filter
from vfp_cli.filters.flow.drifts import Diffusion, Drift
from vfp_cli.filters.flow.fit import Posterior
from vfp_cli.filters.flow.integrators import Integrator
from vfp_cli.filters.flow.treatments import Unconstrained
from vfp_cli.filters.observation import Observation


@dataclass(frozen=True)
class Flow:
    """dx = F dτ + σ dW, from the forecast or from the analysis of `start`.

    `noise` is σσᵀ/diffusion², or None for the prior's covariance. `perturbation` is the deviation
    of each member's own observation noise, in units of the error's. A flow has no ensemble weights
    of its own, so a smoother borrows those of `carrier`.
    """

    drift: type[Drift]
    estimate: Estimate
    integrator: Integrator
    treatment: Unconstrained
    metric: MetricName
    carrier: Filter
    diffusion: float = 0.0
    noise: Covariance | None = None
    perturbation: float = 0.0
    start: Filter | None = None

    def analyse(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        members, integrator = len(forecast), self.integrator
        prior = self.estimate(forecast)
        shape = members, len(observation.values)
        offsets = self.perturbation * rng.standard_normal(shape) if self.perturbation else 0.0
        posterior = Posterior(forecast, prior, observation, offsets)
        drift = self.drift(posterior, self.estimate, Diffusion(self.diffusion, self.noise or prior))
        metric = choose_metric(self.metric, forecast, lambda v: posterior.fit.gain.posterior(v))

        ensemble, failures = forecast, 0
        if self.start is not None:
            started = self.start.analyse(forecast, observation, manifold, rng)
            ensemble, failures = started.ensemble, started.failures
        ensemble, failed = self.treatment.enter(ensemble, manifold, metric)
        failures += failed

        time, step, last, steps, done = 0.0, integrator.step, None, 0, False
        while not done and steps < integrator.max_steps:
            time, steps = time + step, steps + 1
            move = integrator.increment(drift, drift.velocity(ensemble, time), step)
            if self.diffusion:
                move = move + drift.noise(members, time, step, rng)
            if not math.isfinite(np.vdot(move, move)):
                ensemble = ensemble + move
                break  # the cycle loop names the member
            moved, failed = self.treatment.advance(ensemble, move, step, manifold, metric)
            move, ensemble, failures = moved - ensemble, moved, failures + failed
            (done, step), last = integrator.review(drift, ensemble, move, last, step), move

        @cache
        def weights() -> Function:
            return self.carrier.analyse(forecast, observation, manifold, rng).carry

        return Analysis(ensemble, lambda past: weights()(past), failures, steps)
