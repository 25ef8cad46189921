"""The configuration that a result or a sweep has stored, as today's keys would say it."""

from typing import Any

ADDED_TO_FLOWS = {"samples": 0, "inflation": 1.0, "rotate": False, "decorrelate": False}
"""Keys that a stored flow may lack, each with the value that leaves its feature off."""


def as_stored(config: dict[str, Any]) -> dict[str, Any]:
    """A run goes on with its own settings, and so takes no default that came after it."""
    chosen = config.get("filter", {})
    if not str(chosen.get("name")).startswith("vfp"):
        return config
    return config | {"filter": ADDED_TO_FLOWS | chosen}
