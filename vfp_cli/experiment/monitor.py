"""Notice a filter that has lost track, from its innovations alone."""

import math

import numpy as np

from vfp_cli.arrays import Array

CLIP = 16.0
"""No squared, normalised innovation counts for more, so that a few outliers raise no alarm."""
ALLOWANCE = 2.5
ALARM = 60.0


class Monitor:
    """A cumulative sum of how far each cycle's mean squared innovation exceeds `ALLOWANCE`.

    A calibrated filter has a mean of 1 and keeps the sum near 0. The filter counts as lost from
    when the sum reaches `ALARM`, which takes five cycles at the least, until it is back at 0.
    """

    SIZE = 2

    def __init__(self, memory: Array) -> None:
        self.memory = memory

    def watch(self, surprise: Array) -> Array:
        total, lost = self.memory.tolist()
        flags = []
        for value in surprise.tolist():
            if not math.isnan(value):
                total = min(max(total + value - ALLOWANCE, 0.0), ALARM)
                lost = total == ALARM or (lost and total > 0)
            flags.append(lost)
        self.memory[:] = total, lost
        return np.array(flags, np.int8)
