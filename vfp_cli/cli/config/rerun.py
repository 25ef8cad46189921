"""Run a stored configuration again: with changes, or from a short YAML file."""

from collections.abc import Sequence
from typing import Any

import yaml

from vfp_cli.cli.config.compose import ComposedJob, compose_jobs
from vfp_cli.cli.config.overrides import split_word
from vfp_cli.runs.registry import PARTS, REGISTRY
from vfp_cli.runs.schema import Settings
from vfp_cli.runs.spec import as_stored
from vfp_cli.runs.store.layout import POSTERIOR
from vfp_cli.runs.store.run import Run
from vfp_cli.support.errors import InputError
from vfp_cli.support.settings import with_values


def changed(
    run: Run, words: Sequence[str], all_subjects: bool = False, free_parameters: bool = False
) -> ComposedJob:
    """Return the stored run with the values of `words`. Another `filter` comes with its defaults.

    Args:
        all_subjects: Whether to undo a task's choice of the first subject for its run.
        free_parameters: Whether to undo a fit's fixing of the parameters at their best values.
    """
    for_hydra = [word for word in words if word.startswith("hydra")]
    overrides = [split_word(word) for word in words if word not in for_hydra]
    changes = {override.key: override.value for override in overrides}
    config, origin, given = as_stored(run.config), run.origin, list(changes)
    subject = origin["observations"].get("subject")
    if all_subjects and config["observations"].get("subject") != subject:
        config = with_values(
            config, {"observations.subject": subject, "cycles": origin.get("cycles")}
        )
    if free_parameters:
        config = config | {"priors": origin.get("priors", {})}
    if run.is_posterior:  # its filter belongs to its own inference
        config = config | {"members": Settings.members}
        if origin["filter"]["name"] == POSTERIOR:
            changes = {"filter": "vfpdae"} | changes
        else:
            groups = ("filter", *PARTS, "members", "smoother")
            config |= {key: value for key, value in as_stored(origin).items() if key in groups}
    config = _with_choices(
        config, {key: changes.pop(key) for key in ("filter", *PARTS) if key in changes}
    )
    if sections := [key for key in changes if isinstance(config.get(key), dict)]:
        raise InputError(f"--from keeps that run's {sections[0]}. Set its keys one by one.")
    return ComposedJob(with_values(config, changes), given, compose_jobs(for_hydra).folder)


def _with_choices(config: dict[str, Any], choices: dict[str, Any]) -> dict[str, Any]:
    """Return the config with the defaults of another filter, integrator or covariance."""
    if not choices:
        return config
    names = {group: config[group]["name"] for group in ("model", "filter")} | choices
    usual = compose_jobs([f"{group}={name}" for group, name in names.items()]).jobs[0].config
    groups = ["filter", *PARTS] if "filter" in choices else list(choices)
    if "filter" in choices and "particle" in (config["filter"]["name"], usual["filter"]["name"]):
        groups.append("members")
    return config | {group: usual[group] for group in groups}


def as_root_file(config: dict[str, Any], name: str) -> str:
    """Write a root YAML file of each group's choice, and the values that differ from those."""
    choices = {group: config[group]["name"] for group in REGISTRY if group in config}
    usual = compose_jobs([f"{group}={choice}" for group, choice in choices.items()]).jobs[0].config
    defaults = [
        "config",
        "_self_",
        *({f"override {group}": choice} for group, choice in choices.items()),
    ]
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
