"""Notice a filter that has lost track, from its innovations alone."""

import math

import numpy as np

from vfp_cli.arrays import Array

CLIP = 16.0
"""No squared, normalised innovation counts for more, so that a few outliers raise no alarm."""
ALLOWANCE = 2.5
ALARM = 60.0


def watch(surprise: Array, memory: dict[str, Array]) -> Array:
    """Whether the filter counts as lost at each cycle, from its mean squared innovations.

    A cumulative sum gathers how far they exceed `ALLOWANCE`. A calibrated filter has a mean of 1
    and keeps the sum near 0. The filter is lost from when the sum reaches `ALARM`, which takes
    five cycles at the least, until it is back at 0.
    """
    total, lost = float(memory["surprise"]), bool(memory["lost"])
    flags = []
    for value in surprise.tolist():
        if not math.isnan(value):
            total = min(max(total + value - ALLOWANCE, 0.0), ALARM)
            lost = total == ALARM or (lost and total > 0)
        flags.append(lost)
    memory.update(surprise=np.array(total), lost=np.array(lost))
    return np.array(flags, np.int8)


def unconverged_notice(cycle: int) -> str:
    return (
        f"the analysis did not converge in cycle {cycle}, so a Kalman update was handed on, which "
        "may be far from the posterior. Raise integrator.max_steps, filter.samples or members. The "
        "dataset `unconverged` marks every such cycle."
    )


def lost_track_notice(cycle: int) -> str:
    return (
        f"the filter has lost track by cycle {cycle}: its innovations stay far above what its "
        "spread predicts. Raise filter.inflation or set it to 'adaptive', add members, or check "
        "observations.variance."
    )
