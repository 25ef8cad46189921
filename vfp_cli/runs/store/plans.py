"""The plan of a fit or an inference, as far as its run needs it."""

import json
from pathlib import Path
from typing import Any

from vfp_cli.support.errors import InputError
from vfp_cli.support.settings import copied, remove_key


def read_plan(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_text(encoding="utf-8")))
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def origin_of_plan(plan: dict[str, Any]) -> dict[str, Any]:
    """Return the config of a fit or an inference, without the values that stand in for ranges."""
    config = copied(plan["config"])
    for fitted in plan.get("ranges", ()):
        remove_key(config, fitted.get("setting") or fitted["key"])
    return dict(config)
