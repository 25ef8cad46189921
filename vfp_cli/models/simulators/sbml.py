"""A reaction network from an SBML file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import scipy

from vfp_cli.models.simulators.base import NONE, Columns, Simulator, Values
from vfp_cli.models.simulators.reactions import Reactions
from vfp_cli.numerics.constraints.quadratic import Polyhedra, nearest_points
from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.settings import Positive


@dataclass(frozen=True, eq=False)
class SBML(Simulator):
    """No species is negative, and each member keeps the conserved sums of its own start.

    That start is the file's, with the member's parameters. `tolerance` is the solver's.
    """

    tolerance: Positive = 1e-6

    @cached_property
    def _reactions(self) -> Reactions:
        return Reactions(Path(self.path), self.tolerance)

    @property
    def state_names(self) -> Sequence[str]:
        return self._reactions.variables

    @cached_property
    def observation_names(self) -> Sequence[str]:
        derived = self._reactions.derived
        return [*self.state_names, *derived] if derived else []

    @property
    def input_names(self) -> Sequence[str]:
        return self._known("inputs", self.inputs or (), self._constants)

    @property
    def _constants(self) -> Sequence[str]:
        return self._reactions.constants

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """A species that starts below 0 stands for something else, such as a voltage."""
        amounts = np.isin(self.state_names, self._reactions.species) & (self._start({}) >= 0)
        return np.where(amounts, 0, -np.inf), np.full(len(amounts), np.inf)

    @property
    def constraints(self) -> Callable[..., Array] | None:
        return self._strayed if len(self._sums) else None

    def _start(self, values: Values) -> Array:
        self._reactions.begin(values)
        return np.array(self._reactions.read(self.state_names))

    def _advance(self, states: Ensemble, values: Values, start: float, stop: float) -> Ensemble:
        def advanced(state: list[float]) -> list[float]:
            reactions.resume(state, start)
            return reactions.course((start, stop), reactions.variables)[0]

        reactions = self._reactions
        reactions.begin(values)
        moved = self._each_member(advanced, states.tolist(), states.shape[1])
        # The solver may overshoot 0 by its tolerance.
        slight = moved > -self.tolerance * np.abs(moved).max(axis=1, keepdims=True)
        return np.where(slight, np.maximum(moved, self.bounds[0]), moved)

    def _sense(self, states: Ensemble, values: Values, time: float) -> Array:
        def sensed(state: list[float]) -> list[float]:
            self._reactions.resume(state, time)
            return state + self._reactions.read(self._reactions.derived)

        self._reactions.begin(values)
        return self._each_member(sensed, states.tolist(), len(self.observation_names))

    @cached_property
    def _sums(self) -> Array:
        """A row for each combination of the species' amounts that no reaction changes."""
        reactions, names = self._reactions, self.state_names
        moving = {*reactions.forced, *reactions.derived, *self.input_names}
        kept = [
            name
            for name in reactions.species
            if name not in moving and reactions.volumes.get(name) not in moving
        ]
        if not kept:
            return np.empty((0, len(names)))
        basis = scipy.linalg.null_space(reactions.stoichiometry(kept).T).T
        sums = np.zeros((len(basis), len(names)))
        if len(basis):  # in echelon form, so that a small pool is not summed with a large one
            pivots = scipy.linalg.qr(basis, pivoting=True)[2][: len(basis)]
            sums[:, list(map(names.index, kept))] = np.linalg.solve(basis[:, pivots], basis)
        return np.where(np.abs(sums) > 1e-10, sums, 0)

    def _totals(self, parameters: Columns, members: int) -> tuple[Array, Array]:
        """Return each member's volume for each variable, and its start."""
        idle = set(self._constants) - self._reactions.formative
        bearing = {name: column for name, column in parameters.items() if name not in idle}
        volumes, reactions = np.ones((members, len(self.state_names))), self._reactions
        places = [n for n, name in enumerate(self.state_names) if name in reactions.volumes]
        for rows, values in self._settings(bearing, members):
            reactions.begin(values)
            volumes[rows, places] = reactions.read(
                [reactions.volumes[self.state_names[n]] for n in places]
            )
        return volumes, self._starts(bearing, members)

    def _strayed(self, ensemble: Ensemble, parameters: Columns = NONE) -> Array:
        """Return how far each conserved sum is from that of the member's start."""
        volumes, starts = self._totals(parameters, len(ensemble))
        return (volumes * (ensemble - starts)) @ self._sums.T

    def _feasible(
        self, states: Ensemble, fallback: Ensemble, weights: Array, parameters: Columns
    ) -> Ensemble:
        if not len(self._sums):
            return states
        volumes, starts = self._totals(parameters, len(states))
        sums = self._sums * volumes[:, None]
        sets = Polyhedra(starts, np.zeros(sums.shape[:2]), sums, len(self._sums), *self.bounds)
        nearest, found = nearest_points(states, weights, sets)
        return np.where(found[:, None], nearest, fallback)
