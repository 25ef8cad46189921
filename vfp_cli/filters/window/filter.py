"""Update the members some cycles back, and let the model carry them to the newest observation."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from vfp_cli.filters.base import Filter, Outcome, Prepared, State, Storage
from vfp_cli.filters.method import Analysis, Info, ResultCode
from vfp_cli.filters.sequential import Forecast, Prior, Sequential
from vfp_cli.filters.transforms import Composed
from vfp_cli.filters.window.rounds import GaussNewton, Scheme
from vfp_cli.filters.window.trail import DIMENSIONS, Trail
from vfp_cli.models.dynamics.dynamics import Dynamics
from vfp_cli.models.dynamics.probes import is_repeatable
from vfp_cli.numerics.constraints.manifold import Manifold
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Ensemble
from vfp_cli.support.errors import SettingError


@dataclass(frozen=True, kw_only=True)
class Windowed(Filter):
    """A window of `length` cycles. `rounds.py` has the method.

    Attributes:
        plain: The same filter without a window. It takes a cycle in which the rounds do not
            converge, and the window then starts afresh.
        suits: Whether a cycle is one for the window.
    """

    plain: Sequential
    scheme: Scheme
    suits: Callable[[Ensemble, Observation, Manifold], bool]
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
        plain = self.plain
        forecast = plain.forecast(state, dynamics, measure_noise=True)
        prior = plain.prepare(state, forecast, dynamics, observation)
        observation = prior.observation
        trail = Trail.recalled(state.memory).extended(forecast.noise, forecast.correction)
        rounds = GaussNewton(self.scheme, dynamics, state.cycle, trail)
        suited = observation and not prior.released
        suited = suited and self.suits(prior.ensemble, observation, prior.manifold)
        if suited and (found := self._through_window(state, forecast, prior, observation, rounds)):
            return found

        following, outcome = plain.analyse(state, forecast, prior, dynamics)
        outcome.columns = {**outcome.columns, "iterations": rounds.count}
        if suited and outcome.analysis.info.converged:
            outcome.analysis.info.result = ResultCode.MAX_STEPS  # the window's iterations failed
        if observation:
            trail = Trail.starting_at(following.ensemble)
        elif len(trail) == self.length:
            trail = trail.shortened(rounds.run(trail, legs=1).second)
        return replace(following, memory={**following.memory, **trail.memory()}), outcome

    def _through_window(
        self,
        state: State,
        forecast: Forecast,
        prior: Prior,
        observation: Observation,
        rounds: GaussNewton,
    ) -> tuple[State, Outcome] | None:
        """Analyse one cycle through the window; None if the iterations do not converge."""
        rng = rounds.dynamics.streams("window", state.cycle)
        rotation, ensemble = self.plain.rotated(forecast, prior, observation, rng)
        trail = rounds.trail.mapped(Composed(prior.inflation, rotation))
        if (best := rounds.iterate(trail, ensemble, observation, prior.manifold)) is None:
            return None
        window_run, linear = best
        carried = Composed(forecast.transform, rotation)
        transform = Composed(carried, linear.transform)
        info = Info(linear.info.method, steps=rounds.steps, failures=window_run.failures)
        trail = window_run.trail
        if len(trail) == self.length:
            trail = trail.shortened(window_run.second)
        outcome = Outcome(
            Analysis(window_run.analysis, transform, info),
            observation,
            prior.predicted,
            window_run.manifold,
            prior.inflation.factor,
            self.plain.columns(observation) | {"iterations": rounds.count},
            prepared=Prepared(ensemble, carried, forecast.crowded),
        )
        return state.following(window_run.following, **prior.memory, **trail.memory()), outcome
