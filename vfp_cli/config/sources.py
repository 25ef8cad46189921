"""Build a run's source of observations from its settings, reading its files."""

import dataclasses
from typing import Any

from vfp_cli.config import registry
from vfp_cli.config.measured import Reader, Record, network_of, read, read_inputs
from vfp_cli.config.schema import Settings
from vfp_cli.dynamics.inputs import Inputs
from vfp_cli.experiment.sources import Source, Twin
from vfp_cli.models.model import Model, as_model
from vfp_cli.models.source import Custom
from vfp_cli.support.clock import Clock
from vfp_cli.support.errors import SettingError
from vfp_cli.support.user_code import UserObject


def build_model(
    section: dict[str, Any], members: int, priors: dict[str, Any], scored: bool
) -> Model:
    return as_model(_protocol_of(registry.build("model", section)), members, priors, scored)


def declares_priors(config: dict[str, Any]) -> bool:
    """Whether the config or its model names any, whatever is wrong with them."""
    component = registry.build("model", config["model"])
    if config.get("priors"):
        return True
    return bool(UserObject(_protocol_of(component)).get("priors"))


def _protocol_of(component: Any) -> Any:
    """A simulator obeys the user's protocol itself; `model=custom` names a class that does."""
    return component.class_source if isinstance(component, Custom) else component


def build_sources(settings: Settings, model: Model, reader: Reader = read) -> dict[str, Source]:
    """One for each subject that the settings choose. Without subjects there is one, for ""."""
    if settings.inputs.path is not None and not model.input_names:
        raise SettingError("inputs.path", settings.inputs.path, "the model has no `input_names`.")
    if settings.observations.path is None:
        return {"": _twin(settings, model)}
    given, inputs = settings.observations, settings.inputs
    errors = given.variance, given.build_likelihood()
    record = Record(given.path, given, inputs.path, inputs, *errors, given.start, settings.cycles)
    if (problem := petab_of(model)) is not None and given.path == problem.path:
        record = dataclasses.replace(record, data=problem.readings, label=problem.path)
        if given.likelihood == "gaussian":
            record = dataclasses.replace(record, likelihood=problem.likelihood)
    return dict(record.sources(model, reader))


def petab_of(model: Model) -> Any:
    """The PEtab problem that `model` is, which brings its own readings; or None."""
    inner = model.user.inner
    return inner if hasattr(inner, "nominal_log_likelihood") else None


def _twin(settings: Settings, model: Model) -> Twin:
    given, inputs, clock = settings.observations, Inputs(), Clock()
    assert settings.cycles is not None
    if model.input_names:
        if settings.inputs.path is None:
            names = ", ".join(model.input_names)
            raise SettingError("inputs.path", None, f"give a file of the model's inputs: {names}.")
        # Having no calendar, this clock takes its origin from the file.
        clock = Clock(unit=given.time_unit, calendar="")
        table = read_inputs(settings.inputs.path, settings.inputs, model, clock)
        inputs, clock = Inputs(table.inputs, settings.inputs.holds), table.clock
    nature = None
    if settings.truth:
        section = _merged(settings.model, settings.truth)
        try:
            nature = build_model(section, 2, settings.priors, scored=True)
        except SettingError as error:
            key = error.key.replace("model", "truth", 1)
            raise SettingError(key, error.value, error.problem) from None
    network = network_of(model, given.indices, given.variance, given.build_likelihood())
    network = dataclasses.replace(network, reject=given.reject)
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
