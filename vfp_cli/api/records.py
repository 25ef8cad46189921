"""A whole record of readings, from the arguments of `assimilate`, `infer` or `fit`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from vfp_cli.api.arguments import as_inputs, as_network, as_readings
from vfp_cli.api.labels import as_times, is_table, named_columns
from vfp_cli.config.measured import Reader, Record, read
from vfp_cli.config.relevance import OWNERS
from vfp_cli.config.schema import InputsFile, Observations
from vfp_cli.dynamics.inputs import Holds, Inputs, Series
from vfp_cli.experiment.held_out import holding_out
from vfp_cli.experiment.sources import Measured
from vfp_cli.models.model import Model
from vfp_cli.observations.build import LIKELIHOODS, observed_indices
from vfp_cli.observations.likelihood import Likelihood
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, SettingError, log, suggest
from vfp_cli.support.settings import check, parse

_OF_TWINS = ("path", "interval", "indices", "outliers")
_OF_ARRAYS = ("time_unit", "held_out", "reject", *OWNERS)


@dataclass(frozen=True)
class Given:
    """`data` is a table or its path. With `values`, it is only their times.

    Attributes:
        keys: Any others of the section `observations`.
    """

    data: Any
    values: Any = None
    variance: Any = None
    deviation: Any = None
    inputs: Any = None
    observed: Sequence[int | str] | None = None
    likelihood: Likelihood | str | None = None
    holds: Holds = "after"
    start: Any = None
    subjects: Any = None
    keys: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, data: Any, values: Any, keys: Mapping[str, Any], **named: Any) -> "Given":
        """The times may come by their own name too."""
        keys = dict(keys)
        if (data is None) == ((times := keys.pop("times", None)) is None):
            raise InputError("give the readings: a table or its path, or `times` and `values`.")
        return cls(times if data is None else data, values, keys=keys, **named)

    def sources(self, model: Model, reader: Reader = read) -> dict[str, Measured]:
        """One for each subject, with its rows in order of time."""
        check("holds", self.holds, Holds)
        if self.values is not None:
            return self._of_arrays(model)
        if not (is_table(self.data) or isinstance(self.data, str | os.PathLike)):
            raise InputError(
                "give a DataFrame, a Series, a Dataset or a path; or times and values."
            )
        data, keys = _as_source(self.data), {"deviation": self.deviation}
        if not isinstance(self.deviation, str | Mapping | None):
            raise InputError("with a table, `deviation` names the columns of the readings' errors.")
        if self.subjects is not None:
            raise InputError("with a table, name the column of the subjects in `subject_column`.")
        given, driving = self._settings(keys), self.inputs
        if isinstance(driving, Mapping) and not is_table(driving):
            raise InputError("with a table, inputs are columns of it, or a table of their own.")
        if hasattr(data, "to_frame") and self.observed is not None and len(self.observed) == 1:
            data = data.rename(self._observed_names(model)[0]) if not given.columns else data
        inputs = InputsFile(holds=self.holds)
        errors = self.variance, self._shape(given)
        record = Record(data, given, _as_source(driving), inputs, *errors, self.start, strict=True)
        return replace(record, observed=self._indices(model)).sources(model, reader)

    def _settings(self, own: Mapping[str, Any]) -> Observations:
        known = [one.name for one in fields(Observations) if one.name not in _OF_TWINS]
        keys = dict(self.keys)
        for name, value in keys.items():
            if name not in known:
                raise SettingError(name, value, f"no such argument. {suggest(name, known)}")
            if name in OWNERS and self.likelihood != OWNERS[name]:
                log.warning(f"`{name}` has no effect unless likelihood='{OWNERS[name]}'.")
            if name in ("held_out", "missing") and np.isscalar(value):
                keys[name] = [value]
        if isinstance(self.likelihood, str) and self.likelihood in LIKELIHOODS:
            keys["likelihood"] = self.likelihood
        return parse(Observations, keys | dict(own), "")

    def _shape(self, given: Observations) -> Likelihood | str:
        named = isinstance(self.likelihood, str) and self.likelihood in LIKELIHOODS
        return given.build_likelihood() if named else self.likelihood or "gaussian"

    def _indices(self, model: Model) -> list[int] | None:
        return None if self.observed is None else observed_indices(model, self.observed).tolist()

    def _observed_names(self, model: Model) -> list[str]:
        return list(map(model.observables.name, self._indices(model) or ()))

    def _of_arrays(self, model: Model) -> dict[str, Measured]:
        given, offered, observed = self._settings({}), model.observables, self.observed
        if idle := [name for name in self.keys if name not in _OF_ARRAYS]:
            raise InputError(f"`{idle[0]}` goes with a table, and not with times and values.")
        if observed is None and (columns := named_columns(self.values)):
            found = {offered.find(name) for name in columns}
            usual = observed_indices(model, None).tolist()
            if None not in found and found != set(usual):
                observed = sorted(index for index in found if index is not None)
        own_errors, has_variance = self.deviation is not None, self.variance is not None
        network = as_network(model, observed, self.variance, self._shape(given), own_errors)
        network = replace(network, reject=given.reject)
        times, clock = as_times(self.data, given.time_unit)
        readings = as_readings(network, offered, times, self.values, self.deviation, has_variance)
        inputs = as_inputs(model, self.inputs, len(times))
        start = None if self.start is None else clock.time("start", self.start)

        def source(rows: Array) -> Measured:
            driving = _inputs(inputs, times, rows, self.holds)
            whole = Measured(network, readings.rows(rows), driving, clock, start)
            return holding_out(whole, given.held_out, network.labels)

        return {name: source(rows) for name, rows in _rows(times, self.subjects).items()}


def only_subject(sources: Mapping[str, Measured]) -> Measured:
    if len(sources) > 1:
        raise InputError(
            f"a run follows one subject, and there are {len(sources)}. Choose one, as in "
            f"subject='{next(iter(sources))}', or use `infer` or `fit`."
        )
    return next(iter(sources.values()))


def _as_source(given: Any) -> Any:
    return os.path.expanduser(given) if isinstance(given, str | os.PathLike) else given  # noqa: PTH111


def _rows(times: Array, subjects: Any) -> dict[str, Array]:
    """Each subject's, in order of time."""
    labels = np.full(len(times), "") if subjects is None else np.asarray(subjects)
    if labels.shape != times.shape:
        raise InputError(f"subjects must be {len(times)} labels, one for each row of values.")
    each = {str(one): np.flatnonzero(labels == one) for one in dict.fromkeys(labels.tolist())}
    if any((np.diff(times[rows]) < 0).any() for rows in each.values()):
        log.warning("the rows are not in order of time, and were sorted. So is the result.")
    return {name: rows[np.argsort(times[rows], kind="stable")] for name, rows in each.items()}


def _inputs(columns: Mapping[str, Array], times: Array, rows: Array, holds: Holds) -> Inputs:
    def place(row: int) -> str:
        return f"row {rows[row]}"

    series = {name: Series(times[rows], column[rows], place) for name, column in columns.items()}
    return Inputs(series, holds, beside_readings=True)
