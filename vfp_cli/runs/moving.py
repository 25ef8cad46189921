"""Observations of a model's fields, each with its own place."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vfp_cli.models.dynamics.dynamics import Dynamics
from vfp_cli.numerics.constraints.sparsity import Pattern, SparseJacobians
from vfp_cli.numerics.constraints.system import Smooth
from vfp_cli.numerics.grids.records import Records
from vfp_cli.numerics.grids.state import FieldState
from vfp_cli.observations.likelihood import Likelihood
from vfp_cli.observations.network import Network
from vfp_cli.observations.noise import Noise
from vfp_cli.observations.observation import Observation
from vfp_cli.observations.readings import ReadingsTable
from vfp_cli.runs.sources import Measured
from vfp_cli.support.arrays import Array, Ensemble


@dataclass(frozen=True, kw_only=True)
class MovingSensors(Measured):
    """A cycle's observations fill the first columns of its row, and have a network of their own.

    Attributes:
        slots: For each cycle and column, which of the `records` it is; −1 if it is empty.
        operator: The sparse matrix from the state to the `records`.
    """

    state: FieldState = field(repr=False)
    records: Records
    slots: Array
    operator: Any

    moves = True

    @classmethod
    def of(
        cls,
        state: FieldState,
        records: Records,
        operator: Any,
        times: Array,
        likelihood: Likelihood,
        reject: float | None,
    ) -> "MovingSensors":
        """Make a source with a cycle at each of the rising `times`, which cover the `records`."""
        order = np.argsort(records.times, kind="stable")
        cycles = np.searchsorted(times, records.times[order])
        columns = np.arange(len(order)) - np.searchsorted(cycles, cycles)
        slots = np.full((len(times), columns.max() + 1), -1)
        slots[cycles, columns] = order
        values, deviations = (
            np.where(slots >= 0, column[slots], np.nan)
            for column in (records.values, records.deviations)
        )
        each = np.arange(slots.shape[1])
        names = [f"reading {column}" for column in each]
        network = Network(each, Noise(np.ones(len(each))), likelihood, names, reject=reject)
        readings = ReadingsTable(times, values, deviations)
        return cls(network, readings, state=state, records=records, slots=slots, operator=operator)

    def observation(self, dynamics: Dynamics, cycle: int) -> Observation:
        rows = self.slots[cycle].clip(0)
        records, matrix = self.records[rows], self.operator[rows]
        points = self.state.space.points(records.places)
        network = replace(self.network, coordinates=points, records=records)

        def slopes(states: Ensemble) -> SparseJacobians:
            pattern = Pattern.of([matrix])
            entries: Any = pattern.entries_of(matrix)
            return SparseJacobians(pattern, np.broadcast_to(entries, (len(states), len(entries))))

        observer = Smooth(lambda states: np.array([matrix @ state for state in states]), slopes)
        return Observation.of(network, self.readings.row(cycle), observer)

    def used(self, cycles: int) -> list[Any]:
        slots = self.slots[:cycles]
        records, matrix = self.records[slots[slots >= 0]], self.operator[slots[slots >= 0]]
        held = [] if self.held_out is None else self.held_out.used(cycles)
        return [
            records.times,
            records.values,
            records.deviations,
            matrix.data,
            matrix.indices.astype(int),
            *held,
        ]

    def constants(self) -> dict[str, tuple[tuple[str, ...], Array]]:
        """Return what a result stores of each observation's place."""
        records, empty = self.records[self.slots], self.slots < 0
        kinds = sum(n * (records.names == name) for n, name in enumerate(self.state.fields, 1))
        by_reading = ("cycle", "observation")
        return {
            "observation_field": (by_reading, np.where(empty, 0, kinds) - 1),
            "observation_level": (by_reading, np.where(empty, np.nan, records.levels)),
            "observation_place": (
                (*by_reading, "coordinate"),
                np.where(empty[..., None], np.nan, records.places),
            ),
        }
