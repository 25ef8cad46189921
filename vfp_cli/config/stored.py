"""The configuration that a result or a sweep has stored, as today's keys would say it."""

from typing import Any

from vfp_cli.results.layout import FROM_PYTHON
from vfp_cli.support.errors import InputError

ADDED_TO_FLOWS = {"samples": 0, "inflation": 1.0, "rotate": False, "decorrelate": False}
"""Keys that a stored flow may lack, each with the value that leaves its feature off."""


def as_stored(config: dict[str, Any]) -> dict[str, Any]:
    """A run goes on with its own settings, and so takes no default that came after it."""
    if config.get("model", {}).get("name") == FROM_PYTHON:
        raise InputError(
            "this result was saved from Python, and does not hold its model. Call `forecast` or "
            "`check` on the result there, or make the run with `vfp run`."
        )
    chosen = config.get("filter", {})
    if not str(chosen.get("name")).startswith("vfp"):
        return config
    return config | {"filter": ADDED_TO_FLOWS | chosen}
