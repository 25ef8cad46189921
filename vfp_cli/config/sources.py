"""Build a run's source of observations from its settings, reading its files."""

import dataclasses
import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from vfp_cli.config import registry
from vfp_cli.config.schema import File, Settings
from vfp_cli.dynamics.inputs import Inputs
from vfp_cli.experiment.experiment import Experiment
from vfp_cli.experiment.sources import Measured, Source, Twin
from vfp_cli.models.base import Model
from vfp_cli.observations.build import build_network, find_bad_reading, observables
from vfp_cli.observations.network import Network
from vfp_cli.support.clock import Clock
from vfp_cli.support.errors import InputError, SettingError, log, suggest
from vfp_cli.support.names import Names
from vfp_cli.support.user_code import ClassSource, UserObject
from vfp_cli.tables.request import Request, Table


def build_model(
    section: dict[str, Any], members: int, priors: dict[str, Any], scored: bool
) -> Model:
    component = registry.build("model", section)
    if section["name"] == "custom":
        return component.build(members, priors, scored)
    if priors:
        problem = "a built-in model declares no parameters. Give `vfp fit` a range for its keys."
        raise SettingError(f"priors.{next(iter(priors))}", next(iter(priors.values())), problem)
    return component


def declares_priors(config: dict[str, Any]) -> bool:
    """Whether the config or its model names any, whatever is wrong with them."""
    section = config["model"]
    if config.get("priors") or section.get("name") != "custom":
        return bool(config.get("priors"))
    custom = registry.build("model", section)
    return bool(UserObject(ClassSource("model", custom.source, custom.params)).get("priors"))


def build_sources(settings: Settings, model: Model) -> dict[str, Source]:
    """One for each subject that the settings choose. Without subjects there is one, for ""."""
    if settings.inputs.path is not None and not model.input_names:
        raise SettingError("inputs.path", settings.inputs.path, "the model has no `input_names`.")
    if settings.observations.path is None:
        return {"": _twin(settings, model)}
    given, apart = settings.observations, settings.inputs.path is not None
    request = dataclasses.replace(
        _request(given, observables(model), Clock(unit=given.time_unit)),
        deviation=given.deviation,
        subject_column=given.subject_column,
        inputs=Names(() if apart else model.input_names),
        input_columns={} if apart else settings.inputs.columns,
    )
    tables = _read(request)
    if given.subject is not None:
        if (name := str(given.subject)) not in tables:
            advice = suggest(name, tables)
            raise SettingError("observations.subject", name, f"no such subject. {advice}")
        tables = {name: tables[name]}
    shared = None
    if apart:
        shared = read_inputs(settings.inputs, model, next(iter(tables.values())).clock)
    return {name: _measured(settings, model, request, one, shared) for name, one in tables.items()}


def read_inputs(given: File, model: Model, clock: Clock) -> Table:
    """The inputs in a file of their own, by the observations' `clock`."""
    request = dataclasses.replace(
        _request(given, Names(()), clock),
        group="inputs",
        inputs=Names(model.input_names),
        input_columns=given.columns,
        columns={},
    )
    return _read(request)[""]


def _read(request: Request) -> dict[str, Table]:
    from vfp_cli.tables.read import read_subjects  # a twin experiment starts quicker without

    return read_subjects(request)


def _request(given: File, offered: Names, clock: Clock) -> Request:
    keys = {field.name: getattr(given, field.name) for field in dataclasses.fields(File)}
    keys["decimal"] = {"point": ".", "comma": ",", None: None}[given.decimal]
    return Request(Path(keys.pop("path")), offered, clock=clock, **keys)


def _twin(settings: Settings, model: Model) -> Twin:
    given, inputs, clock = settings.observations, Inputs(), Clock()
    assert settings.cycles is not None
    if model.input_names:
        if settings.inputs.path is None:
            names = ", ".join(model.input_names)
            raise SettingError("inputs.path", None, f"give a file of the model's inputs: {names}.")
        # Having no calendar, this clock takes its origin from the file.
        table = read_inputs(settings.inputs, model, Clock(unit=given.time_unit, calendar=""))
        inputs, clock = Inputs(table.inputs, settings.inputs.holds), table.clock
    nature = None
    if settings.truth:
        section = _merged(settings.model, settings.truth)
        try:
            nature = build_model(section, 2, settings.priors, scored=True)
        except SettingError as error:
            key = error.key.replace("model", "truth", 1)
            raise SettingError(key, error.value, error.problem) from None
    network = _network(settings, model, given.indices)
    return Twin(
        network, float(given.interval), settings.cycles, given.outliers, inputs, nature, clock
    )


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    nested = {
        key: _merged(base[key], value)
        for key, value in changes.items()
        if isinstance(value, dict) and isinstance(base.get(key), dict)
    }
    return base | changes | nested


def _measured(
    settings: Settings, model: Model, request: Request, table: Table, driving: Table | None
) -> Measured:
    """`driving` holds the inputs, if they have a file of their own."""
    given = settings.observations
    if (settings.cycles or 0) > len(table.times):
        problem = f"{given.path} has only {len(table.times)} rows. Leave cycles out to use all."
        raise SettingError("cycles", settings.cycles, problem)
    network = _network(settings, model, table.indices, table)
    if fault := find_bad_reading(network, table):
        row, column, problem = fault
        problem = f"{table.values[row, column]:g}: {problem} See observations.likelihood."
        raise request.fail(problem, int(table.lines[row, column]), table.labels[column])
    driving = driving or table
    inputs = Inputs(driving.inputs, settings.inputs.holds, driving.inputs_beside)
    network = dataclasses.replace(network, names=network.names or table.labels)
    start = table.clock.time(given.start) if isinstance(given.start, str) else given.start
    if start is None and given.start is not None:
        problem = (
            "use a number or, if the file has dates, one such as 2024-01-31 or 2024-01-31T12:00."
        )
        raise SettingError("observations.start", given.start, problem)
    return Measured(network, table.rows(slice(settings.cycles)), inputs, table.clock, start)


def _network(
    settings: Settings, model: Model, observed: Any, table: Table | None = None
) -> Network:
    given = settings.observations
    labels, own = (table.labels, table.has_own_errors()) if table else (None, None)
    network = build_network(model, observed, given.variance, given.build_likelihood(), labels, own)
    needless = network.own_deviation or (own is not None and own.all())
    if given.variance is None and network.likelihood.has_deviation and not needless:
        log.warning("observations.variance is not set, so 1 is used. Set it in your own units.")
    return network


def input_digest(settings: Settings, experiment: Experiment, cycles: int) -> str:
    """Stands for the user's code, and for the rows of their files that the first `cycles` use."""
    model, source = experiment.model, experiment.source
    digest = hashlib.sha256(model.file.read_bytes() if model.file else b"")
    arrays: list[Any] = []
    if isinstance(source, Measured):
        used = source.readings.rows(slice(cycles))
        sides = used.sides if used.sides is not None and used.sides.any() else None
        arrays += [used.times, used.values, source.network.indices]
        arrays += [table for table in (used.deviations, sides) if table is not None]
    span = source.timeline.span(0)[0], source.timeline.span(cycles - 1)[1]
    for name in model.input_names:
        arrays += source.inputs.rows_used(name, *span, model.reads_inputs_at_cycles)
    for values in arrays:
        digest.update(np.ascontiguousarray(values).data)
    for group, section in (("filter", settings.filter), ("truth", settings.truth)):
        if "source" in section and (file := ClassSource(group, section["source"], {}).load()[1]):
            digest.update(file.read_bytes())
    return digest.hexdigest()


def files_digest(config: dict[str, Any]) -> str:
    """Stands for the user's files. Trials from before and after a change must not be mixed."""
    paths = [config.get(group, {}).get("path") for group in ("observations", "inputs")]
    for group in ("model", "filter", "truth"):
        if source := config.get(group, {}).get("source"):
            paths.append(ClassSource(group, source, {}).load()[1])
    digest = hashlib.sha256()
    for path in filter(None, paths):
        try:
            with Path(path).open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    return digest.hexdigest()
