"""The drift F = A(∇log Pₐ − ∇log P_τ) + ½σσᵀ∇log P_τ, for three choices of A and P_τ."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from vfp_cli.filters.flow.gain import Gain, gain_of, members_gain
from vfp_cli.filters.flow.linearisation import Linearisation, Posterior
from vfp_cli.numerics.covariance.operators import Covariance, Estimate
from vfp_cli.observations.likelihood import Gaussian
from vfp_cli.support.arrays import Array, Ensemble, Function, centre, tabulating


@dataclass(frozen=True)
class Diffusion:
    """σσᵀ = scale²·shape."""

    scale: float
    shape: Covariance


class Drift(ABC):
    """One cycle's stochastic differential equation. The defaults suit a drift with Fₓ = −I."""

    longest_step: float
    """Adaptive explicit steps grow no further."""
    gain: Gain
    """The gain of the latest fit."""

    def __init__(self, posterior: Posterior, estimate: Estimate, diffusion: Diffusion) -> None:
        self.posterior, self.estimate, self.diffusion = posterior, estimate, diffusion
        self.fit = posterior.fit
        self._prepare()

    def velocity(self, ensemble: Ensemble) -> Array:
        """Return F at each member."""
        if (fit := self.posterior.refit(ensemble)) is not self.fit:
            self.fit = fit
            self._prepare()
        return self._velocity(ensemble)

    def implicit(self, velocity: Array, step: float) -> Array:
        """Return h(I − hFₓ)⁻¹F, where Fₓ is the Jacobian of A∇log Pₐ."""
        return velocity * (step / (1 + step))

    def distance(self, move: Array, step: float) -> Array:
        """Estimate how far the members were from rest, from their `move` in one `step`."""
        return move / min(step, 1)

    @abstractmethod
    def noise(self, members: int, step: float, rng: Generator) -> Array:
        """Draw σ·ΔW."""

    @abstractmethod
    def _prepare(self) -> None:
        """Compute what depends on the fit alone."""

    @abstractmethod
    def _velocity(self, ensemble: Ensemble) -> Array: ...


class _Estimated(Drift):
    """P_τ is estimated from the moving ensemble, in the same way as the prior.

    The likelihood's score is taken at each member, through that member's own Jacobian.
    """

    def _prepare(self) -> None:
        self.weights = self.fit.likelihood.weight(self.fit.residuals).mean(axis=0)
        self.gain = gain_of(self.posterior.prior, self.fit.observed, self.weights)

    def _velocity(self, ensemble: Ensemble) -> Array:
        posterior, diffusion = self.posterior, self.diffusion
        residuals = posterior.observation.residuals(ensemble)
        if posterior.offsets is not None:
            residuals += posterior.offsets
        pull = self.fit.observed.member_adjoint(self.fit.likelihood.weight(residuals) * residuals)
        repulsion = self.estimate(ensemble).solve(centre(ensemble)[1])
        velocity = self._descend(pull + repulsion, ensemble - posterior.mean)
        if diffusion.scale:
            velocity -= diffusion.scale**2 / 2 * diffusion.shape.apply(repulsion)
        return velocity

    def noise(self, members: int, step: float, rng: Generator) -> Array:
        return self.diffusion.scale * math.sqrt(step) * self.diffusion.shape.draw(members, rng)

    @abstractmethod
    def _descend(self, force: Array, offset: Array) -> Array:
        """Return A(force − P_f⁻¹·offset)."""


class Plain(_Estimated):
    """The paper's drift: A = I. Its time scales are the covariance's eigenvalues."""

    longest_step = np.inf
    _factored: tuple[Linearisation, float, Function] | None = None

    def _descend(self, force: Array, offset: Array) -> Array:
        return force - self.posterior.prior.solve(offset)

    def implicit(self, velocity: Array, step: float) -> Array:
        """Return (I/h + P_f⁻¹ + HᵀR⁻¹H)⁻¹F, factoring only when the fit or the step changes."""
        if self._factored is None or self._factored[:2] != (self.fit, step):
            gain = gain_of(_Resolvent(self.posterior.prior, step), self.fit.observed, self.weights)
            self._factored = self.fit, step, tabulating(gain.posterior)
        return self._factored[2](velocity)

    def distance(self, move: Array, step: float) -> Array:
        """Estimate the distance from rest.

        A slow direction may be far from rest though it hardly moves.
        """
        return move + self.gain.posterior(move) / step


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

    def _descend(self, force: Array, offset: Array) -> Array:
        return self.gain.damp(self.posterior.prior.apply(force) - offset)


class Transported(Drift):
    """The preconditioned drift, with P_τ the prior as the flow itself has carried it.

    Nothing then has to be estimated from the few members, or inverted: the drift is
    F = x* − x, where x* is the square-root Kalman update of each member's forecast under the
    latest fit. A step of 1 is a Gauss-Newton step, and is exact for a linear Gaussian observation.
    """

    longest_step = 1.0

    def __init__(self, posterior: Posterior, estimate: Estimate, diffusion: Diffusion) -> None:
        self.origins = posterior.anomalies
        super().__init__(posterior, estimate, diffusion)

    def _prepare(self) -> None:
        posterior, fit, likelihood = self.posterior, self.fit, self.fit.likelihood
        problem = posterior.prior, posterior.observation, fit.observed
        anomalies = posterior.anomalies
        innovation, trust = fit(posterior.mean[None]), 1 / (1 + fit.scatter)
        if isinstance(likelihood, Gaussian):
            self.gain = self._spread_gain = members_gain(*problem, trust, anomalies)
        else:
            # The weights bound the likelihood's curvature, and so give the mean safe steps. The
            # curvature itself sets the spread.
            residuals = fit(fit.ensemble)
            weights = likelihood.weight(residuals * np.sqrt(trust))
            curvature = likelihood.curvature(residuals * np.sqrt(trust)).mean(axis=0)
            innovation += np.average(residuals, 0, weights) - residuals.mean(axis=0)
            self.gain = members_gain(*problem, trust * weights.mean(axis=0), anomalies)
            self._spread_gain = members_gain(*problem, trust * curvature, anomalies)
        if posterior.offsets is not None:
            innovation = innovation + posterior.offsets
        mean = posterior.mean + self.gain.increment(innovation)
        self.target = mean + self._spread_gain.contract(self.origins)

    def _velocity(self, ensemble: Ensemble) -> Array:
        return self.target - ensemble

    def noise(self, members: int, step: float, rng: Generator) -> Array:
        """Draw the noise.

        With its drift term, it is an Ornstein-Uhlenbeck process in the anomalies.
        """
        kept = np.exp(-(self.diffusion.scale**2) * step / 2)
        fresh = centre(self.diffusion.shape.draw(members, rng))[1]
        change = (kept - 1) * self.origins + np.sqrt(1 - kept**2) * fresh
        move = self._spread_gain.contract(change)
        self.origins, self.target = self.origins + change, self.target + move
        return move


DRIFTS: dict[str, type[Drift]] = {
    "plain": Plain,
    "preconditioned": Preconditioned,
    "transported": Transported,
}
