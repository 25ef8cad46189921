"""Step control: whether a step is kept, how long the next one is, and when the flow is at rest."""

from enum import Enum, auto

import numpy as np

from vfp_cli.filters.flow.drifts import Drift
from vfp_cli.filters.flow.integrators import Integrator
from vfp_cli.support.arrays import Array, Ensemble, column_sums, variances

GROWTH = 1.5
REJECTION = 0.25
"""What is left of a rejected step."""


class Verdict(Enum):
    REJECT = auto()
    ACCEPT = auto()
    AT_REST = auto()


class StepControl:
    """Judges each step of one analysis. `step` is the length to try next.

    The posterior fits the observations no worse, on average, than the prior does, since the mean
    log-likelihood grows with the likelihood's power. A step is therefore rejected if it leaves the
    members fitting clearly worse than at the start, or if it flies back beyond where the step
    before it began.
    """

    def __init__(self, integrator: Integrator, drift: Drift, start: Ensemble) -> None:
        self.integrator, self.drift, self.step = integrator, drift, integrator.step
        self._observation = drift.posterior.observation
        offsets = drift.posterior.offsets
        allowance = len(self._observation.values) * (1 if offsets is None else 1 + offsets.var())
        self._worst_misfit = 1.5 * self._observation.misfit(start).mean() + allowance + 2
        self._last_move: Array | None = None

    def fits(self, ensemble: Ensemble) -> bool:
        """Tell whether these members have not run away from the observations."""
        misfit = self._observation.misfit(ensemble).mean()
        return bool(misfit < np.inf and misfit <= self._worst_misfit)

    def reject(self) -> Verdict:
        self.step *= REJECTION
        return Verdict.REJECT

    def review(self, before: Ensemble, after: Ensemble, noise: Array | None) -> Verdict:
        """Judge the step from `before` to `after`, of which `noise` was the diffusion's part."""
        integrator, move = self.integrator, after - before
        if not integrator.adaptive:
            return Verdict.AT_REST if self._at_rest(after, move) else Verdict.ACCEPT
        if not self.fits(after):
            return self.reject()
        drifted = move if noise is None else move - noise
        undone = self._share_undone(before, drifted)
        if undone > 1:
            return self.reject()
        if self._at_rest(after, move):
            return Verdict.AT_REST
        self._last_move = drifted
        longest = max(integrator.longest_step(self.drift), min(self.step, integrator.step))
        self.step = self.step / 2 if undone > 0.5 else min(GROWTH * self.step, longest)
        return Verdict.ACCEPT

    def mean_is_settled(self, ensemble: Ensemble, move: Array) -> bool:
        """Tell whether a `move` without noise puts the mean within its sampling error of rest."""
        distance = self.drift.distance(move, self.step).mean(axis=0, keepdims=True)
        return self._in_deviations(ensemble, distance) < 3 / np.sqrt(len(ensemble))

    def _at_rest(self, ensemble: Ensemble, move: Array) -> bool:
        integrator = self.integrator
        if integrator.tolerance == 0:
            return False
        if integrator.stop == "mean":
            return bool(np.abs(column_sums(move)).max() < integrator.tolerance * len(move))
        distance = self.drift.distance(move, self.step)
        return self._in_deviations(ensemble, distance) < integrator.tolerance

    def _in_deviations(self, ensemble: Ensemble, vectors: Array) -> float:
        """Return the RMS of `vectors` in the members' deviations, in state or observation space.

        The larger counts: an accurate observation of a sum leaves far less spread than either term
        has.
        """
        observe = self.drift.fit.observed.apply
        in_state = np.square(vectors) * _precision(ensemble)
        in_readings = np.square(observe(vectors)) * _precision(observe(ensemble))
        return float(np.sqrt(max(in_state.mean(), in_readings.mean())))

    def _share_undone(self, ensemble: Ensemble, move: Array) -> float:
        """Return how much of the last accepted move this one takes back."""
        if self._last_move is None:
            return 0.0
        scaled = self._last_move * _precision(ensemble)
        length = np.vdot(scaled, self._last_move)
        return float(-np.vdot(scaled, move) / length) if length > 0 else 0.0


def _precision(ensemble: Ensemble) -> Array:
    """Return 1/variance.

    The floor keeps the round-off of a variable without spread from counting.
    """
    variance = variances(ensemble) + 1e-20 * np.square(ensemble[0])
    return 1 / np.where(variance > 0, variance, np.inf)
