"""Drop the settings that a run does not use, and warn of those that the user gave."""

from collections.abc import Iterator, Sequence
from typing import Any

from vfp_cli.config import registry
from vfp_cli.config.schema import File
from vfp_cli.experiment.experiment import Experiment
from vfp_cli.experiment.sources import Measured
from vfp_cli.support.errors import SettingError, log, suggest
from vfp_cli.support.settings import check, schema_of

FILE_KEYS = tuple(key for key in schema_of(File) if key != "path")
TWIN_KEYS = ("interval", "indices", "outliers")
OWNERS = {
    "degrees_of_freedom": "student_t",
    "threshold": "huber",
    "dispersion": "negative_binomial",
}
"""The likelihood that each of these keys belongs to."""
PARTS = ("integrator", "covariance")


def prune(config: dict[str, Any], typed: Sequence[str]) -> None:
    """Remove from `config`, in place, every key that would have no effect."""
    if config["filter"]["name"] == "auto":
        warn_idle("members", "with filter=auto, which chooses them", typed)
    for key, reason in list(_idle_keys(config)):
        *sections, last = key.split(".")
        node = config
        for section in sections:
            node = node.get(section, {})
        if last in node:
            del node[last]
            warn_idle(key, reason, typed)


def warn_idle(key: str, reason: str, typed: Sequence[str]) -> None:
    for given in dict.fromkeys(typed):
        if given == key or given.startswith(f"{key}."):
            log.warning(f"the setting '{given}' has no effect {reason}.")


def warn_idle_in(experiment: Experiment, typed: Sequence[str]) -> None:
    """Warn of the settings whose idleness shows only once the model and its files are known."""
    model, source = experiment.model, experiment.source
    if not model.feasible_set:
        for key in ("metric", "stabilization", "constraint_variance"):
            warn_idle(f"filter.{key}", "on a model without constraints", typed)
    if not model.input_names:
        warn_idle("inputs", "on a model without `input_names`", typed)
    if isinstance(source, Measured):
        if not source.clock.origin:
            warn_idle("observations.time_unit", "on times that are plain numbers", typed)
        if source.readings.has_own_errors().all():
            warn_idle("observations.variance", "where every reading has its own error", typed)


def _idle_keys(config: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for group in registry.REGISTRY:
        if group in config:
            yield from _keys_of_siblings(group, config[group])
    yield "ensemble", "outside `vfp analyse`"
    chosen = config["filter"]
    because = f"with filter={chosen['name']}"
    if "integrator" not in schema_of(registry.lookup("filter", chosen["name"])):
        for part in PARTS:
            yield part, because
    elif chosen["name"] != "vfpdae":
        yield "integrator.projection", because
    if chosen["name"] == "free":
        yield "smoother", because
    if not chosen.get("window"):
        yield "filter.iterations", "with filter.window=0"
    if config.get("forecast", {}).get("address") is not None:
        yield "forecast.workers", "with forecast.address: that cluster has its own"
    if config.get("forecast", {}).get("on_failure") != "replace":
        yield "forecast.most_failed", "unless forecast.on_failure=replace"
    if not chosen.get("diffusion"):
        yield "filter.noise", "with filter.diffusion=0"
    if chosen.get("drift", "transported") != "transported":
        yield "filter.samples", "unless filter.drift=transported"
    covariance = config.get("covariance", {})
    if covariance.get("target", "smooth") != "smooth" or covariance.get("weight") == 0:
        for key in ("length", "nugget"):
            yield f"covariance.{key}", "unless a smooth target has some covariance.weight"
    yield from _idle_in_files(config["observations"], config.get("inputs", {}))


def _idle_in_files(
    observations: dict[str, Any], inputs: dict[str, Any]
) -> Iterator[tuple[str, str]]:
    likelihood = observations.get("likelihood")
    for key, owner in OWNERS.items():
        if likelihood != owner:
            yield f"observations.{key}", f"unless observations.likelihood={owner}"
    if likelihood in ("poisson", "negative_binomial", "model"):
        for key in ("variance", "deviation", "outliers"):
            yield f"observations.{key}", f"with observations.likelihood={likelihood}"
    if not observations.get("outliers", {}).get("fraction"):
        yield "observations.outliers.scale", "while observations.outliers.fraction=0"
    if observations.get("path") is None or observations.get("subject_column") is None:
        yield "observations.subject", "without observations.subject_column"
    if observations.get("path") is None:
        unit = ("time_unit",) if inputs.get("path") is None else ()
        for key in (*FILE_KEYS, "deviation", "start", "subject_column", "held_out", *unit):
            yield f"observations.{key}", "without observations.path"
    else:
        yield "truth", "with observations.path"
        yield from ((f"observations.{key}", "with observations.path") for key in TWIN_KEYS)
    if inputs.get("path") is None:
        yield from (
            (f"inputs.{key}", "without inputs.path") for key in FILE_KEYS if key != "columns"
        )


def _keys_of_siblings(group: str, section: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Keys of the group's other choices, as a sweep over the choices gives them to every job."""
    own = {*schema_of(registry.lookup(group, section.get("name"))), "name"} - set(PARTS)
    for key in (key for key in section if key not in own):
        schemas = [schema_of(registry.lookup(group, name)) for name in registry.REGISTRY[group]]
        hints = [schema[key] for schema in schemas if key in schema and key not in PARTS]
        if not hints:
            advice = suggest(str(key), sorted(own - {"name"})) if len(own) > 1 else ""
            raise SettingError(f"{group}.{key}", section[key], f"no such key. {advice}")
        check(f"{group}.{key}", section[key], hints[0])
        yield f"{group}.{key}", f"with {group}={section['name']}"
