"""The Gauss-Newton rounds of one analysis through a window.

With the ETKF this is the iterative ensemble Kalman smoother of Bocquet and Sakov (2014), in its
transform variant. It is written as a correction of the forecast, so that any update can serve:

1. Analyse the forecast F. That gives members A, and the linear mixing G of members behind them.
2. Apply G at the window's start, project, and run the model to now. That gives X.
3. For a linear model X is A. Otherwise add G⁻¹(X − A) to F, and go back to 1.

F is then the forecast of the model linearised about X. Only the newest observation is used, so each
counts once.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vfp_cli.filters.method import Analysis, Policy
from vfp_cli.filters.window.trail import Trail
from vfp_cli.models.dynamics.dynamics import Dynamics
from vfp_cli.numerics.constraints.manifold import Manifold, Projection
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import TINY, Array, Ensemble, all_finite, centre
from vfp_cli.support.errors import RunError

TOLERANCE = 0.1
"""The rounds stop when the defect X − A in the observations is this share of the analysis'
spread.
"""
WORST = 1.0
"""With a defect of more deviations of the observations' errors, the rounds have not converged."""
PATIENCE = 6
"""Rounds in a row that may fail to improve on the best."""
DAMPING = 0.8
"""Each such setback shortens the steps by this factor, since Gauss-Newton may swing to and fro."""


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """How the rounds go.

    Attributes:
        policy: The plain filter's Gaussian methods, without their projection.
        settle: Applies the constraints, at the window's start and after every leg.
        linearises: Whether the method finds the slopes of h by itself, as a flow does. If not, it
            is handed h as linearised about X.
        iterations: The most rounds of one analysis.
    """

    policy: Policy
    settle: Callable[[Ensemble, Manifold], Projection]
    linearises: bool
    iterations: int


@dataclass(slots=True)
class WindowRun:
    """One run of the model through the window.

    Attributes:
        trail: What it ran from.
        second: The members after the first leg, where the next window may start.
        analysis: The members at the end, and `following` as the next forecast starts from them.
    """

    trail: Trail
    second: Ensemble
    analysis: Ensemble
    following: Ensemble
    manifold: Manifold
    failures: int


class GaussNewton:
    """The rounds of one `cycle`. `trail` is as the cycle found it, and so is feasible."""

    def __init__(self, scheme: Scheme, dynamics: Dynamics, cycle: int, trail: Trail) -> None:
        self.scheme, self.dynamics, self.cycle, self.trail = scheme, dynamics, cycle, trail
        self.first = cycle + 1 - len(trail)
        self.count = self.steps = 0

    def iterate(
        self, trail: Trail, forecast: Ensemble, observation: Observation, manifold: Manifold
    ) -> tuple[WindowRun, Analysis] | None:
        """Return the run X with the least defect, and its analysis A; None if none is near enough.

        `trail` and `forecast` are inflated and rotated already.
        """
        scheme, assumed = self.scheme, observation
        needs_slopes = observation.observer is not None and not scheme.linearises
        best, least, setbacks, length = None, np.inf, 0, 1.0
        while self.count < scheme.iterations and setbacks < PATIENCE:
            self.count += 1
            try:
                rng = self.dynamics.streams("filter", self.cycle)
                method = scheme.policy.choose(forecast, assumed, manifold)
                linear = method(forecast, assumed, manifold, rng)
                self.steps += linear.info.steps
                if not (linear.info.converged and all_finite(linear.ensemble)):
                    break
                window_run = self.run(self._moved(trail, forecast, linear))
                reached = self.dynamics.gathered(window_run.analysis, like=linear.ensemble)
                relinearised = needs_slopes and not linear.transform.is_local
                if relinearised:
                    expected = linear.transform(assumed.predict(forecast))
                else:
                    expected = observation.predict(linear.ensemble)
                miss = observation.predict(reached) - expected
            except (RunError, np.linalg.LinAlgError):
                break  # this round has gone where the model cannot

            defect, spread = (
                _size(observation, differences) for differences in (miss, centre(expected)[1])
            )
            if defect < least:
                best, least, setbacks = (window_run, linear), defect, 0
            else:
                setbacks, length = setbacks + 1, length * DAMPING
            if not defect > TOLERANCE * spread:
                break
            if relinearised:
                predictions = assumed.predict(forecast) + length * linear.transform.undo(miss)
                assumed = replace(observation, predictions=predictions)
            forecast = forecast + length * linear.transform.undo(reached - linear.ensemble)
        return best if least <= WORST else None

    def _moved(self, trail: Trail, forecast: Ensemble, linear: Analysis) -> Trail:
        """Return the trail after the update, with a feasible start.

        A flow with a shrunk covariance does not move the members as any mixing of them does. Only
        the share of the mixing that points the flow's way is traced back. The rest of the flow's
        increment is applied in the last leg.
        """
        increment, mixed = linear.ensemble - forecast, linear.transform(forecast) - forecast
        scale, before = np.abs(centre(forecast)[1]).max(axis=0), self.trail.start
        if (np.abs(increment - mixed) <= 1e-9 * scale).all():
            moved = trail.mapped(linear.transform)
        else:
            weighted = mixed / np.square(np.where(scale > 0, scale, np.inf))
            share = np.clip(np.vdot(weighted, increment) / (np.vdot(weighted, mixed) + TINY), 0, 1)
            moved = trail.mapped(lambda past: past + share * (linear.transform(past) - past))
            moved = moved.nudged(increment - share * mixed)
        manifold = self.dynamics.manifold(before, self.first - 1)
        start = self.scheme.settle(moved.start, manifold).ensemble
        moved.start = self.dynamics.model.restart(start, before)
        return moved

    def run(self, trail: Trail, legs: int | None = None) -> WindowRun:
        """Run the model, from the trail's start through all its legs, or through the first few."""
        dynamics, ensemble, passed = self.dynamics, trail.start, []
        for cycle, added in enumerate(trail.added[:legs], self.first):
            forecast = dynamics.forecast(ensemble, cycle).ensemble
            manifold = dynamics.manifold(forecast, cycle)
            settled = self.scheme.settle(forecast + added, manifold)
            ensemble = dynamics.model.restart(settled.ensemble, forecast)
            passed.append(ensemble)
        return WindowRun(trail, passed[0], settled.ensemble, ensemble, manifold, settled.failures)


def _size(observation: Observation, differences: Array) -> float:
    """Return the RMS of differences in the observations, in deviations of their errors."""
    white = observation.noise.whiten(differences)
    return float(np.sqrt(np.vdot(white, white) / white.size))
