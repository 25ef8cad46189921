"""How far a problem is from linear and Gaussian, along a run of a Gaussian filter.

Two such runs share the bias of their update, so their agreement cannot show it. This does.
"""

import numpy as np

from vfp_cli.filters.policy import TrialAnalysis
from vfp_cli.models.dynamics.dynamics import Dynamics
from vfp_cli.numerics.covariance.sample import deviations_of, independent_members, sample_factor
from vfp_cli.runs.loop import Record
from vfp_cli.support.angles import wrapped
from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.errors import RunError
from vfp_cli.support.statistics import is_not_normal

PAIRS = 32
EARLY, EVERY = 4, 4
"""The model is probed in the first few cycles, when the members are widest, and then at times."""
FALSE_ALARM = 1e-7
"""The chance that a normal variable fails the test, which is made in every cycle."""


class Departure:
    """Adds up what a Gaussian analysis leaves out, as a share of the posterior's variance.

    Each cycle adds the curvature of the model and of the observations, and the model's noise makes
    the filter forget its share of the sum. A forecast or a noise that is not normal counts in full.
    """

    def __init__(self, dynamics: Dynamics, localised: bool) -> None:
        self._dynamics, self._localised = dynamics, localised
        self._curvature = self._forgotten = self._remembered = self._total = 0.0
        self._forecasts = self._cycles = 0

    @property
    def bias(self) -> float:
        """The error of the mean that this could cause, in posterior deviations."""
        return float(np.sqrt(self._total / max(self._cycles, 1)))

    def see(self, start: Ensemble, record: Record) -> None:
        """Take in the cycle that began with the members `start`."""
        outcome, added = record.outcome, 0.0
        forecast = outcome.manifold.forecast
        with np.errstate(all="ignore"):
            if self._dynamics.moves(record.cycle):
                if self._forecasts < EARLY or self._forecasts % EVERY == 0:
                    self._curvature, self._forgotten = self._probe(start, forecast, record.cycle)
                self._forecasts += 1
                self._remembered *= 1 - self._forgotten
                added += self._curvature
            observation = outcome.observation
            if observation and not (observation.observer is None and observation.gaussian):
                added += TrialAnalysis(forecast, observation, outcome.manifold).error() ** 2
            rank_deficient = not self._localised and independent_members(forecast) is not None
            if rank_deficient or is_not_normal(outcome.analysis.ensemble, FALSE_ALARM).any():
                added += 1
            added += is_not_normal(forecast, FALSE_ALARM).any()
        self._remembered += added if added < 1 else 1
        self._total += self._remembered
        self._cycles += 1

    def _probe(self, start: Ensemble, forecast: Ensemble, cycle: int) -> tuple[float, float]:
        """Return the nonlinear share of the forecast's variance, and the least that is noise.

        Pairs of members are forecast with the same draws. A linear model takes their midpoint
        to the midpoint of their forecasts, and keeps their difference the same under other draws.
        """
        dynamics, count = self._dynamics, min(PAIRS, len(start) // 2)
        first, second = start[:count], dynamics.gathered(start[-count:], like=start[:count])
        angles = dynamics.model.state_angles
        turns = None if angles is None else angles.turns

        def moved(states: Ensemble, draws: int) -> Ensemble:
            leg = dynamics.leg(cycle, draws)
            return dynamics.runner.run(dynamics.model, states, leg).ensemble

        try:
            from_first, other, middle = (moved(x, 1) for x in (first, second, (first + second) / 2))
            one_again, other_again = moved(first, 2), moved(second, 2)
            copies = (
                moved(np.tile(start[0], (len(start), 1)), 1)
                if (from_first != one_again).any()
                else from_first[:1]
            )
        except RunError:
            return 1.0, 0.0
        noise = wrapped(from_first - one_again, turns)
        # The factors make each a sample of the unexplained part, for x² and for x times the noise.
        curvature = (
            np.sqrt(3) / 2 * (wrapped(from_first - middle, turns) + wrapped(other - middle, turns))
        )
        interaction = (noise - wrapped(other - other_again, turns)) / 2
        # Rare jumps hide in a wide forecast, but show in the noise alone.
        if (
            not np.isfinite(curvature + interaction).all()
            or is_not_normal(copies, FALSE_ALARM).any()
        ):
            return 1.0, 0.0
        scale = deviations_of(forecast)
        shares = np.square(noise / scale).mean(axis=0)[np.isfinite(scale)] / 2
        curvature = 2 * _size(
            np.vstack([curvature, interaction]) / scale, sample_factor(forecast) / scale
        )
        return curvature, float(shares.min(initial=1))


def _size(vectors: Array, factor: Array) -> float:
    """Return the mean square of `vectors` in the variable or direction where it counts most.

    A direction counts by the variance that FᵀF gives it, so a thin one counts for much.
    """
    _, lengths, axes = np.linalg.svd(factor, full_matrices=False)
    spanned = lengths > 1e-8
    along = vectors @ axes[spanned].T / lengths[spanned]
    return float(np.square(np.hstack([vectors, along])).mean(axis=0).max())
