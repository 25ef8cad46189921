"""Drop the settings that a run does not use, and warn of those that the user gave."""

from collections.abc import Iterator, Sequence
from typing import Any

from vfp_cli.config import registry
from vfp_cli.errors import SettingError, log, suggest
from vfp_cli.settings import check, schema_of

FILE_KEYS = ("time_column", "columns", "date_format", "decimal", "encoding", "missing")
TWIN_KEYS = ("interval", "indices", "outliers")
PARTS = ("integrator", "covariance")


def prune(config: dict[str, Any], typed: Sequence[str]) -> None:
    """Remove from `config`, in place, every key that would have no effect."""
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


def _idle_keys(config: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for group in registry.REGISTRY:
        if group in config:
            yield from _keys_of_siblings(group, config[group])
    chosen = config["filter"]
    because = f"with filter={chosen['name']}"
    if "integrator" not in schema_of(registry.lookup("filter", chosen["name"])):
        for part in PARTS:
            yield part, because
    elif chosen["name"] != "vfpdae":
        yield "integrator.projection", because
    if chosen["name"] == "free":
        yield "smoother", because
        yield "observations.likelihood", because
    if not chosen.get("diffusion"):
        yield "filter.noise", "with filter.diffusion=0"
    if chosen.get("drift", "transported") != "transported":
        yield "filter.samples", "unless filter.drift=transported"
    covariance = config.get("covariance", {})
    if covariance.get("target", "smooth") != "smooth" or covariance.get("weight") == 0:
        for key in ("length", "nugget"):
            yield f"covariance.{key}", "unless a smooth target has some covariance.weight"
    observations = config["observations"]
    for key, owner in (("degrees_of_freedom", "student_t"), ("threshold", "huber")):
        if observations.get("likelihood") != owner:
            yield f"observations.{key}", f"unless observations.likelihood={owner}"
    if not observations.get("outliers", {}).get("fraction"):
        yield "observations.outliers.scale", "while observations.outliers.fraction=0"
    if observations.get("path") is None:
        yield from ((f"observations.{key}", "without observations.path") for key in FILE_KEYS)
    else:
        yield from ((f"observations.{key}", "with observations.path") for key in TWIN_KEYS)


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
