"""Run a stored configuration again: with changes, or from a short YAML file."""

from collections.abc import Sequence
from typing import Any

import yaml

from vfp_cli.config.compose import Composed, compose_jobs
from vfp_cli.config.overrides import split_word, with_values
from vfp_cli.config.registry import REGISTRY
from vfp_cli.config.relevance import PARTS
from vfp_cli.config.schema import Settings
from vfp_cli.config.stored import as_stored
from vfp_cli.results.layout import POSTERIOR
from vfp_cli.support.errors import InputError


def changed(stored: dict[str, Any], words: Sequence[str]) -> Composed:
    """The `stored` run with the values of `words`. Another `filter` comes with its defaults."""
    own = [word for word in words if word.startswith("hydra")]
    changes = {
        one.key: one.value for one in (split_word(word) for word in words if word not in own)
    }
    config, typed, given = as_stored(stored), list(changes), list(changes)
    if stored["filter"]["name"] == POSTERIOR:  # it belongs to its own inference
        changes, typed = {"filter": "vfpdae"} | changes, [*typed, "filter"]
        config = config | {"members": Settings.members, "output": {}}
    choices = [f"{key}={changes.pop(key)}" for key in ("filter", *PARTS) if key in changes]
    if choices:
        kept = [f"{key}={config[key]['name']}" for key in ("model", "filter") if key not in typed]
        usual = compose_jobs([*kept, *choices]).jobs[0].config
        groups = ("filter", *PARTS) if "filter" in typed else [key for key in PARTS if key in typed]
        config = config | {key: usual[key] for key in groups}
        if "filter" in typed and "particle" in (stored["filter"]["name"], usual["filter"]["name"]):
            config["members"] = usual["members"]
    if sections := [key for key in changes if isinstance(config.get(key), dict)]:
        raise InputError(f"--from keeps that run's {sections[0]}. Set its keys one by one.")
    return Composed(with_values(config, changes), given, compose_jobs(own).folder)


def as_root_file(config: dict[str, Any], name: str) -> str:
    """It names the choice of each group, and then only the values that differ from theirs."""
    choices = {group: config[group]["name"] for group in REGISTRY if group in config}
    usual = compose_jobs([f"{group}={own}" for group, own in choices.items()]).jobs[0].config
    defaults = ["config", "_self_", *({f"override {group}": own} for group, own in choices.items())]
    content = {"defaults": defaults} | _differences(config, usual)
    text = yaml.safe_dump(content, sort_keys=False, allow_unicode=True).replace("${", r"\${")
    return f"# vfp run --config-dir THIS_FOLDER --config-name {name}\n{text}"


def _differences(section: dict[str, Any], usual: dict[str, Any]) -> dict[str, Any]:
    different = {}
    for key, value in section.items():
        if isinstance(value, dict) and isinstance(usual.get(key), dict):
            if inner := _differences(value, usual[key]):
                different[key] = inner
        elif key not in usual or value != usual[key]:
            different[key] = value
    return different
