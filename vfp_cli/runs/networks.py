"""Build and check the observation network of a model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from vfp_cli.models.model import Model
from vfp_cli.observations.likelihood import (
    LIKELIHOODS,
    Additive,
    Counts,
    Gaussian,
    Likelihood,
    LogNormal,
    ModelLikelihood,
)
from vfp_cli.observations.network import Network
from vfp_cli.observations.noise import Noise
from vfp_cli.observations.readings import ReadingsTable
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, SettingError, log, suggest
from vfp_cli.support.names import fold

NO_ERRORS = "give the observations' errors, as `variance` or as `deviation`."


def observed_indices(model: Model, observed: Sequence[int | str] | None) -> Array:
    """Return the positions of `observed` among the observables, or the model's own network."""
    offered = model.observables
    if observed is None:
        return model.default_network()
    if not len(observed):
        raise SettingError("observations.indices", [], "name at least one variable.")
    return np.array([offered.index("observations.indices", wanted) for wanted in observed])


def build_network(
    model: Model,
    observed: Sequence[int | str] | None,
    variance: Any,
    likelihood: Likelihood | str = "gaussian",
    labels: Sequence[str] | None = None,
    has_errors: Array | None = None,
) -> Network:
    """Return the sensors that read `observed`.

    Args:
        variance: A number, a list, a matrix, or a mapping by the model's names or by `labels`.
            Without one, the model's own deviation serves, or else 1.
        labels: A file's own names for `observed`.
        has_errors: Which sensors' observations come with their own errors, and so need no variance.
    """
    offered, indices = model.observables, observed_indices(model, observed)
    names = None if offered.names is None else [offered.name(index) for index in indices.tolist()]
    has_errors = np.zeros(len(indices), bool) if has_errors is None else has_errors
    shape = as_likelihood(likelihood, model.has_likelihood)
    model_deviation = model.has_deviation and shape.has_deviation
    if model_deviation and (variance is not None or has_errors.any()):
        model_deviation = False
        log.warning("the model's observation_deviation has no effect, since errors are given.")
    variance = 1.0 if variance is None else variance
    if isinstance(variance, Mapping):
        ours = [offered.name(index) for index in indices.tolist()]
        variance = _by_name(variance, ours, labels or ours, has_errors)
    noise = Noise(_covariance(variance, len(indices)))
    _require_gaussian(noise, shape, variance, has_errors)
    places = model.observation_coordinates if model.observes else model.geometry.coordinates
    turns = model.observable_turns
    network = Network(
        indices,
        noise,
        shape,
        names,
        coordinates=None if places is None else places[indices],
        turns=turns[indices] if turns is not None and turns[indices].any() else None,
        residual=model.residual_function,
        model_deviation=model_deviation,
    )
    derived = network.residual or (model.observes and network.turns is not None)
    if not network.distinct and (derived or network.errs_by_model):
        raise InputError(
            "two sensors read one quantity, but the model's `residual`, `log_likelihood` or "
            "`angles` take one observation of each. Give the second observation a row of its own."
        )
    if network.turns is not None and isinstance(shape, Counts | LogNormal):
        raise InputError("an angle is no count and has no logarithm. Use another likelihood.")
    return network


def as_likelihood(given: Likelihood | str, model_has_likelihood: bool) -> Likelihood:
    if isinstance(given, Likelihood):
        return given
    if not isinstance(given, str):
        problem = "use a likelihood such as StudentT(), or its name."
        raise SettingError("observations.likelihood", given, problem)
    if given == "model" and not model_has_likelihood:
        problem = "the model has no method log_likelihood(observed, predicted)."
        raise SettingError("observations.likelihood", given, problem)
    return LIKELIHOODS[given]()


def _require_gaussian(noise: Noise, shape: Likelihood, variance: Any, has_errors: Array) -> None:
    """Refuse what only plain Gaussian errors allow."""
    kind = "a robust likelihood" if isinstance(shape, Additive) else "this likelihood"
    problem = ""
    if noise.correlated and has_errors.any():
        problem = (
            "observations with their own errors cannot be correlated. Give a list of variances."
        )
    elif noise.correlated and not isinstance(shape, Gaussian):
        problem = (
            f"{kind} judges each sensor alone, so its errors cannot be correlated. "
            "Give a list of variances, or use observations.likelihood=gaussian."
        )
    elif noise.exact.any() and not isinstance(shape, Gaussian):
        problem = (
            f"{kind} would take every exact observation for an outlier. "
            "Give variances above 0, or use observations.likelihood=gaussian."
        )
    if problem:
        raise SettingError("observations.variance", variance, problem)


def require_usable(
    network: Network, readings: ReadingsTable, place: Callable[[int, int], str]
) -> None:
    """Refuse the first observation that cannot be used. An infinite deviation is a missing one.

    Args:
        place: Says where the value of a row and a column stands, for the message.
    """
    values, deviations, sides = readings.values, readings.deviations, readings.sides
    read, shape = ~np.isnan(values), network.likelihood
    faults = [(read & ~shape.allows(values), f"observations.likelihood needs {shape.domain}.")]
    if deviations is not None:
        if not network.needs_errors or network.noise.correlated:
            raise InputError(
                "`deviation` goes with independent errors, and not with counts or the model's own."
            )
        least = np.greater_equal if isinstance(shape, Gaussian) else np.greater
        faults += [
            (read & np.isposinf(deviations), "this observation's error is missing."),
            (read & (deviations < 0), "this observation's error is negative."),
            (
                read & ~least(np.nan_to_num(deviations, nan=1), 0),
                "an error of 0 needs observations.likelihood=gaussian.",
            ),
        ]
    if sides is not None:
        limit, exact = read & (sides != 0), network.noise.exact
        if deviations is not None:
            exact = np.where(np.isnan(deviations), exact, deviations == 0)
        faults += [
            (limit & network.noise.correlated, "a limit cannot have correlated errors."),
            (limit & exact, "a limit needs an error above 0."),
            (limit & isinstance(shape, ModelLikelihood), "the model's likelihood takes no limit."),
        ]
    for where, problem in faults:
        if where.any():
            row, column = np.argwhere(where)[0].tolist()
            raise InputError(f"{place(row, column)}: {values[row, column]:g}: {problem}")


def _by_name(
    given: Mapping[str, float], names: Sequence[str], labels: Sequence[str], has_errors: Array
) -> list[float]:
    folded = {fold(name): value for name, value in given.items()}
    known = {fold(name) for name in (*names, *labels)}
    for name in given:
        if fold(name) not in known:
            problem = f"no such observation. {suggest(str(name), labels)}"
            raise SettingError(f"observations.variance.{name}", given[name], problem)
    values = []
    for name, label, needless in zip(names, labels, has_errors, strict=True):
        value = given.get(label, folded.get(fold(label), folded.get(fold(name))))
        if value is None and not needless:
            raise SettingError("observations.variance", dict(given), f"add one for '{label}'.")
        values.append(1.0 if value is None else value)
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
