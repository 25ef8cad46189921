"""Notice an estimate that should not be believed, and say so once."""

import math
from collections.abc import Mapping

import numpy as np

from vfp_cli.numerics.covariance.sample import independent_members
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import log

CLIP = 16.0
"""No squared, normalised innovation counts for more, so that a few outliers raise no alarm."""
ALLOWANCE = 2.5
ALARM = 60.0
MAX_ERROR, MAX_INNOVATION, MIN_CYCLES = 2.5, 2.0, 5
"""Over a run of at least so many cycles: the error over the spread, and the innovation ratio."""
MAX_SAMPLING_ERROR = 0.45
"""The error that chance may give the mean, in the analysis' own deviations."""

NOTICES = {
    "undersampled": (
        "the members are too few for the observations of cycle {}: chance correlations may move "
        "the mean by half its spread. Add members, or give the model `coordinates` and localise."
    ),
    "lost_track": (
        "the filter has lost track by cycle {}: its innovations stay far above what its spread "
        "predicts. Raise filter.inflation or set it to 'adaptive', add members, or check "
        "observations.variance."
    ),
    "unconverged": (
        "the analysis did not converge in cycle {}, so a Kalman update was handed on, which may "
        "be far from the posterior. Raise members, integrator.max_steps, filter.samples or, with a "
        "window, filter.iterations. The dataset `unconverged` marks every such cycle."
    ),
    "degenerate": (
        "the particles' weights are degenerate in cycle {}: a few members carry them all, so the "
        "estimate may be far off. Add members, or use filter=vfpdae. See the dataset "
        "`effective_sample_size`."
    ),
    "failed_members": (
        "a member failed in cycle {}, and was drawn again from the others. The dataset "
        "`failed_members` counts them."
    ),
}
"""For each dataset that marks cycles, what to say of the first."""


def watch(surprise: Array, memory: dict[str, Array]) -> Array:
    """Tell whether the filter counts as lost at each cycle, from its mean squared innovations.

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


def undersampled(ensembles: Array, signal: Array) -> Array:
    """Tell whether chance correlations spoil each cycle's mean.

    A regression on k observations from N members errs by about √((1 + k)/(N − 1)) of the deviation
    that it leaves. `signal` is k, with each observation counted by the share of it that is not
    noise. Members that span the state are spared: they make the exact Kalman filter from their
    prior.
    """
    marked = (signal > 1) & (1 + signal > MAX_SAMPLING_ERROR**2 * (ensembles.shape[1] - 1))
    for cycle in np.flatnonzero(marked).tolist():
        marked[cycle] = independent_members(ensembles[cycle]) is not None
    return marked.astype(np.int8)


class Notifier:
    """Warns of the first marked cycle of each kind."""

    def __init__(self) -> None:
        self.given: set[str] = set()

    def see(self, first: int, columns: Mapping[str, Array]) -> None:
        """Warn of any new kind of mark in `columns`, the scores of the cycles from `first` on."""
        for name, notice in NOTICES.items():
            if name not in self.given and name in columns and columns[name].any():
                self.given.add(name)
                log.warning(notice.format(first + int((columns[name] > 0).argmax())))


def overconfidence(scored: Mapping[str, Array]) -> str:
    """Say in a few words that the error is far above the spread; or say nothing.

    `scored` holds `spread` and `mean_error`, or else `innovation_ratio`, after the spin-up.
    """
    if "mean_error" in scored:
        error, spread = (np.linalg.norm(scored[name]) for name in ("mean_error", "spread"))
        if len(scored["spread"]) >= MIN_CYCLES and error > MAX_ERROR * spread > 0:
            return f"overconfident: the error is {error / spread:.2g} times the spread"
        return ""
    ratios = scored["innovation_ratio"][np.isfinite(scored["innovation_ratio"])]
    if len(ratios) >= MIN_CYCLES and (ratio := np.median(ratios)) > MAX_INNOVATION:
        return f"overconfident: the innovations are {ratio:.2g} times their predicted size"
    return ""
