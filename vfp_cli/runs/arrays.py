"""Observations and inputs that come from Python as arrays, in the place of a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from vfp_cli.models.model import Model
from vfp_cli.observations.readings import ReadingsTable, Series
from vfp_cli.observations.tables.request import Table
from vfp_cli.runs.labels import as_times, in_order, named_columns, stacked
from vfp_cli.runs.networks import observed_indices
from vfp_cli.runs.spec import Spec
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, log, suggest
from vfp_cli.support.names import Names

SIDES = {"<": -1, "≤": -1, ">": 1, "≥": 1}


@dataclass(frozen=True, eq=False)
class RowByRow:
    """Stands for the observations of an `Assimilator`, which are still to come.

    Attributes:
        sample: The sample of the prior that a pickled one had, so that none is drawn again.
    """

    sample: Array | None = None


@dataclass(frozen=True, eq=False)
class InputArrays:
    """A number or a column for each of the model's `input_names`."""

    given: Any = None

    def columns(self, model: Model, rows: int) -> dict[str, Array]:
        offered = [] if self.given is None else list(self.given.keys())
        if unknown := [name for name in offered if name not in model.input_names]:
            advice = suggest(str(unknown[0]), model.input_names) if model.input_names else ""
            raise InputError(
                f"inputs: '{unknown[0]}' is not in the model's `input_names`. {advice}"
            )
        columns = {}
        for name in model.input_names:
            if name not in offered:
                raise InputError(
                    f"the model needs the input '{name}'. Give inputs={{'{name}': ...}}."
                )
            try:
                columns[name] = np.broadcast_to(np.array(self.given[name], float), rows)
            except (TypeError, ValueError):
                raise InputError(f"inputs['{name}'] must be {rows} numbers, one a time.") from None
            if np.isinf(columns[name]).any():
                raise InputError(f"inputs['{name}'] must be finite.")
        return columns

    def during_cycles(self, model: Model, interval: float, cycles: int) -> dict[str, Series]:
        """Place each value at the end of its cycle of a twin, and an impulse at the start."""
        columns = self.columns(model, cycles)
        ends = interval * np.arange(1, cycles + 1) if columns else np.empty(0)
        return {
            name: Series(ends - interval * (name in model.impulse_names), column)
            for name, column in columns.items()
        }


@dataclass(frozen=True, eq=False)
class Arrays:
    """A whole record, with a row of `values` for each of the `times`, which may be in any order."""

    times: Any
    values: Any
    deviation: Any
    inputs: InputArrays
    subjects: Any

    @property
    def width(self) -> int:
        """How many things are observed."""
        if names := named_columns(self.values):
            return len(names)
        try:
            return len(first) if np.ndim(first := next(iter(self.values))) else 1
        except (TypeError, ValueError, StopIteration):
            return 1  # `tables` refuses such values

    def tables(self, spec: Spec, model: Model) -> dict[str, Table]:
        """Return each subject's rows, in order of time."""
        keys, offered = spec.observations, model.observables
        indices = self._indices(model, keys.indices)
        times, clock = as_times(self.times, keys.time_unit)
        readings = as_readings(
            offered, indices, times, self.values, self.deviation, keys.variance is not None
        )
        inputs = self.inputs.columns(model, len(times))
        return {
            subject: Table(
                **vars(readings.rows(rows)),
                labels=[offered.name(index) for index in indices],
                indices=indices,
                lines=np.broadcast_to(rows[:, None], (len(rows), len(indices))),
                has_lines=False,
                clock=clock,
                inputs={
                    name: Series(times[rows], column[rows], partial(_row_name, rows))
                    for name, column in inputs.items()
                },
                inputs_beside=True,
            )
            for subject, rows in _rows_by_subject(times, self.subjects).items()
        }

    def _indices(self, model: Model, observed: Sequence[int | str] | None) -> list[int]:
        """Return what is observed.

        By default, columns that all bear the model's names decide that.
        """
        usual = observed_indices(model, observed).tolist()
        if observed is None and (columns := named_columns(self.values)):
            found = {model.observables.find(name) for name in columns}
            if None not in found and found != set(usual):
                return sorted(index for index in found if index is not None)
        return list(usual)


def as_readings(
    offered: Names,
    indices: Sequence[int],
    times: Array,
    values: Any,
    deviation: Any,
    has_variance: bool,
) -> ReadingsTable:
    """Convert values and their errors. An error that is needed but missing becomes infinite."""
    shape = len(times), len(indices)
    table, sides = _numbers(_by_name(values, offered, indices))
    table = table[:, None] if table.ndim == 1 else table
    if table.shape != shape or np.isinf(table).any():
        raise InputError(
            f"values must be finite or NaN, of shape {shape}: a row for each time and a column for "
            f"each entry of `observed`. They have shape {table.shape}."
        )
    deviations = None
    if deviation is not None:
        deviations = _deviations(_by_name(deviation, offered, indices), shape)
        if not has_variance:
            deviations[np.isnan(deviations)] = np.inf
        deviations[np.isnan(table)] = np.nan
    return ReadingsTable(times, table, deviations, None if sides is None else sides.reshape(shape))


def _by_name(given: Any, offered: Names, indices: Sequence[int]) -> Any:
    if (columns := named_columns(given)) is not None:
        return stacked(in_order(columns, offered, indices))
    return given.to_numpy(object, na_value=None) if hasattr(given, "iloc") else given


def _deviations(given: Any, shape: tuple[int, int]) -> Array:
    try:
        deviations = np.array(given, float)
        single_sensor = deviations.shape == shape[:1] and shape[1] == 1
        return np.broadcast_to(deviations[:, None] if single_sensor else deviations, shape).copy()
    except (TypeError, ValueError):
        raise InputError(f"deviation must be numbers, of the values' shape {shape}.") from None


def _numbers(values: Any) -> tuple[Array, Array | None]:
    """Return the numbers and their sides. Text such as '<0.5' is a censored observation."""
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


def _rows_by_subject(times: Array, subjects: Any) -> Mapping[str, Array]:
    labels = np.full(len(times), "") if subjects is None else np.asarray(subjects)
    if labels.shape != times.shape:
        raise InputError(f"subjects must be {len(times)} labels, one for each row of values.")
    found = {str(name): np.flatnonzero(labels == name) for name in dict.fromkeys(labels.tolist())}
    if any((np.diff(times[rows]) < 0).any() for rows in found.values()):
        log.warning("the rows are not in order of time, and were sorted. So is the result.")
    return {name: rows[np.argsort(times[rows], kind="stable")] for name, rows in found.items()}


def _row_name(rows: Array, place: int) -> str:
    return f"row {rows[place]}"
