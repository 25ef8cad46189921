"""Any object with `initial_ensemble` and `forecast`, as a `Model`."""

import difflib
import traceback
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.random import Generator

import vfp_cli
from vfp_cli.arrays import EPSILON, Array, Ensemble, Function
from vfp_cli.constraints.differences import difference_steps, differenced_jacobian
from vfp_cli.constraints.system import Constraints, Smooth
from vfp_cli.covariance.geometry import Geometry
from vfp_cli.errors import InputError, RunError, log
from vfp_cli.models.base import Model, gather_constraints

DERIVATIVES = {
    "constraints": "constraint_jacobian",
    "inequalities": "inequality_jacobian",
    "observe": "observation_jacobian",
}
OPTIONAL = (*DERIVATIVES, *DERIVATIVES.values(), "bounds", "coordinates", "state_names")
Shape = tuple[int | str, ...]


def their_traceback(error: BaseException) -> str:
    """The traceback without this package's frames."""
    ours = (
        str(Path(vfp_cli.__file__).parent),
        "<frozen",
        str(Path(traceback.__file__).parent / "importlib"),
    )
    frames = [
        f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(ours)
    ]
    return "".join(traceback.format_list(frames) + traceback.format_exception_only(error)).rstrip()


class UserModel(Model):
    """Every call gets a copy of the ensemble, and has the shape of its result checked.

    `construct` makes the user's object. The checks before a run use one that is then discarded.
    """

    def __init__(
        self, construct: Callable[[], Any], members: int, file: Path | None = None
    ) -> None:
        self._construct, self.file = construct, file
        self.inner = construct()
        self._error: type[Exception] = InputError
        self._name = type(self.inner).__name__
        for method in ("initial_ensemble", "forecast"):
            if not callable(getattr(self.inner, method, None)):
                raise InputError(
                    f"{self._name} has no method `{method}`. A model needs initial_ensemble"
                    "(members, rng) and forecast(ensemble, start, stop, rng)."
                )
        self._warn_of_misspellings()
        members = min(members, 1000)  # the size limit is checked after this
        rng = np.random.default_rng(0)
        self._sample = self._finite("initial_ensemble", (members, "state"), members, rng)
        self._counts = {
            method: self._finite(method, (members, "outputs"), self._sample.copy()).shape[1]
            for method in DERIVATIVES
            if getattr(self.inner, method, None) is not None
        }
        self.state_names = self._names("state_names", self.state_size)
        if "observe" in self._counts:
            count = self._counts["observe"]
            default = [f"y{index}" for index in range(count)]
            self.observation_names = self._names("observation_names", count) or default
            self.observation_coordinates = self._points("observation_coordinates", count)
            self.observer = Smooth(
                self._function("observe"), self._derivative("observe"), self.feasible_set.bounds
            )

    @classmethod
    def of(cls, instance: Any, members: int) -> "UserModel":
        """Wrap an object that exists already. The checks before a run then call it too."""
        if isinstance(instance, type):
            raise InputError(f"give a model, not its class: write {instance.__name__}().")
        return cls(lambda: instance, members)

    @property
    def state_size(self) -> int:
        return self._sample.shape[1]

    def check(self, start: float, stop: float) -> None:
        rng = np.random.default_rng(0)
        if stop > start:
            self._finite("forecast", self._sample.shape, self._sample.copy(), start, stop, rng)
        for method in self._counts:
            self._check_derivative(method)
        _ = self.feasible_set, self.geometry
        self.inner, self._error = self._construct(), RunError

    def initial_ensemble(self, members: int, rng: Generator) -> Ensemble:
        return self._finite("initial_ensemble", (members, self.state_size), members, rng)

    def twin_start(
        self, members: int, truth_rng: Generator, rng: Generator
    ) -> tuple[Array, Ensemble]:
        # A prior built from its own sample moments needs a fair number of members.
        draws = self.initial_ensemble(64 if self.state_size < 10_000 else 2, truth_rng)
        return draws[0].copy(), self.initial_ensemble(members, rng)

    def forecast(self, ensemble: Ensemble, start: float, stop: float, rng: Generator) -> Ensemble:
        return self._call("forecast", ensemble.shape, ensemble.copy(), start, stop, rng)

    @cached_property
    def feasible_set(self) -> Constraints:
        parts = {"bounds": getattr(self.inner, "bounds", None)}
        for method in {"constraints", "inequalities"} & set(self._counts):
            parts |= {method: self._function(method), DERIVATIVES[method]: self._derivative(method)}
        return gather_constraints(SimpleNamespace(**parts), self.state_size)

    @cached_property
    def geometry(self) -> Geometry:
        coordinates = self._points("coordinates", self.state_size)
        period = getattr(self.inner, "period", None)
        if coordinates is None or period is None:
            return Geometry(coordinates)
        try:
            lengths = np.broadcast_to(np.array(period, float), coordinates.shape[1]).copy()
        except (TypeError, ValueError):
            lengths = np.array([np.nan])
        if not (np.isfinite(lengths) & (lengths >= 0)).all():
            raise InputError(
                f"{self._name}.period must be a length for each axis of `coordinates`, 0 where it "
                f"does not wrap; got {period!r}."
            )
        return Geometry(coordinates, lengths)

    def _call(self, method: str, shape: Shape, *arguments: Any) -> Array:
        """A name in `shape` stands for any length above zero."""
        try:
            result = getattr(self.inner, method)(*arguments)
        except Exception as error:
            raise self._error(f"{self._name}.{method} raised:\n{their_traceback(error)}") from None
        try:
            values = np.asarray(result)
        except ValueError:
            values = np.array(None)
        fits = values.ndim == len(shape) and all(
            got == wanted or (isinstance(wanted, str) and got > 0)
            for got, wanted in zip(values.shape, shape, strict=True)
        )
        if not fits or values.dtype.kind not in "fiu":
            real = values.dtype.kind in "fiuc"
            came = f"shape {values.shape} of {values.dtype}" if real else f"{result!r:.60}"
            wanted = ", ".join(map(str, shape))
            raise self._error(
                f"{self._name}.{method} must return real numbers of shape ({wanted}), one row for "
                f"each member; it returned {came}."
            )
        return np.array(values, float, order="C")

    def _finite(self, method: str, shape: Shape, *arguments: Any) -> Array:
        with np.errstate(all="ignore"):
            values = self._call(method, shape, *arguments)
        if len(bad := np.argwhere(~np.isfinite(values))):
            raise self._error(
                f"{self._name}.{method} must return finite values; it returned "
                f"{values[tuple(bad[0])]} for member {bad[0][0]}, entry {bad[0][1]}."
            )
        return values

    def _function(self, method: str) -> Function:
        return lambda x: self._call(method, (len(x), self._counts[method]), x.copy())

    def _derivative(self, method: str) -> Function | None:
        if getattr(self.inner, DERIVATIVES[method], None) is None:
            return None
        shape = self._counts[method], self.state_size
        return lambda x: self._call(DERIVATIVES[method], (len(x), *shape), x.copy())

    def _check_derivative(self, method: str) -> None:
        if (derivative := self._derivative(method)) is None:
            return
        sample = self._sample[:8]
        given = derivative(self._sample)[:8]
        function, steps = self._function(method), difference_steps(self._sample)
        with np.errstate(all="ignore"):
            rough, fine = (
                differenced_jacobian(function, sample, factor * steps, self.feasible_set.bounds)
                for factor in (10, 1)
            )
        round_off = EPSILON * (np.abs(fine) @ np.abs(sample).max(axis=0) + np.abs(function(sample)))
        change = (np.abs(fine) * steps).max(axis=(0, 2), keepdims=True)
        noise = (1e-7 * change + 10 * round_off[..., None]) / steps
        # The two step lengths show how far the differences themselves can be trusted.
        allowed = 1e-4 * np.abs(fine) + noise + 10 * np.abs(rough - fine)
        if len(wrong := np.argwhere(~(np.abs(given - fine) <= allowed) & np.isfinite(allowed))):
            member, row, column = place = tuple(wrong[0])
            raise InputError(
                f"{self._name}.{DERIVATIVES[method]} disagrees with finite differences of "
                f"`{method}`: for member {member}, output {row} and variable {column}, expected "
                f"{fine[place]:.6g} but got {given[place]:.6g}. Correct it, or remove it."
            )

    def _names(self, attribute: str, count: int) -> Sequence[str] | None:
        given = getattr(self.inner, attribute, None)
        if given is None:
            return None
        names = [str(name) for name in given] if np.ndim(given) == 1 else []
        if len(set(names)) != count or len(names) != count:
            raise InputError(
                f"{self._name}.{attribute} must be {count} different names; got {given!r:.200}."
            )
        return names

    def _points(self, attribute: str, count: int) -> Array | None:
        given = getattr(self.inner, attribute, None)
        if given is None:
            return None
        try:
            points = np.array(given, float)
        except (TypeError, ValueError):
            points = np.array(np.nan)
        if points.ndim not in (1, 2) or len(points) != count or not np.isfinite(points).all():
            raise InputError(
                f"{self._name}.{attribute} must be finite numbers of shape ({count}, dimensions); "
                f"got shape {points.shape}."
            )
        return points.reshape(count, -1)

    def _warn_of_misspellings(self) -> None:
        own = [name for name in dir(self.inner) if name not in OPTIONAL and name[0] != "_"]
        for name in OPTIONAL:
            near = difflib.get_close_matches(name, own, n=1, cutoff=0.92)
            if near and not hasattr(self.inner, name):
                log.warning(f"{self._name}.{near[0]} is not used. Did you mean `{name}`?")
