"""Quantities that wrap round. `turns` holds each one's full turn, and 0 if it does not wrap."""

from dataclasses import dataclass

import numpy as np

from vfp_cli.support.arrays import Array


def whole_turns(differences: Array, turns: Array) -> Array:
    """Return the multiple of a turn that is nearest to each difference; 0 where nothing wraps."""
    return turns * np.rint(np.nan_to_num(differences) / np.where(turns > 0, turns, np.inf))


def wrapped(differences: Array, turns: Array | None) -> Array:
    """Return each difference, the short way round."""
    return differences if turns is None else differences - whole_turns(differences, turns)


def direction(cosines: Array, sines: Array, turns: Array) -> Array:
    """Return the angle of a sum of unit vectors, in the units of `turns`."""
    return np.arctan2(sines, cosines) * turns / (2 * np.pi)


def radians(values: Array, turns: Array) -> Array:
    return values * (2 * np.pi / np.where(turns > 0, turns, np.inf))


@dataclass(frozen=True)
class Angles:
    """The angles of a state. A mean is reported within half a turn of its `middle`."""

    turns: Array
    middle: Array

    def in_range(self, states: Array) -> Array:
        return states - whole_turns(states - self.middle, self.turns)

    def gathered(self, ensemble: Array) -> Array:
        """Put the members on one unbroken arc, so that their plain mean and spread are right."""
        phases = radians(ensemble, self.turns)
        centre = direction(np.cos(phases).sum(axis=0), np.sin(phases).sum(axis=0), self.turns)
        together = ensemble - whole_turns(ensemble - centre, self.turns)
        return together - whole_turns(together.mean(axis=0) - self.middle, self.turns)
