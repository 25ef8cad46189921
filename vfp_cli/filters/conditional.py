"""The state, given the posterior of the parameters: a member for each draw, from its own filter."""

from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from vfp_cli.filters.base import Filter, Outcome, State
from vfp_cli.filters.blocks import LikelihoodEstimator, replayed_step, step_blocks
from vfp_cli.filters.method import Analysis, Info, MethodName
from vfp_cli.filters.presets.base import Context, Preset
from vfp_cli.filters.transforms import IDENTITY
from vfp_cli.models.dynamics.dynamics import Dynamics
from vfp_cli.models.parameters import Parameters
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.errors import RunError
from vfp_cli.support.names import netcdf_names
from vfp_cli.support.settings import Count
from vfp_cli.support.streams import BEFORE_START

CHAINS = ("chain", "draw")
"""The dimensions of each parameter in a `posterior.nc`."""
STATES = "simulations"
"""Its group of the states that are replayed."""
MAX_BLOCK_VALUES = 2 * 10**7
"""The numbers in all the blocks together. Past it, each draw gets fewer particles."""


@dataclass(frozen=True)
class Conditional(Preset):
    """The filter of the run that `vfp infer` writes.

    Args:
        draws: The parameters' values, with a row for each draw; or the path of a `posterior.nc`.
        particles: The rows of each draw's own filter, which may be a `kalman` one.
        states: The variables that were simulated for each draw and cycle, to be replayed with no
            further run. A `posterior.nc` holds its own.
    """

    draws: Any = None
    particles: Count = 1
    kalman: bool = False
    states: Any = None

    scored = False

    def _filter(self, context: Context) -> Filter:
        affordable = max(MAX_BLOCK_VALUES // (context.members * context.model.state_size), 2)
        return GivenDraws(
            self.draws,
            LikelihoodEstimator(min(self.particles, affordable), self.kalman),
            self.states,
        )


class GivenDraws(Filter):
    """A filter for each draw of the parameters.

    The members are one random row of each draw's block.

    The blocks are too large to store. So from any state but its latest, such as a stored one, it
    goes on with one row for each draw, which is all that a forecast needs.
    """

    regresses = False

    def __init__(
        self, draws: Array | str, estimator: LikelihoodEstimator, states: Array | None
    ) -> None:
        self._draws, self._estimator, self._states = draws, estimator, states
        self._replayed: Array | None = None
        self._latest: tuple[State, Ensemble] | None = None

    def begin(self, ensemble: Ensemble, dynamics: Dynamics) -> State:
        model, draws, size = dynamics.model, self._draws, self._estimator.particles
        if isinstance(draws, str):
            draws, self._states = _read_draws(draws, model.parameters)
        chosen = np.linspace(0, len(draws) - 1, len(ensemble)).astype(int)
        draws, self._replayed = (
            draws[chosen],
            None if self._states is None else self._states[chosen],
        )
        rng = dynamics.streams("ensemble", BEFORE_START)
        blocks = model.initial_states(draws.repeat(size, axis=0), rng)
        self._latest = State(0, blocks[::size]), blocks
        return self._latest[0]

    def step(
        self, state: State, dynamics: Dynamics, observation: Observation
    ) -> tuple[State, Outcome]:
        blocks, estimator, members = state.ensemble, LikelihoodEstimator(1), len(state.ensemble)
        if self._latest is not None and self._latest[0] is state:
            blocks, estimator = self._latest[1], self._estimator
        size = estimator.particles
        if replays := self._replayed is not None and state.cycle < self._replayed.shape[1]:
            variables = self._replayed[:, state.cycle]
            step = replayed_step(
                np.hstack([variables, blocks[:, variables.shape[1] :]]), observation
            )
        else:
            step = step_blocks(blocks, estimator, dynamics, observation, state.cycle)
        if not (alive := np.isfinite(step.densities)).any():
            raise RunError("the model fails, or the observations are impossible, under every draw.")
        rng = dynamics.streams("replacement", state.cycle)
        chosen = np.where(alive, np.arange(members), rng.choice(np.flatnonzero(alive), members))
        rows = size * chosen + rng.integers(size, size=members)
        forecast, ensemble = map(dynamics.gathered, (step.forecast[rows], step.analysis[rows]))
        following = state.following(ensemble)
        blocks = step.analysis.reshape(members, size, -1)[chosen].reshape(step.analysis.shape)
        self._latest = (following, blocks) if estimator is self._estimator else None
        dynamics.tally.runs += size * (dynamics.moves(state.cycle) and not replays)
        dynamics.tally.failed += int(np.isnan(step.densities).sum())

        method = MethodName.KALMAN if estimator.kalman else MethodName.PARTICLE
        info = Info(method if observation else MethodName.NONE)
        info.log_evidence = float(np.logaddexp.reduce(step.densities[alive]) - np.log(members))
        manifold, predicted = (
            dynamics.manifold(forecast, state.cycle),
            observation.predict_all(forecast),
        )
        analysis = Analysis(ensemble, IDENTITY, info)
        return following, Outcome(analysis, observation.resolvable(forecast), predicted, manifold)


def _read_draws(path: str, parameters: Parameters) -> tuple[Array, Array | None]:
    """Read the draws of a `posterior.nc`, with the first subject's effects, and any states."""
    with h5py.File(path, "r") as file:
        columns = []
        for name, stored in zip(parameters.priors, stored_names(parameters), strict=True):
            values = np.concatenate(file["posterior"][stored][()])
            columns.append(values[:, 0] if name in parameters.of_subjects else values)
        states = np.concatenate(file[STATES]["state"][()]) if STATES in file else None
    return np.column_stack(columns), states


def stored_names(parameters: Parameters) -> list[str]:
    """Return the name of each prior's variable in a `posterior.nc`."""
    dimensions = (*CHAINS, "subject") if parameters.of_subjects else CHAINS
    return netcdf_names(list(parameters.priors), dimensions)
