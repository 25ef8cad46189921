"""Write a configuration as a short YAML file that `vfp run` takes."""

from typing import Any

import yaml

from vfp_cli.config.compose import compose_jobs
from vfp_cli.config.registry import REGISTRY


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
