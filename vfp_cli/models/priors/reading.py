"""Turn what a user gives for a parameter into a prior or a fixed value, or refuse it."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import scipy

from vfp_cli.models.priors.correlated import MultivariateNormal, Realisations
from vfp_cli.models.priors.marginal import Dirichlet, Marginal
from vfp_cli.models.priors.prior import Prior
from vfp_cli.models.priors.random_field import FieldPrior, RandomField
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import SettingError, suggest

MIN_REALISATIONS = 10
FORMS = (
    "use a finite number, or a distribution with its arguments, as in [lognorm,0.5,0,2] or "
    "scipy.stats.lognorm(0.5, 0, 2); or for several values a multivariate_normal, a dirichlet, a "
    "RandomField, or realisations shaped (draws, size)."
)


def read_prior(key: str, given: Any) -> Prior | float | Array:
    """Return the prior that is `given` under this key; or the number or numbers that it fixes."""
    kind = type(given).__name__
    if isinstance(given, RandomField):
        return FieldPrior(given)
    if kind == "multivariate_normal_frozen":
        return MultivariateNormal(np.array(given.mean, float), np.array(given.cov, float))
    if kind == "dirichlet_frozen":
        return Dirichlet(given.alpha)
    if (
        isinstance(given, _univariate())
        and not given.numargs
        and given.name not in vars(scipy.stats)
    ):
        given = given()  # the user's own, such as an rv_histogram, has no arguments to freeze
    if isinstance(getattr(given, "dist", None), _univariate()):
        return _marginal(key, given.dist, given.args, given.kwds)
    if (
        isinstance(given, Sequence)
        and not isinstance(given, str)
        and isinstance(next(iter(given), 0), str)
    ):
        return _marginal(key, _named(key, given), given[1:], {})
    return _from_numbers(key, given)


def _univariate() -> Any:
    return scipy.stats.rv_continuous, scipy.stats.rv_discrete


def _named(key: str, given: Sequence[Any]) -> Any:
    known = {
        name: each for name, each in vars(scipy.stats).items() if isinstance(each, _univariate())
    }
    if given[0] not in known:
        advice = suggest(given[0], known).partition("Choose")[0]
        raise SettingError(key, given, f"scipy.stats has no such distribution. {advice}".strip())
    return known[given[0]]


def _marginal(key: str, family: Any, arguments: Sequence[Any], named: dict[str, Any]) -> Marginal:
    shown = [family.name, *map(_shown, (*arguments, *named.values()))]
    try:
        distribution = family(*(np.array(each, float)[()] for each in arguments), **named)
    except (TypeError, ValueError):
        order = ", ".join(filter(None, [family.shapes, "loc", "scale"]))
        raise SettingError(
            key, shown, f"its arguments are the numbers {order}, in this order."
        ) from None
    try:
        return Marginal(distribution)
    except (TypeError, ValueError, ArithmeticError) as error:
        problem = (
            f"this is no proper distribution of a number or a row of them ({error}). Check its "
            "arguments."
        )
        raise SettingError(key, shown, problem) from None


def _from_numbers(key: str, given: Any) -> Prior | float | Array:
    try:
        numbers = np.asarray(given)
    except ValueError:
        numbers = np.array(None)
    if numbers.dtype.kind not in "fiu" or not numbers.size or not np.isfinite(numbers).all():
        is_plain = isinstance(given, str | Real) or given is None
        raise SettingError(key, given if is_plain else _shown(given), FORMS)
    if numbers.ndim == 0:
        return float(numbers)
    if numbers.ndim == 1 and isinstance(given, list | tuple):
        return numbers.astype(float)
    if numbers.ndim != 2 or len(numbers) < MIN_REALISATIONS or not np.ptp(numbers, axis=0).any():
        problem = (
            f"realisations are shaped (draws, size), with {MIN_REALISATIONS} or more different "
            "draws. To fix several values, give them as a list."
        )
        raise SettingError(key, _shown(given), problem)
    return Realisations(numbers.astype(float))


def _shown(given: Any) -> Any:
    if isinstance(given, Real | str) or (isinstance(given, list | tuple) and len(given) < 10):
        return given
    shape = getattr(given, "shape", None)
    return f"a {type(given).__name__}" if shape is None else f"an array of shape {shape}"
