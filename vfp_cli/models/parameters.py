"""A model's declared parameters: their priors, and their place behind its variables in the state.

A filter holds each as its normal score z = Φ⁻¹(F(θ)), where F is the prior's distribution function.
Any prior is then N(0, 1), and no update can leave its support.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import scipy

from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.errors import SettingError, suggest

REACH, NODES = 12.0, 2**13 + 1
"""The quantiles are tabulated for normal scores up to this size. SciPy's own can be very slow."""
MAX_PARAMETERS = 200


class Prior:
    """One parameter's prior, from one of SciPy's frozen distributions."""

    def __init__(self, distribution: Any) -> None:
        self.distribution, self.whole = distribution, hasattr(distribution, "pmf")
        scores = np.linspace(-REACH, REACH, NODES)
        tails = scipy.special.ndtr(-np.abs(scores))
        with np.errstate(all="ignore"):
            table = np.where(scores < 0, distribution.ppf(tails), distribution.isf(tails))
        # Far out, some distributions give up. The last quantile that they know then stands.
        known = np.isfinite(table)
        table = np.maximum.accumulate(np.interp(scores, scores[known], table[known]))
        self.support = lowest, highest = tuple(map(float, distribution.support()))
        self._table = table.clip(lowest, highest)
        self._rises = np.append(np.diff(self._table), 0) * (not self.whole)

    def values(self, scores: Array) -> Array:
        """Return the parameter at these normal scores."""
        places = (scores.clip(-REACH, REACH) + REACH) * ((NODES - 1) / (2 * REACH))
        nodes = np.nan_to_num(places).astype(np.intp)
        return self._table[nodes] + (places - nodes) * self._rises[nodes]


@dataclass(frozen=True)
class Parameters:
    """A model's parameters: those with `priors`, which end the state, and the `fixed` ones.

    Attributes:
        scored: Whether those columns hold normal scores. If not, they hold the values themselves.
    """

    priors: Mapping[str, Prior] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)
    scored: bool = True

    @property
    def count(self) -> int:
        return len(self.priors)

    def values(self, scores: Array) -> Array:
        """Return the values at `scores`, whose last axis has an entry for each prior."""
        values = np.empty(scores.shape)
        for place, prior in enumerate(self.priors.values()):
            values[..., place] = prior.values(scores[..., place])
        return values

    def columns(self, scores: Array) -> Array:
        """Return what the state holds for parameters with these `scores`."""
        return scores if self.scored else self.values(scores)

    def variables(self, states: Ensemble) -> Ensemble:
        """Return a copy of the model's own part of `states`."""
        return states[:, : states.shape[1] - self.count].copy()

    def offered(self, states: Ensemble) -> dict[str, Any]:
        """Return the keyword argument for a user's method, which is none if nothing is declared."""
        if not (self.priors or self.fixed):
            return {}
        columns = states[:, states.shape[1] - self.count :]
        rows = (self.values(columns) if self.scored else columns).T.copy()
        fixed = {name: np.full(len(states), value) for name, value in self.fixed.items()}
        return {"parameters": dict(zip(self.priors, rows, strict=True)) | fixed}

    def reported(self, states: Array) -> Array:
        """Replace the scores in `states`, behind any leading axes, by the parameters' values."""
        if not (self.priors and self.scored):
            return states
        variables, scores = np.split(states, [-self.count], axis=-1)
        return np.concatenate([variables, self.values(scores)], axis=-1)


def parameters_of(
    declared: Mapping[str, Any],
    changes: Mapping[str, Any],
    scored: bool,
    offered: Sequence[str] | None = None,
) -> Parameters:
    """Return the parameters that a model has `declared`, with the `changes` of the key `priors`.

    Those may name any that it has `offered`; without that list, any that it has declared.
    """
    known = list(map(str, declared)) if offered is None else offered
    for name, change in changes.items():
        if known and name not in known:
            advice = suggest(str(name), known)
            raise SettingError(
                f"priors.{name}", change, f"the model has no such parameter. {advice}"
            )
    given = {str(name): value for name, value in {**declared, **changes}.items()}
    if len(given) > MAX_PARAMETERS:
        raise SettingError("priors", len(given), f"past the limit of {MAX_PARAMETERS} parameters.")
    numbers = {name: value for name, value in given.items() if _is_number(value)}
    priors = {name: _prior(name, value) for name, value in given.items() if name not in numbers}
    return Parameters(priors, {name: float(value) for name, value in numbers.items()}, scored)


def _is_number(given: object) -> bool:
    return (
        isinstance(given, Real) and not isinstance(given, bool) and bool(np.isfinite(float(given)))
    )


def _prior(name: str, given: Any) -> Prior:
    """Make a prior from a frozen distribution, or from a list of SciPy's name and its arguments."""
    frozen = hasattr(given, "dist") and hasattr(given, "args")
    shown = [given.dist.name, *given.args, *given.kwds.values()] if frozen else given

    def refuse(problem: str) -> SettingError:
        return SettingError(f"priors.{name}", shown, problem)

    if not frozen:
        if isinstance(given, str) or not (isinstance(given, Sequence) and given):
            raise refuse(
                "use a finite number, or a distribution of one number with its arguments, as in "
                "[lognorm,0.5,0,2] or scipy.stats.lognorm(0.5, 0, 2)."
            )
        kinds = scipy.stats.rv_continuous | scipy.stats.rv_discrete
        known = {
            key: candidate
            for key, candidate in vars(scipy.stats).items()
            if isinstance(candidate, kinds)
        }
        if str(given[0]) not in known:
            advice = suggest(str(given[0]), known).partition("Choose")[0]
            raise refuse(f"scipy.stats has no such distribution. {advice}".strip())
    try:
        distribution = given if frozen else known[given[0]](*map(float, given[1:]))
        with np.errstate(all="ignore"):
            ends = np.array([distribution.ppf(share) for share in (1e-6, 1 - 1e-6)], float)
    except (TypeError, ValueError):
        shapes = (given.dist if frozen else known[given[0]]).shapes
        order = ", ".join(filter(None, [shapes, "loc", "scale"]))
        raise refuse(f"its arguments are the numbers {order}, in this order.") from None
    if ends.shape != (2,) or not (np.isfinite(ends).all() and ends[0] < ends[1]):
        raise refuse("this is no proper distribution of one number. Check its arguments.")
    return Prior(distribution)
