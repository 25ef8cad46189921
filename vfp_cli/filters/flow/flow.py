"""The pseudo-time loop that carries a forecast ensemble to the analysis."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from vfp_cli.filters.flow.control import StepControl, Verdict
from vfp_cli.filters.flow.drifts import Diffusion, Drift
from vfp_cli.filters.flow.gain import with_taper
from vfp_cli.filters.flow.integrators import Integrator
from vfp_cli.filters.flow.linearisation import Posterior
from vfp_cli.filters.flow.treatments import Treatment
from vfp_cli.filters.method import Analysis, Info, Method, MethodName, ResultCode
from vfp_cli.filters.transforms import Lazy, Transform
from vfp_cli.numerics.constraints.manifold import Manifold, Projection
from vfp_cli.numerics.covariance.operators import Covariance, Estimate
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble


@dataclass(frozen=True, kw_only=True)
class Flow(Method):
    """dx = F dτ + σ dW, the variational Fokker-Planck filter (section 3 of the paper).

    Its members come to rest on the Gaussian that fits the posterior best.

    Attributes:
        estimate: Makes the prior's covariance from the forecast.
        treatment: What is done about the constraints after each step.
        kalman: Its update is handed on if the flow does not converge. A flow has no ensemble
            weights of its own, so a smoother and a window borrow this update's too.
        diffusion: The scale of σ.
        noise: σσᵀ/diffusion², or None for the prior's covariance.
        perturbation: The deviation of each member's own observation noise, in units of the error's.
        start: The flow begins at its analysis, or else at the forecast.
    """

    drift: type[Drift]
    estimate: Estimate
    integrator: Integrator
    treatment: Treatment
    kalman: Method
    diffusion: float = 0.0
    noise: Covariance | None = None
    perturbation: float = 0.0
    start: Method | None = None

    def __call__(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        estimate, untapered = with_taper(self.estimate, observation)
        prior = estimate(forecast)
        shape = len(forecast), len(observation.values)
        offsets = self.perturbation * rng.standard_normal(shape) if self.perturbation else None
        posterior = Posterior(forecast, prior, untapered, offsets)
        drift = self.drift(posterior, estimate, Diffusion(self.diffusion, self.noise or prior))

        begun = Analysis.none(forecast)
        if self.start is not None:
            begun = self.start(forecast, observation, manifold, rng)
        ensemble, info = self._integrate(drift, begun.ensemble, manifold, rng)
        if not info.converged:
            ensemble, transform, _ = self.kalman(forecast, observation, manifold, rng)
            settled = self.treatment.settle(ensemble, manifold)
            info.method, info.failures = MethodName.KALMAN, settled.failures
            return Analysis(settled.ensemble, transform, info)

        fit = drift.fit
        info.failures += begun.info.failures
        if fit.scatter.mean() > 1:  # h is further from any line than the observations' error
            info.result = ResultCode.NOT_GAUSSIAN

        def weights() -> Transform:
            linearised = replace(fit.as_observation(forecast), taper=observation.taper)
            return self.kalman(forecast, linearised, manifold, rng).transform

        return Analysis(ensemble, Lazy(weights), info)

    def _integrate(
        self, drift: Drift, start: Ensemble, manifold: Manifold, rng: Generator
    ) -> tuple[Ensemble, Info]:
        integrator = self.integrator

        def covariance(vectors: Array) -> Array:
            return drift.gain.posterior(vectors)

        def advance(move: Array) -> Projection | None:
            if not math.isfinite(np.vdot(move, move)):
                return None
            return self.treatment.advance(ensemble, move, control.step, manifold, covariance)

        entered = self.treatment.enter(start, manifold, covariance)
        ensemble, failures = entered.ensemble, entered.failures
        control, verdict, steps = StepControl(integrator, drift, ensemble), Verdict.ACCEPT, 0
        while verdict is not Verdict.AT_REST and steps < integrator.max_steps:
            steps += 1
            move = integrator.increment(drift, drift.velocity(ensemble), control.step)
            noise = drift.noise(len(ensemble), control.step, rng) if self.diffusion else None
            move = move if noise is None else move + noise
            trial = advance(move)
            if trial is None and not integrator.adaptive:
                return ensemble, Info(MethodName.FLOW, ResultCode.DIVERGED, steps)
            verdict = control.review(ensemble, trial.ensemble, noise) if trial else control.reject()
            if trial and verdict is not Verdict.REJECT:
                ensemble, failures = trial.ensemble, failures + trial.failures

        converged = verdict is Verdict.AT_REST or integrator.timed
        if self.diffusion and not converged:  # the noise never lets the members rest
            trial = advance(integrator.increment(drift, drift.velocity(ensemble), control.step))
            converged = bool(trial and control.mean_is_settled(ensemble, trial.ensemble - ensemble))
        result = ResultCode.SUCCESS if converged else ResultCode.MAX_STEPS
        if not (integrator.adaptive or control.fits(ensemble)):
            result = ResultCode.DIVERGED
        return ensemble, Info(MethodName.FLOW, result, steps, failures=failures)
