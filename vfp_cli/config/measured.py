"""From a table and its keys to the readings of a run, for the commands and for Python alike."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from vfp_cli.config.schema import File, InputsFile, Observations
from vfp_cli.dynamics.inputs import Inputs
from vfp_cli.experiment.held_out import holding_out
from vfp_cli.experiment.sources import Measured
from vfp_cli.models.model import Model
from vfp_cli.observations.build import build_network, find_bad_reading
from vfp_cli.observations.likelihood import Likelihood
from vfp_cli.observations.network import Network
from vfp_cli.support.clock import Clock
from vfp_cli.support.errors import InputError, SettingError, log, suggest
from vfp_cli.support.names import Names
from vfp_cli.tables.request import Request, Table

Reader: TypeAlias = Callable[[Request], dict[str, Table]]


def read(request: Request) -> dict[str, Table]:
    from vfp_cli.tables.read import read_subjects  # a twin experiment starts quicker without

    return read_subjects(request)


class Remembering:
    """A `Reader` that reads each source once, for the many runs of a fit."""

    def __init__(self) -> None:
        self._known: dict[str, dict[str, Table]] = {}

    def __call__(self, request: Request) -> dict[str, Table]:
        names = [(one.names, one.count) for one in (request.offered, request.inputs)]
        key = repr([vars(request) | {"source": request.name, "offered": names, "inputs": None}])
        if key not in self._known:
            self._known[key] = read(request)
        return self._known[key]


@dataclass(frozen=True)
class Record:
    """The `data` to read with the keys `given`. Inputs come from `driving`, if that is set.

    `variance`, `likelihood` and `start` stand apart, since Python may give them as objects.

    Attributes:
        observed: If set, only these of the model's observables are read, and in this order.
        strict: Whether readings without errors are refused.
        label: What messages call the `data`, if that is no file.
    """

    data: Any
    given: Observations
    driving: Any
    inputs: InputsFile
    variance: Any
    likelihood: Likelihood | str
    start: Any = None
    cycles: int | None = None
    observed: list[int] | None = None
    strict: bool = False
    label: str = ""

    def sources(self, model: Model, reader: Reader = read) -> dict[str, Measured]:
        """One for each subject that the keys choose. Without subjects there is one, for ""."""
        if model.geometry.fields is not None and not model.observes:
            return {"": self._moving(model, reader)}
        given, apart = self.given, self.driving is not None
        request = replace(
            request_of(self.data, given, model.observables, Clock(unit=given.time_unit)),
            label=self.label,
            deviation=given.deviation,
            subject_column=given.subject_column,
            inputs=Names(() if apart else model.input_names),
            input_columns={} if apart else self.inputs.columns,
        )
        tables = reader(request)
        if given.subject is not None:
            if (name := str(given.subject)) not in tables:
                advice = suggest(name, tables)
                raise SettingError("observations.subject", name, f"no such subject. {advice}")
            tables = {name: tables[name]}
        clock, shared = next(iter(tables.values())).clock, None
        if apart:
            shared = read_inputs(self.driving, self.inputs, model, clock, reader)
        return {name: self._measured(model, request, one, shared) for name, one in tables.items()}

    def _moving(self, model: Model, reader: Reader) -> Measured:
        from vfp_cli.config.moving import moving_source  # pandas is slow to import

        request = request_of(self.data, self.given, Names(()), Clock(unit=self.given.time_unit))
        source = moving_source(self, model, replace(request, deviation=self.given.deviation))
        start = None if self.start is None else source.clock.time("observations.start", self.start)
        inputs = Inputs()
        if model.input_names:
            if self.driving is None:
                raise SettingError("inputs.path", None, "a model with fields has its inputs apart.")
            table = read_inputs(self.driving, self.inputs, model, source.clock, reader)
            inputs = Inputs(table.inputs, self.inputs.holds)
        return replace(source, start=start, inputs=inputs)

    def _measured(
        self, model: Model, request: Request, table: Table, driving: Table | None
    ) -> Measured:
        if (self.cycles or 0) > len(table.times):
            problem = (
                f"{request.name} has only {len(table.times)} rows. Leave cycles out to use all."
            )
            raise SettingError("cycles", self.cycles, problem)
        if self.observed is not None:
            table = _only(table, self.observed, request)
        errors = self.variance, self.likelihood
        network = network_of(model, table.indices, *errors, table, self.strict)
        if fault := find_bad_reading(network, table):
            row, column, problem = fault
            problem = f"{table.values[row, column]:g}: {problem} See observations.likelihood."
            line = int(table.lines[row, column])
            raise request.fail(
                problem, line if table.has_lines else f"row {line}", table.labels[column]
            )
        understood = "\n".join(one.understood for one in (table, driving) if one is not None)
        driving, start = driving or table, self.start
        source = Measured(
            replace(network, names=network.names or table.labels),
            table.rows(slice(self.cycles)),
            Inputs(driving.inputs, self.inputs.holds, driving.inputs_beside),
            table.clock,
            None if start is None else table.clock.time("observations.start", start),
            understood=understood,
        )
        source = holding_out(source, self.given.held_out, table.labels)
        return replace(
            source, network=replace(source.network, reject=self.given.reject).in_models_order()
        )


def read_inputs(data: Any, given: File, model: Model, clock: Clock, reader: Reader = read) -> Table:
    """The inputs in a table of their own, by the observations' `clock`."""
    request = replace(
        request_of(data, given, Names(()), clock),
        group="inputs",
        inputs=Names(model.input_names),
        input_columns=given.columns,
        columns={},
    )
    return reader(request)[""]


def network_of(
    model: Model,
    observed: Any,
    variance: Any,
    shape: Likelihood | str,
    table: Table | None = None,
    strict: bool = False,
) -> Network:
    labels, own = (table.labels, table.has_own_errors()) if table else (None, None)
    network = build_network(model, observed, variance, shape, labels, own)
    needless = network.own_deviation or (own is not None and own.all())
    if variance is None and network.likelihood.has_deviation and not needless:
        if strict:
            raise InputError("give the readings' errors, as `variance` or as `deviation`.")
        log.warning("observations.variance is not set, so 1 is used. Set it in your own units.")
    return network


def _only(table: Table, indices: list[int], request: Request) -> Table:
    if absent := [index for index in indices if index not in table.indices]:
        raise request.fail(f"`observed` names '{request.offered.name(absent[0])}', which it lacks.")
    kept = [
        n for index in dict.fromkeys(indices) for n, own in enumerate(table.indices) if own == index
    ]
    labels, own = [table.labels[n] for n in kept], [table.indices[n] for n in kept]
    readings = vars(table.columns(np.array(kept)))
    return replace(table, **readings, labels=labels, indices=own, lines=table.lines[:, kept])


def request_of(data: Any, given: File, offered: Names, clock: Clock) -> Request:
    keys = {
        field.name: getattr(given, field.name) for field in fields(File) if field.name != "path"
    }
    keys["decimal"] = {"point": ".", "comma": ",", None: None}[given.decimal]
    return Request(Path(data) if isinstance(data, str) else data, offered, clock=clock, **keys)
