"""The one mechanism for settings that nothing reads: it drops them, and warns of those given."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, TypeAlias

from vfp_cli.models.model import Model
from vfp_cli.runs import registry
from vfp_cli.runs.registry import PARTS
from vfp_cli.runs.schema import File
from vfp_cli.runs.sources import Measured, Source
from vfp_cli.support.errors import SettingError, log, suggest
from vfp_cli.support.settings import check, remove_key, schema_of

Task: TypeAlias = Literal["run", "fit", "infer", "analyse"]
Unused: TypeAlias = Iterator[tuple[str, str]]
"""Keys or whole sections, each with the words that complete "it has no effect ..."."""

FILE_KEYS = tuple(key for key in schema_of(File) if key != "path")
LIKELIHOOD_KEYS = {
    "degrees_of_freedom": "student_t",
    "threshold": "huber",
    "dispersion": "negative_binomial",
}
"""The likelihood that each of these keys belongs to."""
_IGNORED = {
    "run": ("infer",),
    "fit": ("infer", "check"),
    "infer": ("check", "filter", "members", "smoother", *PARTS),
}
_READ_BY_ANALYSE = (
    *("ensemble", "model", "threads", "limits", "hydra"),
    *(f"forecast.{key}" for key in ("backend", "address", "workers")),
    *(f"filter.{key}" for key in ("radius", "vertical_radius", "inflation", "relaxation")),
    *(f"observations.{key}" for key in (*FILE_KEYS, "path", "variance", "deviation")),
    *(f"observations.{key}" for key in ("likelihood", "reject", "held_out", "window")),
)


def drop_unused(
    config: dict[str, Any], given: Sequence[str], task: Task, selects_columns: bool
) -> tuple[str, ...]:
    """Remove the keys without effect from `config`, and return the `given` keys that are left."""
    given = _warn(_ignored_by(task, config, given), given)
    unused = list(_unused_in(config, task, selects_columns))
    for key, _ in unused:
        remove_key(config, key)
    return _warn(iter(unused), given)


def warn_of_unused(model: Model, source: Source, given: Sequence[str]) -> None:
    """Warn of the settings that prove unused only once the model and its files are known."""
    _warn(_unused_with(model, source), given)


def _warn(unused: Unused, given: Sequence[str]) -> tuple[str, ...]:
    """Warn of each `given` key that is among the `unused`, and return the others."""
    left = dict.fromkeys(given)
    for section, reason in unused:
        for key in [key for key in left if _is_within(key, section)]:
            log.warning(f"the setting '{key}' has no effect {reason}.")
            del left[key]
    return tuple(left)


def _is_within(key: str, section: str) -> bool:
    return key == section or key.startswith(f"{section}.")


def _ignored_by(task: Task, config: dict[str, Any], given: Sequence[str]) -> Unused:
    ignored: Sequence[str] = _IGNORED.get(task, ())
    if task == "analyse":
        ignored = [
            key
            for key in given
            if key != "filter" and not any(_is_within(key, read) for read in _READ_BY_ANALYSE)
        ]
    yield from ((key, f"on `{task}`") for key in ignored)
    if config["filter"]["name"] == "auto":
        yield "members", "with filter=auto, which chooses them"


def _unused_in(config: dict[str, Any], task: Task, selects_columns: bool) -> Unused:
    for group in registry.REGISTRY:
        if group in config:
            yield from _keys_of_other_choices(group, config[group])
    if task != "analyse":
        yield from ((key, "outside `analyse`") for key in ("ensemble", "observations.window"))
    forecast = config.get("forecast", {})
    if forecast.get("address") is not None:
        yield "forecast.workers", "with forecast.address: that cluster has its own"
    if forecast.get("on_failure") != "replace":
        yield "forecast.most_failed", "unless forecast.on_failure=replace"
    yield from _unused_by_filter(config["filter"], config.get("covariance", {}))
    yield from _unused_by_likelihood(config["observations"])
    yield from _unused_by_files(config["observations"], config.get("inputs", {}), selects_columns)


def _unused_by_filter(chosen: dict[str, Any], covariance: dict[str, Any]) -> Unused:
    because = f"with filter={chosen['name']}"
    preset = registry.lookup("filter", chosen["name"])
    if "integrator" not in schema_of(preset):
        yield from ((part, because) for part in PARTS)
    elif chosen["name"] in ("vfp", "vfpstab"):
        yield "integrator.projection", because
    if chosen["name"] == "free":
        yield "smoother", because
    if not chosen.get("window"):
        yield "filter.iterations", "with filter.window=0"
    if not chosen.get("diffusion"):
        yield "filter.noise", "with filter.diffusion=0"
    if chosen.get("drift", "transported") != "transported":
        for key in ("samples", "localise"):
            yield f"filter.{key}", "unless filter.drift=transported"
    if covariance.get("name") != "shrinkage" or covariance.get("weight", "auto") != "auto":
        yield "filter.localise", "unless covariance=shrinkage has covariance.weight=auto"
    if covariance.get("target", "smooth") != "smooth" or covariance.get("weight") == 0:
        for key in ("length", "nugget"):
            yield f"covariance.{key}", "unless a smooth target has some covariance.weight"


def _unused_by_likelihood(observations: dict[str, Any]) -> Unused:
    likelihood = observations.get("likelihood")
    for key, name in LIKELIHOOD_KEYS.items():
        if likelihood != name:
            yield f"observations.{key}", f"unless observations.likelihood={name}"
    has_no_deviation = likelihood in ("poisson", "negative_binomial", "model")
    if has_no_deviation or not getattr(likelihood, "has_deviation", True):
        for key in ("variance", "deviation", "outliers"):
            yield f"observations.{key}", f"with observations.likelihood={likelihood}"
    if not observations.get("outliers", {}).get("fraction"):
        yield "observations.outliers.scale", "while observations.outliers.fraction=0"


def _unused_by_files(
    observations: dict[str, Any], inputs: dict[str, Any], selects_columns: bool
) -> Unused:
    if observations.get("path") is None or observations.get("subject_column") is None:
        yield "observations.subject", "without observations.subject_column"
    if observations.get("path") is None:
        unit = ("time_unit",) if inputs.get("path") is None else ()
        for key in (*FILE_KEYS, "deviation", "start", "subject_column", "held_out", *unit):
            yield f"observations.{key}", "without observations.path"
    else:
        yield "truth", "with observations.path"
        for key in ("interval", "outliers", *(() if selects_columns else ("indices",))):
            yield f"observations.{key}", "with observations.path"
    if inputs.get("path") is None:
        for key in (*FILE_KEYS, "subject_column"):
            if key != "columns":
                yield f"inputs.{key}", "without inputs.path"


def _keys_of_other_choices(group: str, section: dict[str, Any]) -> Unused:
    """Find the keys of the group's other choices, which a sweep over them gives to every job."""
    known = {*schema_of(registry.lookup(group, section.get("name"))), "name"} - set(PARTS)
    for key in (key for key in section if key not in known):
        schemas = [schema_of(registry.lookup(group, name)) for name in registry.REGISTRY[group]]
        hints = [schema[key] for schema in schemas if key in schema and key not in PARTS]
        if not hints:
            advice = suggest(str(key), sorted(known - {"name"})) if len(known) > 1 else ""
            raise SettingError(f"{group}.{key}", section[key], f"no such key. {advice}")
        check(f"{group}.{key}", section[key], hints[0])
        yield f"{group}.{key}", f"with {group}={section['name']}"


def _unused_with(model: Model, source: Source) -> Unused:
    if not model.feasible_set:
        for key in ("metric", "stabilization", "constraint_variance"):
            yield f"filter.{key}", "on a model without constraints"
    if not model.input_names:
        yield "inputs", "on a model without `input_names`"
    if isinstance(source, Measured):
        if not source.clock.origin:
            yield "observations.time_unit", "on times that are plain numbers"
        if source.readings.has_deviations().all() and not source.moves:
            yield "observations.variance", "where every observation has its own error"
