"""Turn the arguments of the Python API into parts, and refuse those that make no sense."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from vfp_cli.api.labels import in_order, named_columns, stacked
from vfp_cli.filters.presets.base import Preset
from vfp_cli.filters.presets.flows import VFPDAE
from vfp_cli.filters.presets.others import CustomFilter
from vfp_cli.models.model import Model
from vfp_cli.models.model import as_model as read_model
from vfp_cli.observations.build import build_network, find_bad_reading, observed_indices
from vfp_cli.observations.likelihood import Likelihood
from vfp_cli.observations.network import Network
from vfp_cli.observations.readings import ReadingsTable
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, suggest
from vfp_cli.support.names import Names
from vfp_cli.support.settings import Members, check

Variance: TypeAlias = ArrayLike | Mapping[str, float]
Priors: TypeAlias = Mapping[str, Any] | None
SIDES = {"<": -1, "≤": -1, ">": 1, "≥": 1}


def as_preset(filter: Any) -> Preset:
    if filter is None:
        return VFPDAE()
    if isinstance(filter, str):
        raise InputError(f"filter='{filter}': give an object, such as ETKF() or VFPDAE().")
    return filter if isinstance(filter, Preset) else CustomFilter(source=filter)


def as_model(model: Any, members: int, priors: Priors = None, scored: bool = True) -> Model:
    check("members", members, Members)
    return read_model(model, members, priors, scored)


def as_network(
    model: Model,
    observed: Sequence[int | str] | None,
    variance: Variance | None,
    likelihood: Likelihood | str | None,
    has_deviations: bool = False,
) -> Network:
    """Without a `variance`, the errors are the model's, unless the readings bring their own."""
    awaited = variance is None and (has_deviations or not model.has_deviation)
    own_errors = np.full(len(observed_indices(model, observed)), awaited)
    return build_network(model, observed, variance, likelihood or "gaussian", None, own_errors)


def as_readings(
    network: Network, offered: Names, times: Array, values: Any, deviation: Any, has_variance: bool
) -> ReadingsTable:
    shape = len(times), len(network.indices)
    values, deviation = (_by_name(one, network, offered) for one in (values, deviation))
    table, sides = _numbers(values)
    table = table[:, None] if table.ndim == 1 else table
    if table.shape != shape or np.isinf(table).any():
        raise InputError(
            f"values must be finite or NaN, of shape {shape}: a row for each time and a column for "
            f"each entry of `observed`. They have shape {table.shape}."
        )
    deviations = None
    if deviation is not None:
        deviations = _deviations(network, deviation, shape)
        if not has_variance:
            deviations[np.isnan(deviations)] = np.inf
    elif network.needs_errors and not has_variance and not np.isnan(table).all():
        raise InputError("give the readings' errors, as `variance` or as `deviation`.")
    readings = ReadingsTable(
        times, table, deviations, None if sides is None else sides.reshape(shape)
    )
    if fault := find_bad_reading(network, readings):
        row, column, problem = fault
        raise InputError(f"row {row}, column {column}, value {table[row, column]:g}: {problem}")
    if deviations is not None:
        deviations[np.isnan(table)] = np.nan
    return readings


def _by_name(given: Any, network: Network, offered: Names) -> Any:
    if (columns := named_columns(given)) is not None:
        return stacked(in_order(columns, offered, network.indices.tolist()))
    return given.to_numpy(object, na_value=None) if hasattr(given, "iloc") else given


def _deviations(network: Network, given: Any, shape: tuple[int, int]) -> Array:
    if not network.needs_errors or network.noise.correlated:
        raise InputError(
            "`deviation` goes with independent errors, and not with counts or the model's own."
        )
    try:
        deviations = np.array(given, float)
        one_sensor = deviations.shape == shape[:1] and shape[1] == 1
        return np.broadcast_to(deviations[:, None] if one_sensor else deviations, shape).copy()
    except (TypeError, ValueError):
        raise InputError(f"deviation must be numbers, of the values' shape {shape}.") from None


def _numbers(values: Any) -> tuple[Array, Array | None]:
    """Text such as '<0.5' is a reading beyond a limit."""
    try:
        return np.array(values, float), None
    except (TypeError, ValueError):
        cells = np.array(values, object)
    table, sides = np.empty(cells.shape), np.zeros(cells.shape, np.int8)
    for place, cell in np.ndenumerate(cells):
        if isinstance(cell, str) and (side := SIDES.get(cell.strip()[:1])):
            cell, sides[place] = cell.strip()[1:].removeprefix("="), side
        try:
            table[place] = np.nan if cell is None else float(cell)
        except (TypeError, ValueError):
            raise InputError(
                f"values must be numbers in rows of one length; got {cell!r}."
            ) from None
    return table, sides


def as_inputs(model: Model, given: Any, rows: int) -> dict[str, Array]:
    """Each of the model's inputs, with a value for each of `rows` times."""
    offered = [] if given is None else list(given.keys())
    if unknown := [name for name in offered if name not in model.input_names]:
        advice = suggest(str(unknown[0]), model.input_names) if model.input_names else ""
        raise InputError(f"inputs: '{unknown[0]}' is not in the model's `input_names`. {advice}")
    inputs = {}
    for name in model.input_names:
        if name not in offered:
            raise InputError(f"the model needs the input '{name}'. Give inputs={{'{name}': ...}}.")
        try:
            inputs[name] = np.broadcast_to(np.array(given[name], float), rows)
        except (TypeError, ValueError):
            raise InputError(f"inputs['{name}'] must be {rows} numbers, one a time.") from None
        if np.isinf(inputs[name]).any():
            raise InputError(f"inputs['{name}'] must be finite.")
    return inputs
