"""`read_sources`: any table of observations, or none, becomes a source for each subject."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from vfp_cli.models.dynamics.inputs import Inputs
from vfp_cli.models.model import Model
from vfp_cli.observations.likelihood import Additive, Likelihood
from vfp_cli.observations.network import Network
from vfp_cli.observations.readings import Series
from vfp_cli.observations.tables.request import Request, Table
from vfp_cli.runs.arrays import Arrays, InputArrays, RowByRow
from vfp_cli.runs.moving import MovingSensors
from vfp_cli.runs.networks import (
    NO_ERRORS,
    as_likelihood,
    build_network,
    observed_indices,
    require_usable,
)
from vfp_cli.runs.schema import File, InputsFile
from vfp_cli.runs.scoring.held_out import holding_out
from vfp_cli.runs.sources import Arriving, Measured, Source, Twin
from vfp_cli.runs.spec import Spec
from vfp_cli.support.arrays import Array
from vfp_cli.support.clock import Clock
from vfp_cli.support.errors import InputError, SettingError, log, suggest
from vfp_cli.support.names import Names


def read_sources(spec: Spec, model: Model) -> dict[str, Source]:
    """Return a source for each subject that the spec chooses; without subjects, one for ""."""
    data, driving = spec.observations.path, spec.inputs.path
    if not (model.input_names or isinstance(driving, InputArrays | None)):
        raise SettingError("inputs.path", _shown(driving), "the model has no `input_names`.")
    if data is None:
        return {"": _twin(spec, model)}
    if isinstance(data, RowByRow):
        return {"": _arriving(spec, model)}
    if model.has_moving_sensors and not isinstance(data, Arrays):
        return {"": read_moving(spec, model, data)}
    request, likelihood = _observations_request(spec, model)
    tables = data.tables(spec, model) if isinstance(data, Arrays) else _read(request, spec.tables)
    if (subject := spec.observations.subject) is not None:
        if str(subject) not in tables:
            advice = suggest(str(subject), tables)
            raise SettingError("observations.subject", subject, f"no such subject. {advice}")
        tables = {str(subject): tables[str(subject)]}
    sources: dict[str, Source] = {}
    for name, table in tables.items():
        inputs = table if driving is None else read_inputs(spec, model, table.clock, name)
        sources[name] = _measured(spec, model, request, likelihood, table, inputs)
    return sources


def read_inputs(
    spec: Spec, model: Model, clock: Clock, subject: str = "", keys: InputsFile | None = None
) -> Table:
    """Read one subject's inputs from a table of their own, by the observations' `clock`.

    Args:
        keys: The table and how to read it, if these are not the spec's `inputs`.
    """
    keys = keys or spec.inputs
    request = replace(
        request_of(keys.path, keys, Names(()), clock),
        group="inputs",
        inputs=Names(model.input_names),
        impulses=model.impulse_names,
        input_columns=keys.columns,
        columns={},
        subject_column=keys.subject_column or spec.observations.subject_column,
        may_lack_subjects=keys.subject_column is None,
    )
    tables = _read(request, spec.tables if keys is spec.inputs else {})
    if "" in tables or subject in tables:
        return tables.get("") or tables[subject]
    from vfp_cli.observations.tables.choice import matching

    if not subject:
        raise request.fail("it has subjects, and the observations have none. See inputs.select.")
    if alike := matching(subject, names := list(tables)):
        return tables[names[alike[0]]]
    if set(model.impulse_names) != set(model.input_names):
        raise request.fail(f"there is no row for the subject '{subject}'.")
    request.warn(f"there is no row for the subject '{subject}', who so gets no impulse.")
    no_impulse = Series(np.zeros(1), np.zeros(1))
    return replace(tables[names[0]], inputs=dict.fromkeys(model.input_names, no_impulse))


def read_moving(spec: Spec, model: Model, data: Any, time: float | None = None) -> MovingSensors:
    """Read observations of fields, which have their places. Each of their times is a cycle.

    Args:
        time: The time of them all, if they are one update of an `Assimilator`.
    """
    from vfp_cli.observations.tables.record_files import read_records  # pandas is slow to import

    keys, state = spec.observations, model.geometry.fields
    likelihood = as_likelihood(keys.build_likelihood(), model.has_likelihood)
    if not isinstance(likelihood, Additive) or keys.subject_column is not None:
        raise InputError("observations of fields have no subjects, and Gaussian or robust errors.")
    request = replace(request_of(data, keys, Names(()), Clock()), deviation=keys.deviation)
    table = read_records(request, state.fields, keys.variance, keys.held_out, any_name=False)
    stamps, clock = table.stamps, Clock(unit=keys.time_unit)
    if time is not None:
        if stamps is not None and np.ptp(stamps.values) > 0:
            raise request.fail("its rows are of several times. Give each time its own update.")
        records = replace(table.records, times=np.full(len(table.records), time))
    elif stamps is None:
        raise request.fail("no column gives the time. See observations.time_column.")
    else:
        clock = stamps.clock(stamps.values.min(), keys.time_unit)
        records = replace(table.records, times=np.asarray(stamps.on(clock)))
    operator, times = state.operator(records), np.unique(records.times)
    _require_cycles(spec, request, len(times))
    times, outside = times[: spec.cycles], np.diff(operator.indptr) == 0
    if outside.any():
        request.warn(
            f"{outside.sum():,} observations lie on land or off the grid, and are not used. "
            f"The first is observation {outside.argmax() + 1}."
        )
    usable = ~outside & ~np.isnan(records.values) & (records.times <= times[-1])
    if not (usable & ~table.held_out).any():
        raise request.fail("no observation is left to assimilate.")

    def source(chosen: Array, reject: float | None = None) -> MovingSensors:
        rows = np.flatnonzero(usable & chosen)
        return MovingSensors.of(state, records[rows], operator[rows], times, likelihood, reject)

    assimilated = source(~table.held_out, keys.reject)
    if time is not None:
        return assimilated
    return replace(
        assimilated,
        inputs=_inputs_apart(spec, model, clock)[0],
        clock=clock,
        start=_start(spec, clock),
        held_out=source(table.held_out) if (usable & table.held_out).any() else None,
        understood=table.understood,
    )


def request_of(data: Any, keys: File, offered: Names, clock: Clock) -> Request:
    values = {key.name: getattr(keys, key.name) for key in fields(File) if key.name != "path"}
    values["decimal"] = {"point": ".", "comma": ",", None: None}[keys.decimal]
    source = Path(data).expanduser() if isinstance(data, str | Path) else data
    return Request(source, offered, clock=clock, **values)


def petab_of(model: Model) -> Any:
    """Return the PEtab problem that `model` is, which brings its own observations; or None."""
    return model.user.inner if hasattr(model.user.inner, "nominal_log_likelihood") else None


def _observations_request(spec: Spec, model: Model) -> tuple[Request, Likelihood | str]:
    keys, has_inputs = spec.observations, spec.inputs.path is None
    data: Any = keys.path
    likelihood, label = keys.build_likelihood(), ""
    problem = petab_of(model)
    if isinstance(data, Arrays):
        label = "values"
    elif problem is not None and isinstance(data, str) and data == problem.path:
        data, label = problem.readings, problem.path
        likelihood = problem.likelihood if likelihood == "gaussian" else likelihood
    elif hasattr(data, "to_frame") and len(keys.indices or ()) == 1 and not keys.columns:
        data = data.rename(model.observables.name(observed_indices(model, keys.indices)[0]))
    request = replace(
        request_of(data, keys, model.observables, Clock(unit=keys.time_unit)),
        label=label,
        deviation=keys.deviation,
        subject_column=keys.subject_column,
        inputs=Names(model.input_names if has_inputs else ()),
        impulses=model.impulse_names,
        input_columns=spec.inputs.columns if has_inputs else {},
    )
    return request, likelihood


def _read(request: Request, known: dict[str, dict[str, Table]]) -> dict[str, Table]:
    """Read a table unless it is `known`, as it is to each later trial of a fit."""
    from vfp_cli.observations.tables.read import (
        read_subjects,  # a twin experiment starts quicker without
    )

    names = [(each.names, each.count) for each in (request.offered, request.inputs)]
    key = repr(vars(request) | {"source": request.name, "offered": names, "inputs": None})
    if key not in known:
        known[key] = read_subjects(request)
    return known[key]


def _measured(
    spec: Spec,
    model: Model,
    request: Request,
    likelihood: Likelihood | str,
    table: Table,
    driving: Table,
) -> Measured:
    """Make one subject's source. Its inputs are in `driving`, which may be the same `table`."""
    keys, is_arrays = spec.observations, isinstance(request.source, Arrays)
    understood = (
        table.understood if driving is table else f"{table.understood}\n{driving.understood}"
    )
    _require_cycles(spec, request, len(table.times))
    if keys.indices is not None and not is_arrays:
        table = _selected(table, observed_indices(model, keys.indices).tolist(), request)

    def place(row: int, column: int) -> str:
        line = int(table.lines[row, column])
        return request.place(line if table.has_lines else f"row {line}", table.labels[column])

    network = _network(spec, model, likelihood, table)
    require_usable(network, table, place)
    source = Measured(
        replace(network, names=network.names or table.labels),
        table.rows(slice(spec.cycles)),
        Inputs(driving.inputs, spec.inputs.holds, driving.inputs_beside),
        table.clock,
        _start(spec, table.clock),
        understood=understood,
    )
    source = holding_out(source, keys.held_out, table.labels)
    network = replace(source.network, reject=keys.reject)
    return replace(source, network=network if is_arrays else network.in_models_order())


def _twin(spec: Spec, model: Model) -> Twin:
    keys, interval = spec.observations, float(spec.observations.interval)
    assert spec.cycles is not None
    if isinstance(arrays := spec.inputs.path, InputArrays):
        inputs, clock = (
            Inputs(arrays.during_cycles(model, interval, spec.cycles), "before"),
            Clock(),
        )
    else:
        # Having no calendar, this clock takes its origin from the file.
        inputs, clock = _inputs_apart(spec, model, Clock(unit=keys.time_unit, calendar=""))
    network = replace(_network(spec, model, keys.build_likelihood()), reject=keys.reject)
    return Twin(network, interval, spec.cycles, keys.outliers, inputs, clock=clock)


def _arriving(spec: Spec, model: Model) -> Arriving:
    """Make the source of an `Assimilator`.

    Without a variance, the errors are the model's, or else each observation brings its own.
    """
    keys, variance = spec.observations, spec.observations.variance
    if model.has_moving_sensors and isinstance(variance, dict) and not model.state_names:
        variance = 1.0  # those by the fields' names are for the tables to come
    awaits_errors = variance is None and not model.has_deviation
    has_errors = np.full(len(observed_indices(model, keys.indices)), awaits_errors)
    likelihood = keys.build_likelihood()
    network = build_network(model, keys.indices, variance, likelihood, None, has_errors)
    return Arriving.of(network, model.input_names, spec.inputs.holds, _start(spec, Clock()))


def _inputs_apart(spec: Spec, model: Model, clock: Clock) -> tuple[Inputs, Clock]:
    """Read the inputs of a run whose observations can hold none, and return their clock."""
    if not model.input_names:
        return Inputs(), Clock()
    if spec.inputs.path is None:
        names = ", ".join(model.input_names)
        raise SettingError("inputs.path", None, f"give a file of the model's inputs: {names}.")
    table = read_inputs(spec, model, clock)
    return Inputs(table.inputs, spec.inputs.holds), table.clock


def _network(
    spec: Spec, model: Model, likelihood: Likelihood | str, table: Table | None = None
) -> Network:
    variance = spec.observations.variance
    if table is None:
        network = build_network(model, spec.observations.indices, variance, likelihood)
        lacks_errors = True
    else:
        has_errors = table.has_deviations()
        network = build_network(
            model, table.indices, variance, likelihood, table.labels, has_errors
        )
        lacks_errors = not (has_errors.all() or np.isnan(table.values).all())
    if variance is None and network.needs_errors and lacks_errors:
        if spec.door.requires_errors:
            raise InputError(NO_ERRORS if table else "give the `variance` of the observations.")
        log.warning("observations.variance is not set, so 1 is used. Set it in your own units.")
    return network


def _selected(table: Table, indices: list[int], request: Request) -> Table:
    """Keep only the columns that observe these quantities, in this order."""
    if absent := [index for index in indices if index not in table.indices]:
        raise request.fail(f"`observed` names '{request.offered.name(absent[0])}', which it lacks.")
    kept = [
        column
        for wanted in dict.fromkeys(indices)
        for column, index in enumerate(table.indices)
        if index == wanted
    ]
    return replace(
        table,
        **vars(table.columns(np.array(kept))),
        labels=[table.labels[column] for column in kept],
        indices=[table.indices[column] for column in kept],
        lines=table.lines[:, kept],
    )


def _require_cycles(spec: Spec, request: Request, rows: int) -> None:
    if (spec.cycles or 0) > rows:
        problem = f"{request.name} has only {rows} rows of times. Leave cycles out to use all."
        raise SettingError("cycles", spec.cycles, problem)


def _start(spec: Spec, clock: Clock) -> float | None:
    start = spec.observations.start
    return None if start is None else clock.time("observations.start", start)


def _shown(data: Any) -> str:
    return data if isinstance(data, str) else type(data).__name__
