"""The prior of a row of PEtab's parameter table: by default, uniform on the parameter's scale."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from vfp_cli.support.arrays import Array

SCALES = {"lin": 0.0, "log": 1.0, "log10": np.log(10)}
"""By what a value on each scale is multiplied to give the natural logarithm; 0 if it is linear."""
KINDS = (
    *("uniform", "normal", "laplace", "logNormal", "logLaplace"),
    *("parameterScaleUniform", "parameterScaleNormal", "parameterScaleLaplace"),
)


def prior_of(kind: str, first: float, second: float, scale: str, low: float, high: float) -> Any:
    """Return the distribution of this `kind` with its two numbers, cut off at `low` and `high`."""
    factor = SCALES[scale] if kind.startswith("parameterScale") else float(kind.startswith("log"))
    if kind.lower().endswith("uniform"):
        ends = np.exp(factor * np.array([first, second])) if factor else (first, second)
        return uniform(max(ends[0], low), min(ends[1], high), bool(factor))
    if not factor:
        whole = (stats.norm if kind.lower().endswith("normal") else stats.laplace)(first, second)
    elif kind.endswith("Normal"):
        whole = stats.lognorm(factor * second, scale=np.exp(factor * first))
    else:
        whole = stats.loglaplace(1 / (factor * second), scale=np.exp(factor * first))
    return _truncated(whole, low, high)


def uniform(low: float, high: float, logarithmic: bool) -> Any:
    return stats.loguniform(low, high) if logarithmic else stats.uniform(low, high - low)


def _truncated(whole: Any, low: float, high: float) -> Any:
    # Far above the median, only the share that is left has any digits.
    pair = (whole.sf, whole.isf) if low > whole.median() else (whole.cdf, whole.ppf)
    share: Callable[[Any], Any] = pair[0]
    below, span = share(low), share(high) - share(low)

    class Truncated(stats.rv_continuous):
        def _cdf(self, values: Array) -> Array:
            return (share(values) - below) / span

        def _ppf(self, shares: Array) -> Array:
            return pair[1](below + shares * span)

    return Truncated(a=low, b=high, name=whole.dist.name)()
