"""The means and deviations of a run, and how far two runs are apart."""

from dataclasses import dataclass

import numpy as np

from vfp_cli.support.angles import wrapped
from vfp_cli.support.arrays import Array, Ensemble, centre, column_sums, thinned

SPREAD_WEIGHT = 1.3
"""A spread that is off by the factor f counts as an error of the mean of 1.3·log f."""
WHOLE_NUMBER = 0.05
"""The least deviation of a whole number, on which all of a run's members may happen to agree."""
ROUND_OFF = 1e-11
"""The least deviation of any variable, as a share of its size."""
FARTHEST = 1e12


@dataclass(frozen=True)
class Moments:
    """A row for each cycle, and a column for each variable.

    Attributes:
        floors: The deviations that stand in for smaller ones.
    """

    means: Array
    deviations: Array
    floors: Array

    @classmethod
    def joined(cls, rows: list["Moments"]) -> "Moments":
        columns = zip(*((row.means, row.deviations, row.floors) for row in rows), strict=True)
        return cls(*map(np.array, columns))

    @classmethod
    def of(cls, ensemble: Ensemble) -> "Moments":
        """Return the moments of one cycle's ensemble."""
        mean, anomalies = centre(ensemble)
        variance = column_sums(np.square(anomalies, out=anomalies)) / (len(ensemble) - 1)
        few = thinned(ensemble, 20)
        whole = (few == np.rint(few)).all(axis=0)
        return cls(mean, np.sqrt(variance), np.where(whole, WHOLE_NUMBER, ROUND_OFF * abs(mean)))

    def pooled(self, other: "Moments", turns: Array | None) -> "Moments":
        """Pool the moments of both runs' members, leaving out the gap between their means."""
        means = self.means + wrapped(other.means - self.means, turns) / 2
        deviations = np.hypot(self.deviations, other.deviations) / np.sqrt(2)
        return Moments(means, deviations, np.minimum(self.floors, other.floors))


@dataclass(frozen=True)
class Gap:
    """How far a run is from a reference, with a row for each cycle and a column for each variable.

    Attributes:
        shifts: Of the mean, in the reference's deviations.
        log_ratios: The logarithm of the run's deviation over the reference's.
    """

    shifts: Array
    log_ratios: Array

    @classmethod
    def between(cls, run: Moments, reference: Moments, turns: Array | None) -> "Gap":
        # A variable that rests at a bound in some cycles must not be taken for a whole number.
        whole = (reference.floors == WHOLE_NUMBER).all(axis=0)
        largest = np.maximum(reference.deviations, np.abs(reference.means)).max(axis=0)
        floors = (
            np.where(whole, WHOLE_NUMBER * np.minimum(largest, 1), ROUND_OFF * largest) + 1e-150
        )
        theirs, ours = (np.maximum(moments.deviations, floors) for moments in (reference, run))
        shifts = wrapped(run.means - reference.means, turns) / theirs
        limit = np.log(FARTHEST)
        return cls(shifts.clip(-FARTHEST, FARTHEST), np.log(ours / theirs).clip(-limit, limit))

    @property
    def errors(self) -> Array:
        """Each variable's shift, as a root mean square over the cycles."""
        return np.sqrt(np.square(self.shifts).mean(axis=0))

    @property
    def spreads(self) -> Array:
        """Each variable's ratio of the deviations, as a geometric mean over the cycles."""
        return np.exp(self.log_ratios.mean(axis=0))

    @property
    def distances(self) -> Array:
        """Each variable's error or its spread's, whichever counts for more."""
        return np.maximum(self.errors, SPREAD_WEIGHT * np.abs(np.log(self.spreads)))

    @property
    def distance(self) -> float:
        return float(self.distances.max())

    def worst_stretch(self, variable: int) -> tuple[int, int]:
        """Return the first and last row of the stretch in which the variable is furthest off."""
        squares = np.square(self.shifts[:, variable])
        squares += np.square(SPREAD_WEIGHT * self.log_ratios[:, variable])
        excess = np.append(0, np.cumsum(squares - 0.9 * squares.mean()))
        end = max(int((excess - np.minimum.accumulate(excess)).argmax()), 1)
        return int(excess[:end].argmin()), end - 1
