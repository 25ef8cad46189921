"""Read the optional attributes of a user's model, and refuse those that make no sense."""

import difflib
import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from vfp_cli.models.parameters import Parameters, parameters_of
from vfp_cli.models.program import Program
from vfp_cli.models.protocol import PROTOCOL, methods_receiving
from vfp_cli.numerics.covariance.geometry import Geometry
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, log, suggest
from vfp_cli.support.user_code import UserObject

_NEAR_MISSES = {"inequality": "inequalities", "coords": "coordinates", "observer": "observe"}
_ORDINARY = {"angle", "periods", "observed", "observations", "residuals"}
"""Names that a model is likely to use for something of its own."""


def simulates(user: UserObject) -> bool:
    """Tell whether the model runs the whole record at once, and cannot be stopped and started."""
    if getattr(type(user.inner), "forecast", None) is Program.forecast:
        return user.takes("prepare", "times") and user.get("initial_ensemble") is None
    return user.get("forecast") is None and callable(user.get("simulate"))


def require_methods(user: UserObject) -> None:
    for method, member in PROTOCOL.items():
        if member.required and not callable(user.get(method)):
            raise InputError(
                f"{user.name} has no method `{method}`. A model needs initial_ensemble"
                "(members, rng) and forecast(ensemble, start, stop, rng); or else "
                "simulate(parameters, times)."
            )


def names(user: UserObject, attribute: str, count: int | None) -> Sequence[str] | None:
    """Read an attribute that lists `count` different names, or any number of them."""
    given = user.get(attribute)
    if given is None:
        return None
    listed = [str(name) for name in given] if np.ndim(given) == 1 else None
    if listed is None or len(set(listed)) != len(listed) or count not in (None, len(listed)):
        raise InputError(
            f"{user.name}.{attribute} must be {count or 'a list of'} different names; "
            f"got {given!r:.200}."
        )
    return listed


def chosen(user: UserObject, attribute: str, known: Sequence[str], kind: str) -> list[int]:
    """Return the places among `known` of the names that `attribute` lists.

    Anything but text is taken for an unrelated attribute.
    """
    given = user.get(attribute)
    given = [given] if isinstance(given, str) else given
    if not (
        isinstance(given, list | tuple | set) and all(isinstance(entry, str) for entry in given)
    ):
        return []
    for name in given:
        if name not in known:
            advice = suggest(name, known)
            raise InputError(
                f"{user.name}.{attribute} names '{name}', which is no {kind}. {advice}"
            )
    return sorted({known.index(name) for name in given})


def parameters(user: UserObject, changes: Mapping[str, Any], scored: bool) -> Parameters:
    """Read the model's `priors`, with the `changes`.

    They count only if a method takes `parameters`.
    """
    receivers = methods_receiving("parameters")
    if getattr(type(user.inner), "forecast", None) is Program.forecast:
        receivers[receivers.index("forecast")] = "prepare"
    if not (simulates(user) or any(user.takes(method, "parameters") for method in receivers)):
        if changes or (not scored and user.get("priors") is not None):
            raise InputError(
                f"{user.name} cannot receive the parameters that have priors: none of its methods "
                "has an argument `parameters`. Write forecast(self, ensemble, start, stop, rng, "
                "parameters)."
            )
        return Parameters()
    if (declared := user.get("priors")) is not None and not isinstance(declared, Mapping):
        raise InputError(f"{user.name}.priors must map each name to a SciPy distribution.")
    offered = names(user, "parameter_names", None)
    effects = effects if isinstance(effects := user.get("subject_priors"), Mapping) else {}
    return parameters_of(declared or {}, changes, scored, offered, effects)


def read_bounds(bounds: Any, size: int) -> tuple[Array, Array] | None:
    """Return the lower and the upper bound of every variable; None if no variable has one."""
    if bounds is None:
        return None
    wanted = f"(lower, upper), each None, a number or {size} values, one for each variable"
    try:
        sides = [
            np.array([free if value is None else value for value in side], float)
            if np.ndim(side)
            else np.full(size, free if side is None else float(side))
            for side, free in zip(bounds, (-np.inf, np.inf), strict=True)
        ]
    except (TypeError, ValueError):
        raise InputError(f"the model's bounds must be {wanted}; got {bounds!r}.") from None
    for name, side in zip(("lower", "upper"), sides, strict=True):
        if side.shape != (size,) or np.isnan(side).any():
            came = "NaN" if side.shape == (size,) else f"{side.size} values"
            raise InputError(f"the model's bounds must be {wanted}; the {name} bound has {came}.")
    lower, upper = sides
    if (crossed := np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))).size:
        index = crossed[0]
        raise InputError(
            f"the model's bounds leave no room for variable {index}: its lower bound "
            f"{lower[index]:g} is above its upper bound {upper[index]:g}."
        )
    return (lower, upper) if np.isfinite(sides).any() else None


def points(user: UserObject, attribute: str, count: int) -> Array | None:
    given = user.get(attribute)
    if given is None:
        return None
    try:
        places = np.array(given, float)
    except (TypeError, ValueError):
        places = np.array(np.nan)
    if places.ndim not in (1, 2) or len(places) != count or not np.isfinite(places).all():
        raise InputError(
            f"{user.name}.{attribute} must be finite numbers of shape ({count}, dimensions); "
            f"got shape {places.shape}."
        )
    return places.reshape(count, -1)


def fields(user: UserObject, size: int) -> Any:
    """Read the model's `fields`. Anything but a Dataset is taken for an unrelated attribute."""
    if not hasattr(given := user.get("fields"), "data_vars"):
        return None
    from vfp_cli.numerics.grids.state import FieldState

    if (state := FieldState.of(given, f"{user.name}.fields")).size != size:
        raise InputError(
            f"{user.name}.fields has {state.size} values that are not masked, but its members have "
            f"{size}. A member is each field in turn, in C order, without the masked values."
        )
    return state


def geometry(user: UserObject, size: int, state: Any) -> Geometry:
    if state is not None:
        period = np.array(state.space.period) if any(state.space.period) else None
        return Geometry(state.sites[1], period, fields=state)
    coordinates, period = points(user, "coordinates", size), user.get("period")
    if coordinates is None or period is None:
        return Geometry(coordinates)
    try:
        lengths = np.broadcast_to(np.array(period, float), coordinates.shape[1]).copy()
    except (TypeError, ValueError):
        lengths = np.array([np.nan])
    if not (np.isfinite(lengths) & (lengths >= 0)).all():
        raise InputError(
            f"{user.name}.period must be a length for each axis of `coordinates`, 0 where it "
            f"does not wrap; got {period!r}."
        )
    return Geometry(coordinates, lengths)


def angles(user: UserObject, known: Sequence[str]) -> Mapping[str, float]:
    """Read the full turn of each angle.

    Anything but a mapping is taken for an unrelated attribute.
    """
    given = user.get("angles")
    if not isinstance(given, Mapping):
        if isinstance(given, list | tuple | set) and any(isinstance(entry, str) for entry in given):
            raise InputError(f"{user.name}.angles must give each full turn: {{'heading': 360}}.")
        return {}
    for name, turn in given.items():
        if name not in known:
            raise InputError(
                f"{user.name}.angles names '{name}', which is no variable or observation. "
                f"{suggest(str(name), known)}"
            )
        if not (isinstance(turn, Real) and 0 < float(turn) < math.inf):
            raise InputError(
                f"{user.name}.angles['{name}'] must be a full turn, such as 360; got {turn!r}."
            )
    return given


def warn_of_misspellings(user: UserObject) -> None:
    checked = [name for name, member in PROTOCOL.items() if member.spell_checked]
    for name in dir(user.inner):
        if name in PROTOCOL or name.startswith("_") or _is_ordinary(user, name):
            continue
        spelt = _NEAR_MISSES.get(name.casefold(), name.casefold())
        near = difflib.get_close_matches(spelt, checked, n=1, cutoff=0.88)
        if near and not hasattr(user.inner, near[0]):
            log.warning(f"{user.name}.{name} is not used. Did you mean `{near[0]}`?")


def _is_ordinary(user: UserObject, name: str) -> bool:
    return name in _ORDINARY and not (callable(user.get(name)) or isinstance(user.get(name), dict))
