"""Update the members some cycles back, and let the model carry them to the newest observation."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from vfp_cli.dynamics.dynamics import Dynamics
from vfp_cli.dynamics.probes import is_repeatable
from vfp_cli.filters.base import Analysis, Filter, Outcome, State, Storage, unchanged
from vfp_cli.filters.rotation import Rotation
from vfp_cli.filters.sequential import Sequential, finite_predictions
from vfp_cli.filters.window.rounds import Method, Rounds
from vfp_cli.filters.window.trail import DIMENSIONS, Trail
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Ensemble, Function
from vfp_cli.support.errors import SettingError


@dataclass(frozen=True, kw_only=True)
class Windowed(Filter):
    """A window of `length` cycles. `rounds.py` has the method.

    Attributes:
        plain: The same filter without a window. It takes a cycle in which the rounds do not
            converge, and the window then starts afresh.
        suits: Whether a cycle is one for the window, given its observation and forecast.
    """

    plain: Sequential
    method: Method
    rotation: Rotation | None
    suits: Callable[[Observation, Ensemble], bool]
    length: int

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
        rounds = Rounds(self.method, dynamics, state.cycle, trail)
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
        self, state: State, forecast: Ensemble, observation: Observation, rounds: Rounds
    ) -> tuple[State, Outcome] | None:
        """None if the rounds do not converge."""
        dynamics, cycle = rounds.dynamics, state.cycle
        manifold = dynamics.manifold(forecast, cycle)
        inflate = self.plain.inflation.choose(state, forecast, dynamics, observation)
        prior = inflate(forecast)
        seen = self.plain.projector(prior, manifold) if manifold.constraints.one_sided else None
        predicted = finite_predictions(observation, seen.ensemble if seen else prior)
        rotate: Function = unchanged
        if self.rotation is not None:
            rng = dynamics.streams("window", cycle)
            rotate, prior = self.rotation.choose(prior, observation, manifold, rng)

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
