"""Tabulate a SciPy distribution's quantiles at evenly spaced normal scores.

SciPy's own quantile functions cannot simply be asked. Far in a tail some return nonsense, and those
that search for each quantile take minutes, or all the memory.
"""

import warnings
from typing import Any

import numpy as np
import scipy

from vfp_cli.support.arrays import TINY, Array

REACH, NODES = 12.0, 2**13 + 1
"""The table covers the normal scores up to this size."""
SCORES = np.linspace(-REACH, REACH, NODES)
TRUSTED_REACH = 6.0
"""SciPy's quantiles are used if its distribution function confirms them out to this score."""
CHECKED_EVERY = 32
SLOW_QUANTILES = ("ksone", "kstwo")
"""These have a quantile function of their own, which nevertheless searches."""
MAX_STEP, MAX_ROUNDS = 0.08, 60
"""An inverted distribution function is refined until its scores are this close."""
DENSE, GROWTH = 20_000, 1.002
"""Whole numbers are summed one by one this far from their mean, and then in growing blocks."""


def quantile_table(distribution: Any) -> Array:
    """Return the quantile at each of the `SCORES`. Past those that can be known, the last stands.

    Raises:
        ValueError: If it is no proper distribution.
    """
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table: Array | None
        lowest, highest = map(float, distribution.support())
        if not lowest < highest:
            raise ValueError("no support")
        if hasattr(distribution, "pmf"):
            table = _summed(distribution, lowest, highest)
        elif (table := _confirmed_quantiles(distribution)) is None:
            table = _inverted(distribution, lowest, highest)
    if not (np.isfinite(table).all() and table[NODES // 4] < table[-NODES // 4]):
        raise ValueError("no spread")
    return np.maximum.accumulate(table).clip(lowest, highest)


def _scores_of(distribution: Any, values: Array) -> Array:
    below = np.clip(distribution.cdf(values), 0, 1)
    scores = scipy.special.ndtri(below)
    scores[below > 0.5] = -scipy.special.ndtri(np.clip(distribution.sf(values[below > 0.5]), 0, 1))
    return scores


def _confirmed_quantiles(distribution: Any) -> Array | None:
    """Return SciPy's quantiles, as far from the median as they are right; None if that is near."""
    searches = type(distribution.dist)._ppf is scipy.stats.rv_continuous._ppf
    if searches or distribution.dist.name in SLOW_QUANTILES:
        return None
    middle, tails = NODES // 2, scipy.special.ndtr(-np.abs(SCORES))
    try:
        table = np.append(distribution.ppf(tails[:middle]), distribution.isf(tails[middle:]))
    except (ArithmeticError, ValueError, RuntimeError):
        return None
    checked = slice(None, None, CHECKED_EVERY)
    slack = 1e-9 * np.abs(table[checked]) + 1e-300  # a quantile may be as near its end as can be
    low, high = (_scores_of(distribution, table[checked] + side * slack) for side in (-1, 1))
    is_right = np.isfinite(table)
    is_right[checked] &= (low - 0.01 <= SCORES[checked]) & (SCORES[checked] <= high + 0.01)
    falls = ~(np.diff(table) >= -1e-9 * np.abs(table[1:]))
    is_right[:middle] &= ~falls[:middle]
    is_right[middle + 1 :] &= ~falls[middle:]
    wrong = np.flatnonzero(~is_right)
    first = wrong[wrong <= middle].max(initial=-1 - CHECKED_EVERY) + 1 + CHECKED_EVERY
    last = wrong[wrong >= middle].min(initial=NODES + CHECKED_EVERY) - 1 - CHECKED_EVERY
    if max(SCORES[first], -SCORES[last]) > -TRUSTED_REACH:
        return None
    return table[np.arange(NODES).clip(first, last)]


def _inverted(distribution: Any, lowest: float, highest: float) -> Array:
    """Invert the distribution function on a grid that is refined where it rises."""
    arguments = arguments_of(distribution)
    centre, scale = float(arguments.get("loc", 0)), float(arguments.get("scale", 1))

    def values_at(positions: Array) -> Array:
        """Spread the real line over the support, with room for a tail at either end."""
        if np.isfinite(lowest) and np.isfinite(highest):
            return lowest + (highest - lowest) * scipy.special.expit(positions)
        if np.isfinite(lowest):
            return lowest + scale * np.exp(positions)
        if np.isfinite(highest):
            return highest - scale * np.exp(-positions)
        return centre + scale * np.sinh(positions)

    positions = np.zeros(1)
    scores = _scores_of(distribution, values_at(positions))
    for _ in range(MAX_ROUNDS):
        sane = _rising_part(scores)
        positions, scores = positions[sane], scores[sane]
        rises = np.diff(scores.clip(-TRUSTED_REACH - 2, TRUSTED_REACH + 2))
        new = ((positions[1:] + positions[:-1]) / 2)[rises > MAX_STEP]
        for end, side in ((0, -1), (-1, 1)):
            if side * scores[end] < TRUSTED_REACH + 1 and abs(positions[end]) < 600:
                new = np.append(new, positions[end] + side * (0.5 + abs(positions[end]) / 4))
        if not new.size or len(positions) > NODES:
            break
        positions = np.append(positions, new)
        order = np.argsort(positions)
        positions, scores = (
            positions[order],
            np.append(scores, _scores_of(distribution, values_at(new)))[order],
        )
    usable = _rising_part(scores) & np.isfinite(scores)
    known, first = np.unique(scores[usable], return_index=True)
    curve = scipy.interpolate.PchipInterpolator(known, positions[usable][first])
    return values_at(curve(SCORES.clip(known[0], known[-1])))


def _rising_part(scores: Array) -> Array:
    """Mark the scores that go on rising away from the median. A numerical integral may not."""
    middle = int(np.nanargmin(np.abs(scores)))
    above, below = scores[middle:], -scores[middle::-1]
    rising = [side >= np.fmax.accumulate(side) for side in (below, above)]
    return np.append(rising[0][:0:-1], rising[1])


def _summed(distribution: Any, lowest: float, highest: float) -> Array:
    """Sum the probabilities of a discrete distribution, from each end."""
    if (listed := getattr(distribution.dist, "xk", None)) is not None:
        starts = listed + arguments_of(distribution).get("loc", 0)
        widths, masses = np.ones(len(starts)), distribution.dist.pk
    else:
        mean, origin = float(distribution.mean()), lowest if np.isfinite(lowest) else None
        origin = float(arguments_of(distribution).get("loc", 0)) if origin is None else origin
        centre = origin + (np.rint(mean - origin) if np.isfinite(mean) else 0)
        far = np.rint(DENSE * GROWTH ** np.arange(np.log(1e15 / DENSE) / np.log(GROWTH)))
        offsets = np.append(np.arange(DENSE), far)
        edges = np.unique((centre + np.append(-offsets, offsets)).clip(lowest, highest + 1))
        starts, widths = edges[:-1], np.diff(edges)
        masses = widths * np.nan_to_num(distribution.pmf(starts + widths // 2))
    if not abs(masses.sum() - 1) < 0.01:
        raise ValueError("the probabilities do not sum to 1")
    masses, middle = masses / masses.sum(), NODES // 2
    tails = scipy.special.ndtr(-np.abs(SCORES))

    def from_one_end(masses: Array, shares: Array) -> tuple[Array, Array]:
        totals = np.cumsum(masses)
        blocks = np.searchsorted(totals, shares).clip(max=len(masses) - 1)
        return blocks, 1 - (totals[blocks] - shares) / (masses[blocks] + TINY)

    lower, into_lower = from_one_end(masses, tails[: middle + 1])
    upper, into_upper = from_one_end(masses[::-1], tails[middle + 1 :])
    blocks, into = np.append(lower, len(masses) - 1 - upper), np.append(into_lower, 1 - into_upper)
    return starts[blocks] + np.floor(into * widths[blocks]).clip(0, widths[blocks] - 1)


def arguments_of(distribution: Any) -> dict[str, Any]:
    """Return the arguments of a frozen distribution by their names."""
    shapes = (distribution.dist.shapes or "").replace(",", " ").split()
    return dict(zip([*shapes, "loc", "scale"], distribution.args, strict=False)) | distribution.kwds


def interpolated(table: Array, scores: Array, whole: bool = False, rows: Array | int = 0) -> Array:
    """Return the quantiles at `scores`, from those `rows` of a stack of tables."""
    places = (scores.clip(-REACH, REACH) + REACH) * ((NODES - 1) / (2 * REACH))
    nodes = np.nan_to_num(places).astype(np.intp)
    below = table.take(nodes + NODES * rows)
    rises = 0.0 if whole else table.take(np.minimum(nodes + 1, NODES - 1) + NODES * rows) - below
    return below + (places - nodes) * rises
