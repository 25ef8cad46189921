"""Build and check the observation network of a model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vfp_cli.arrays import Array
from vfp_cli.errors import SettingError, suggest
from vfp_cli.filters.likelihood import Gaussian, Likelihood
from vfp_cli.filters.observation import Network, Noise
from vfp_cli.models.base import Model


def fold(name: object) -> str:
    """A name as it is compared: letter case and stray spaces do not count."""
    return " ".join(str(name).split()).casefold()


class Observables:
    """What a model offers to observe: the outputs of its `observe`, or else its variables.

    Variables without names are x0, x1, ...
    """

    def __init__(self, model: Model) -> None:
        self.names = model.observation_names if model.observer else model.state_names
        self.count = model.state_size if self.names is None else len(self.names)
        self._exact = {name: index for index, name in enumerate(self.names or ())}
        folded = [fold(name) for name in self._exact]
        self._folded = {name: index for index, name in enumerate(folded)}
        for name in {name for index, name in enumerate(folded) if self._folded[name] != index}:
            del self._folded[name]  # such as "s" beside "S": only the exact spelling will do

    def find(self, name: object) -> int | None:
        text = str(name).strip()
        if self.names is not None:
            return self._exact.get(text, self._folded.get(fold(text)))
        number = text[1:] if text[:1] in ("x", "X") else ""
        return int(number) if number.isdecimal() and int(number) < self.count else None

    def name(self, index: int) -> str:
        return f"x{index}" if self.names is None else self.names[index]

    def advice(self, name: object) -> str:
        if self.names is None:
            return f"The model's variables are x0 to x{self.count - 1}."
        return suggest(str(name), self.names)

    def index(self, key: str, wanted: int | str) -> int:
        """The index of a name or of a zero-based position, for the setting `key`."""
        if not isinstance(wanted, str):
            if 0 <= wanted < self.count:
                return int(wanted)
            raise SettingError(key, wanted, f"outside the state. Use 0 to {self.count - 1}.")
        index = self.find(wanted)
        if index is None:
            raise SettingError(key, wanted, f"the model has no such name. {self.advice(wanted)}")
        return index


def build_network(
    model: Model,
    observed: Sequence[int | str] | None,
    variance: Any,
    likelihood: Likelihood,
    labels: Sequence[str] | None = None,
) -> Network:
    """`labels` are a file's own names for `observed`; a variance may be given by either name."""
    offered = Observables(model)
    if observed is None:
        indices = np.arange(offered.count) if model.observer else model.default_network()
    elif len(observed):
        indices = np.array([offered.index("observations.indices", one) for one in observed])
    else:
        raise SettingError("observations.indices", [], "name at least one variable.")
    names = None if offered.names is None else [offered.name(index) for index in indices.tolist()]
    if isinstance(variance, Mapping):
        own = [offered.name(index) for index in indices.tolist()]
        variance = _by_name(variance, own, labels or own)
    noise = Noise(_covariance(variance, len(indices)))
    if noise.correlated and not isinstance(likelihood, Gaussian):
        raise SettingError(
            "observations.variance",
            variance,
            "a robust likelihood judges each sensor alone, so its errors cannot be correlated. "
            "Give a list of variances, or use observations.likelihood=gaussian.",
        )
    if noise.exact.any() and not isinstance(likelihood, Gaussian):
        raise SettingError(
            "observations.variance",
            variance,
            "a robust likelihood would take every exact reading for an outlier. "
            "Give variances above 0, or use observations.likelihood=gaussian.",
        )
    places = model.observation_coordinates if model.observer else model.geometry.coordinates
    coordinates = None if places is None else places[indices]
    return Network(indices, noise, model.observer, likelihood, names, coordinates)


def _by_name(given: Mapping[str, float], names: Sequence[str], labels: Sequence[str]) -> list:
    folded = {fold(name): value for name, value in given.items()}
    known = {fold(name) for name in (*names, *labels)}
    for name in given:
        if fold(name) not in known:
            problem = f"no such observation. {suggest(str(name), labels)}"
            raise SettingError(f"observations.variance.{name}", given[name], problem)
    values = []
    for name, label in zip(names, labels, strict=True):
        value = given.get(label, folded.get(fold(label), folded.get(fold(name))))
        if value is None:
            raise SettingError("observations.variance", dict(given), f"add one for '{label}'.")
        values.append(value)
    return values


def _covariance(variance: Any, count: int) -> Array:
    def refuse(problem: str) -> SettingError:
        return SettingError("observations.variance", variance, problem)

    shapes = f"give a number, a list of {count} numbers or a {count} × {count} matrix."
    try:
        values = np.array(variance, float)
    except (TypeError, ValueError):
        raise refuse(shapes) from None
    if values.shape not in ((), (count,), (count, count)):
        raise refuse(f"there are {count} observations, so {shapes}")
    diagonal = np.diag(values) if values.ndim == 2 else np.broadcast_to(values, count)
    if not (np.isfinite(values).all() and (diagonal >= 0).all()):
        definite = ", so that the matrix is positive definite" if values.ndim == 2 else ""
        raise refuse(f"use finite variances of 0 or more{definite}.")
    if values.ndim < 2 or np.count_nonzero(values) == np.count_nonzero(diagonal):
        return diagonal.copy()
    exact = diagonal == 0
    if values[exact].any() or values[:, exact].any():
        raise refuse("the matrix is not positive definite. A variance of 0 allows no covariance.")
    noisy = values[np.ix_(~exact, ~exact)]
    correlation = noisy / np.sqrt(np.outer(noisy.diagonal(), noisy.diagonal()))
    if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-10):
        raise refuse("the matrix is not symmetric. Give a symmetric, positive definite one.")
    if np.linalg.eigvalsh(correlation)[0] <= 1e-13:
        raise refuse("the matrix is not positive definite. Lower its off-diagonal entries.")
    return values
