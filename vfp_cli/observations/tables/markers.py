"""Numbers that stand for a missing value: those that the user lists, and those that look so."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vfp_cli.support.arrays import Array

CERTAIN = (-999.0, -9999.0, -999.9, -999.99, -9999.9, -99999.0)
_NINES = [10.0**digits - step for digits in range(2, 8) for step in (1, 0.1, 0.01)]
USUAL = np.array([-9, -9.9, -9.99, -32768, 32767, 65535, *_NINES, *np.negative(_NINES)])
HUGE = 1e19
"""From here on are the fill values of binary formats, such as 1e20 and 9.97e36."""


def is_marker(values: Array, markers: Sequence[Any], stored: np.dtype) -> Array:
    """Tell which values are markers, in the precision in which they were `stored`."""
    numbers = np.array([marker for marker in markers if not isinstance(marker, str)], float)
    with np.errstate(over="ignore"):
        return np.isin(values, numbers.astype(stored) if stored.kind == "f" else numbers)


def suspects(values: Array) -> list[float]:
    """Return the extremes that are usual markers, and lie far from the other values."""
    ends = {side.reduce(values, initial=np.nan) for side in (np.fmin, np.fmax)}
    return [float(f"{end:.7g}") for end in ends if _is_suspect(end, values)]


def _is_suspect(extreme: float, values: Array) -> bool:
    if np.isclose(extreme, CERTAIN, rtol=1e-7).any():
        return True
    if not (np.isclose(extreme, USUAL, rtol=1e-7).any() or abs(extreme) >= HUGE):
        return False
    others = values[np.isfinite(values) & (values != extreme)]
    width = np.ptp(np.quantile(others, [0.05, 0.95])) if others.size else 0
    gap = np.abs(others - extreme).min(initial=np.inf)
    return bool(gap > (1e3 * width if abs(extreme) >= HUGE else max(width, abs(extreme) / 10)))
