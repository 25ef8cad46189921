"""Observations as they were taken: at one time, and as a whole record."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from vfp_cli.support.arrays import Array


@dataclass(slots=True)
class Readings:
    """What was read at one time. Each array has an entry for each of the network's sensors.

    Attributes:
        values: NaN where nothing was read.
        deviations: The observations' own errors; NaN where the network's applies.
        sides: −1 where the observation is known only to lie below its value, +1 above, and else 0.
    """

    time: float
    values: Array
    deviations: Array | None = None
    sides: Array | None = None


@dataclass(frozen=True)
class ReadingsTable:
    """A row of `Readings` for each of `times`."""

    times: Array
    values: Array
    deviations: Array | None = None
    sides: Array | None = None

    def row(self, index: int) -> Readings:
        extras = _rows(self.deviations, index), _rows(self.sides, index)
        return Readings(float(self.times[index]), self.values[index], *extras)

    def rows(self, chosen: Array | slice) -> "ReadingsTable":
        extras = _rows(self.deviations, chosen), _rows(self.sides, chosen)
        return ReadingsTable(self.times[chosen], self.values[chosen], *extras)

    def columns(self, chosen: Array) -> "ReadingsTable":
        extras = (
            None if table is None else table[:, chosen] for table in (self.deviations, self.sides)
        )
        return ReadingsTable(self.times, self.values[:, chosen], *extras)

    def has_deviations(self) -> Array:
        """Tell for each sensor whether all its observations come with their errors."""
        if self.deviations is None:
            return np.zeros(self.values.shape[1], bool)
        return np.asarray((np.isnan(self.values) == np.isnan(self.deviations)).all(axis=0))


@dataclass(frozen=True)
class Series:
    """One input's rows, in order of time. `place` says where a row stands, for a message."""

    times: Any
    values: Any
    place: Callable[[int], str] = "row {}".format


def _rows(table: Array | None, chosen: Array | slice | int) -> Array | None:
    return None if table is None else table[chosen]
