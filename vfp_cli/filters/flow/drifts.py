"""The drift F = A(∇log Pₐ − ∇log P_τ) + ½σσᵀ∇log P_τ, for three choices of A and P_τ."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.random import Generator

from vfp_cli.arrays import Array, Ensemble, Function, centre, tabulating
from vfp_cli.covariance.operators import Covariance, Estimate
from vfp_cli.filters.flow.fit import Fit, Posterior
from vfp_cli.filters.flow.gain import Gain


@dataclass(frozen=True)
class Diffusion:
    """σσᵀ = scale²·shape."""

    scale: float
    shape: Covariance


class Drift(Protocol):
    """One cycle's stochastic differential equation."""

    longest_step: float
    """Adaptive steps grow no further."""

    def __init__(self, posterior: Posterior, estimate: Estimate, diffusion: Diffusion) -> None: ...

    def velocity(self, ensemble: Ensemble, time: float) -> Array:
        """F."""

    def implicit(self, velocity: Array, step: float) -> Array:
        """h(I − hFₓ)⁻¹F, where Fₓ is the Jacobian of A∇log Pₐ."""

    def noise(self, members: int, time: float, step: float, rng: Generator) -> Array:
        """σ·ΔW."""


class _Estimated:
    """P_τ is estimated from the moving ensemble, in the same way as the prior."""

    def __init__(self, posterior: Posterior, estimate: Estimate, diffusion: Diffusion) -> None:
        self.posterior, self.estimate, self.diffusion = posterior, estimate, diffusion

    def velocity(self, ensemble: Ensemble, time: float) -> Array:
        posterior, diffusion = self.posterior, self.diffusion
        fit = posterior.refit(ensemble)
        repulsion = self.estimate(ensemble).solve(centre(ensemble)[1])
        velocity = self._descend(
            fit,
            fit.observed.own_adjoint(posterior.pull(ensemble)) + repulsion,
            ensemble - posterior.mean,
        )
        if diffusion.scale:
            velocity -= diffusion.scale**2 / 2 * diffusion.shape.apply(repulsion)
        return velocity

    def noise(self, members: int, time: float, step: float, rng: Generator) -> Array:
        return self.diffusion.scale * math.sqrt(step) * self.diffusion.shape.draw(members, rng)

    def _descend(self, fit: Fit, force: Array, offset: Array) -> Array:
        """A(force − P_f⁻¹·offset)."""
        raise NotImplementedError


class Plain(_Estimated):
    """The paper's drift: A = I. Its time scales are the covariance's eigenvalues."""

    longest_step = np.inf
    _factored: tuple[Fit, float, Function] | None = None

    def _descend(self, fit: Fit, force: Array, offset: Array) -> Array:
        return force - fit.prior.solve(offset)

    def implicit(self, velocity: Array, step: float) -> Array:
        """(I/h + P_f⁻¹ + HᵀR⁻¹H)⁻¹F, factored again only when the fit or the step changes."""
        fit = self.posterior.fit
        if self._factored is None or self._factored[:2] != (fit, step):
            gain = Gain(_Resolvent(fit.prior, step), fit.observed, fit.weights)
            self._factored = fit, step, tabulating(gain.posterior)
        return self._factored[2](velocity)


class _Resolvent(Covariance):
    """(I/h + P⁻¹)⁻¹ = h·P(P + hI)⁻¹."""

    def __init__(self, prior: Covariance, step: float) -> None:
        self.prior, self.step, self.size = prior, step, prior.size

    def apply(self, vectors: Array) -> Array:
        return self.step * self.prior.apply(self.prior.solve(vectors, self.step))


class Preconditioned(_Estimated):
    """A = (P_f⁻¹ + HᵀR⁻¹H)⁻¹, so that Fₓ = −I and the mean relaxes at rate 1 in any units."""

    # The anomalies relax at rate 2, so longer explicit steps overshoot.
    longest_step = 0.5

    def _descend(self, fit: Fit, force: Array, offset: Array) -> Array:
        return fit.gain.damp(fit.prior.apply(force) - offset)

    def implicit(self, velocity: Array, step: float) -> Array:
        return velocity * (step / (1 + step))


class Transported:
    """The preconditioned drift, with P_τ the prior as the flow itself has carried it.

    That flow is x − x̄ = T_τ·w for a forecast anomaly w, with T_τ = ((I + e^−2τ·M)/(I + M))^½ and
    M = P_f·HᵀR⁻¹H. So each member's score is known, P_f·∇log P_τ = −T_τ⁻¹w, and nothing has to be
    estimated from the few members or inverted. The diffusion is σσᵀ = scale²·P_τ.
    """

    longest_step = 1.0

    def __init__(self, posterior: Posterior, estimate: Estimate, diffusion: Diffusion) -> None:
        self.posterior, self.diffusion = posterior, diffusion
        self.origins = posterior.anomalies

    def velocity(self, ensemble: Ensemble, time: float) -> Array:
        posterior, left = self.posterior, np.exp(-2 * time)
        fit = posterior.refit(ensemble)

        def expand(values: Array) -> Array:  # (1/T_τ − 1)/λ
            now = 1 + left * values
            return (1 - left) / (now + np.sqrt(now * (1 + values)))

        offset, pull = posterior.mean + self.origins - ensemble, posterior.pull(ensemble)
        if posterior.exact:  # all members have one H, and both gains are one
            return fit.gain.descend(offset, pull, expand, self.origins)
        force = fit.observed.own_adjoint(pull) + fit.spread_gain.source(expand, self.origins)
        return fit.gain.damp(offset + fit.prior.apply(force))

    def implicit(self, velocity: Array, step: float) -> Array:
        return velocity * (step / (1 + step))

    def noise(self, members: int, time: float, step: float, rng: Generator) -> Array:
        """With its drift term, this is an Ornstein-Uhlenbeck process in w, stepped exactly."""
        kept, left = np.exp(-(self.diffusion.scale**2) * step / 2), np.exp(-2 * time)
        fresh = centre(self.diffusion.shape.draw(members, rng))[1]
        change = (kept - 1) * self.origins + np.sqrt(1 - kept**2) * fresh
        self.origins = self.origins + change

        def contract(values: Array) -> Array:  # (T_τ − 1)/λ
            return (left - 1) / (1 + values + np.sqrt((1 + left * values) * (1 + values)))

        gain = self.posterior.fit.spread_gain
        return change + gain.prior.apply(gain.source(contract, change))


DRIFTS: dict[str, type[Drift]] = {
    "plain": Plain,
    "preconditioned": Preconditioned,
    "transported": Transported,
}
