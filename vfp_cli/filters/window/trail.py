"""What a window remembers: enough to run the model through it again."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from vfp_cli.support.arrays import Array, Ensemble, Function

DIMENSIONS = {
    "trail_legs": (),
    "trail_start": ("member", "state"),
    "trail_noise": ("leg", "member", "state"),
    "trail_added": ("leg", "member", "state"),
}


@dataclass(slots=True)
class Trail:
    """The members at the window's start, and what befell them in each leg since, oldest first.

    The model's noise is an unknown like the start, and is updated by the same weights. That is
    exact for a linear model.

    Attributes:
        noise: Each leg's noise, as the observations have updated it; (legs, members, state).
        added: The part of it that the model's own draws do not give, and that a new run adds.
    """

    start: Ensemble
    noise: Array
    added: Array

    @classmethod
    def starting_at(cls, ensemble: Ensemble) -> "Trail":
        none = np.empty((0, *ensemble.shape))
        return cls(ensemble, none, none)

    @classmethod
    def recalled(cls, memory: Mapping[str, Array]) -> "Trail":
        legs = slice(int(memory["trail_legs"]))
        return cls(memory["trail_start"], memory["trail_noise"][legs], memory["trail_added"][legs])

    def memory(self) -> dict[str, Array]:
        arrays = np.array(float(len(self))), self.start, self.noise, self.added
        return dict(zip(DIMENSIONS, arrays, strict=True))

    def __len__(self) -> int:
        return len(self.noise)

    def extended(self, noise: Array | float, added: Array | float) -> "Trail":
        """Add one more leg."""
        leg = np.zeros((1, *self.start.shape))
        stacks = (
            np.concatenate([self.noise, leg + noise]),
            np.concatenate([self.added, leg + added]),
        )
        return Trail(self.start, *stacks)

    def shortened(self, second: Ensemble) -> "Trail":
        """Drop the first leg, which ends at `second`."""
        return Trail(second, self.noise[1:], self.added[1:])

    def mapped(self, linear: Function) -> "Trail":
        """Apply a `linear` mixing of the members, such as an inflation or an update."""
        if not np.count_nonzero(self.noise):
            return Trail(linear(self.start), self.noise, self.added)
        stack = linear(np.concatenate([self.start[None], self.noise]))
        return Trail(stack[0], stack[1:], self.added + (stack[1:] - self.noise))

    def nudged(self, increment: Array) -> "Trail":
        """Add `increment` to the noise of the last leg."""
        noise, added = self.noise.copy(), self.added.copy()
        noise[-1] += increment
        added[-1] += increment
        return Trail(self.start, noise, added)
