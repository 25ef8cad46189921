"""Update the members some cycles back, and let the model carry them to the newest observation.

With the ETKF this is the iterative ensemble Kalman smoother of Bocquet and Sakov (2014), in its
transform variant. It is written as a correction of the forecast, so that any update can serve:

1. Analyse the forecast F. That gives members A, and the linear mixing G of members behind them.
2. Apply G at the window's start, project, and run the model to now. That gives X.
3. For a linear model X is A. Otherwise add G⁻¹(X − A) to F, and go back to 1.

F is then the forecast of the model linearised about X, and each round is a Gauss-Newton step. Only
the newest observation is used, so each counts once.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vfp_cli.constraints.manifold import Manifold, Projection
from vfp_cli.dynamics.dynamics import Dynamics
from vfp_cli.dynamics.probes import is_repeatable
from vfp_cli.filters.base import Analysis, Filter, Outcome, State, Storage, Update, unchanged
from vfp_cli.filters.rotation import Rotation
from vfp_cli.filters.sequential import Sequential, finite_predictions
from vfp_cli.filters.window.trail import DIMENSIONS, Trail
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import TINY, Array, Ensemble, all_finite, centre
from vfp_cli.support.errors import RunError, SettingError

TOLERANCE = 0.1
"""Of X − A in the readings, as a share of the analysis' spread in them."""
WORST = 1.0
"""Of the same, in deviations of the readings' errors. Past it, the window has not converged."""
DAMPING = 0.8
PATIENCE = 6
"""Rounds in a row that may fail to improve on the best."""


@dataclass(slots=True)
class Passage:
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


@dataclass(frozen=True, kw_only=True)
class Windowed(Filter):
    """A window of `length` cycles, which is run through at most `iterations` times a cycle.

    Attributes:
        plain: The same filter without a window. It takes a cycle in which the rounds do not
            converge, and the window then starts afresh.
        update: The plain filter's, without its rotation and its projection.
        settle: Applies the constraints, at the window's start and after every leg.
        suits: Whether a cycle is one for the window, given its observation and forecast.
        linearises: Whether `update` finds the slopes of h by itself, as a flow does. If not, it is
            handed h as linearised about X.
    """

    plain: Sequential
    update: Update
    rotation: Rotation | None
    settle: Callable[[Ensemble, Manifold], Projection]
    suits: Callable[[Observation, Ensemble], bool]
    linearises: bool
    length: int
    iterations: int

    @property
    def storage(self) -> Storage:
        return self.plain.storage + Storage(DIMENSIONS, {"leg": self.length}, ("iterations",))

    @property
    def radius(self) -> float | None:
        return self.plain.radius

    def check(self, dynamics: Dynamics, cycle: int) -> None:
        self.plain.check(dynamics, cycle)
        if not is_repeatable(dynamics, cycle):
            raise SettingError(
                "filter.window",
                self.length,
                "a window runs the model again, but this model does not repeat itself when it is "
                "given the same members and the same `rng`. Draw all its noise from `rng`, and "
                "keep no state in it; or use filter.window=0.",
            )

    def begin(self, ensemble: Ensemble, dynamics: Dynamics) -> State:
        state = self.plain.begin(ensemble, dynamics)
        trail = Trail.starting_at(state.ensemble)
        return State(0, state.ensemble, {**state.memory, **trail.memory()})

    def step(
        self, state: State, dynamics: Dynamics, observation: Observation
    ) -> tuple[State, Outcome]:
        forecast, noise = dynamics.forecast_with_noise(state.ensemble, state.cycle)
        trail, observation = (
            Trail.recalled(state.memory).extended(noise),
            observation.given(forecast),
        )
        rounds = _Rounds(self, dynamics, state.cycle, trail)
        suited = observation and self.suits(observation, forecast)
        if suited and (found := self._through_window(state, forecast, observation, rounds)):
            return found

        following, outcome = self.plain.assimilate(state, forecast, dynamics, observation)
        outcome.columns = {"iterations": rounds.count}
        if observation:
            trail = Trail.starting_at(following.ensemble)
        elif len(trail) == self.length:
            trail = trail.shortened(rounds.run(trail, legs=1).second)
        return replace(following, memory={**following.memory, **trail.memory()}), outcome

    def _through_window(
        self, state: State, forecast: Ensemble, observation: Observation, rounds: "_Rounds"
    ) -> tuple[State, Outcome] | None:
        """None if the rounds do not converge."""
        dynamics, cycle = rounds.dynamics, state.cycle
        manifold = dynamics.manifold(forecast, cycle)
        inflate = self.plain.inflation.choose(state, forecast, dynamics, observation)
        rotate, prior = unchanged, inflate(forecast)
        seen = self.plain.projector(prior, manifold) if manifold.constraints.one_sided else None
        predicted = finite_predictions(observation, seen.ensemble if seen else prior)
        if self.rotation is not None:
            rng = dynamics.streams("window", cycle)
            rotate, prior = self.rotation.choose(prior, observation, manifold, rng)  # type: ignore[assignment]

        trail = rounds.trail.mapped(lambda members: rotate(inflate(members)))
        if (best := rounds.iterate(trail, prior, observation, manifold)) is None:
            return None
        passage, linear = best
        analysis = Analysis(
            passage.analysis,
            carry=lambda past: linear.carry(rotate(past)),
            failures=passage.failures,
            steps=rounds.steps,
        )
        trail = passage.trail
        if len(trail) == self.length:
            trail = trail.shortened(passage.second)
        columns = {"iterations": rounds.count}
        return (
            state.following(passage.following, **inflate.memory, **trail.memory()),
            Outcome(analysis, observation, predicted, passage.manifold, inflate.factor, columns),
        )


class _Rounds:
    """The rounds of one cycle. `trail` is as the cycle found it, and so is feasible."""

    def __init__(self, window: Windowed, dynamics: Dynamics, cycle: int, trail: Trail) -> None:
        self.window, self.dynamics, self.cycle, self.trail = window, dynamics, cycle, trail
        self.first = cycle + 1 - len(trail)
        self.count = self.steps = 0

    def iterate(
        self, trail: Trail, forecast: Ensemble, observation: Observation, manifold: Manifold
    ) -> tuple[Passage, Analysis] | None:
        """The passage that lies nearest its linear analysis, and that analysis."""
        window, assumed = self.window, observation
        best, least, setbacks, length = None, np.inf, 0, 1.0
        while self.count < window.iterations and setbacks < PATIENCE:
            self.count += 1
            try:
                rng = self.dynamics.streams("filter", self.cycle)
                linear = window.update.analyse(forecast, assumed, manifold, rng)
                self.steps += linear.steps
                if not (linear.converged and all_finite(linear.ensemble)):
                    break
                passage = self.run(self._moved(trail, forecast, linear))
                reached = self.dynamics.gathered(passage.analysis, like=linear.ensemble)
                residuals = observation.residuals(reached)
            except (RunError, np.linalg.LinAlgError):
                break  # the round has gone where the model cannot
            if window.linearises or observation.observer is None:
                expected = observation.residuals(linear.ensemble)
            else:
                expected = linear.carry(assumed.residuals(forecast))
                predictions = linear.undo(
                    observation.predict(reached) - linear.carry(assumed.predict(forecast))
                )
                assumed = replace(observation, predictions=assumed.predict(forecast) + predictions)
            defect = _size(residuals - expected)
            setbacks = 0 if defect < least else setbacks + 1
            if defect < least:
                best, least = (passage, linear), defect
            if not defect > TOLERANCE * _size(centre(expected)[1]):
                break
            # Gauss-Newton may swing to and fro, so its steps are shortened after a setback.
            length *= DAMPING if setbacks else 1
            forecast = forecast + length * linear.undo(reached - linear.ensemble)
        return best if least <= WORST else None

    def _moved(self, trail: Trail, forecast: Ensemble, linear: Analysis) -> Trail:
        """The trail after the update, with a feasible start.

        A flow with a shrunk covariance does not move the members as any mixing of them does. Only
        the share of the mixing that points the flow's way is traced back. The rest of the flow's
        increment is applied in the last leg.
        """
        increment, mixed = linear.ensemble - forecast, linear.carry(forecast) - forecast
        scale, before = np.abs(centre(forecast)[1]).max(axis=0), self.trail.start
        if (np.abs(increment - mixed) <= 1e-9 * scale).all():
            moved = trail.mapped(linear.carry)
        else:
            weighted = mixed / np.square(np.where(scale > 0, scale, np.inf))
            share = np.clip(np.vdot(weighted, increment) / (np.vdot(weighted, mixed) + TINY), 0, 1)
            moved = trail.mapped(lambda past: past + share * (linear.carry(past) - past))
            moved = moved.nudged(increment - share * mixed)
        manifold = self.dynamics.manifold(before, self.first - 1)
        start = self.window.settle(moved.start, manifold).ensemble
        moved.start = self.dynamics.model.restart(start, before)
        return moved

    def run(self, trail: Trail, legs: int | None = None) -> Passage:
        dynamics, ensemble, passed = self.dynamics, trail.start, []
        for cycle, added in enumerate(trail.added[:legs], self.first):
            forecast = dynamics.forecast(ensemble, cycle)
            manifold = dynamics.manifold(forecast, cycle)
            settled = self.window.settle(forecast + added, manifold)
            ensemble = dynamics.model.restart(settled.ensemble, forecast)
            passed.append(ensemble)
        return Passage(trail, passed[0], settled.ensemble, ensemble, manifold, settled.failures)


def _size(residuals: Array) -> float:
    """The root mean square."""
    return float(np.sqrt(np.vdot(residuals, residuals) / residuals.size))
