"""Refuse a run that is too large, before anything of its size is allocated."""

import shutil
from pathlib import Path

from vfp_cli.config.schema import Settings
from vfp_cli.errors import InputError
from vfp_cli.results.layout import Layout

WORKING_COPIES = 16
"""Arrays of the ensemble's size that a cycle holds at its peak; a flow holds twice as many."""
BASE_BYTES = 2.5e8


def require_memory(
    settings: Settings,
    state_size: int,
    observations: int = 0,
    cycles: int = 0,
    has_potential: bool = False,
) -> None:
    members, name = settings.members, settings.filter["name"]
    flow = name.startswith("vfp")
    values = members * max(state_size, observations) * WORKING_COPIES * (2 if flow else 1)
    lag = min(settings.smoother.lag, cycles)
    values += 8 * lag * members * state_size
    covariance = settings.covariance or {}
    if settings.filter.get("rotate"):
        values += 6 * members**2
    if name.startswith("letkf"):
        values += (min(observations, 10_000) + 1000) * members**2
    elif not flow:
        values += 4 * members * min(members, observations)
    localized = covariance.get("name") == "localized"
    if flow and localized and has_potential:
        values += 12 * observations**2
    elif flow and (not localized or covariance.get("weight")):
        values += 5 * observations**2
    need = (8 * values + BASE_BYTES) / 1e9
    if need > settings.limits.memory_gb:
        counted = f" and {observations:,} observations" if observations else ""
        counted += f", and smoother.lag={settings.smoother.lag}" if lag else ""
        sizes = "".join(
            f", model.{k}={settings.model[k]}" for k in ("size", "nx", "ny") if k in settings.model
        )
        raise InputError(
            f"members={members}{sizes}: with {state_size:,} variables{counted}, filter={name} "
            f"needs about {need:.3g} GB of memory, past limits.memory_gb="
            f"{settings.limits.memory_gb:g}. Use fewer members, a smaller model, or a higher limit."
        )


def require_disk(settings: Settings, layout: Layout, folder: Path | None) -> None:
    """With a `folder`, the file must fit on its disk too."""
    need, limit = layout.file_bytes / 1e9, settings.limits.disk_gb
    room = f"limits.disk_gb={limit:g}"
    if folder is not None:
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if (free := shutil.disk_usage(existing).free / 1e9) < limit:
            limit, room = free, f"the {free:.3g} GB of disk that are free in {existing}"
    if need > limit:
        raise InputError(
            f"cycles={layout.sizes['cycle']} with members={settings.members} and output.every="
            f"{layout.every} need a file of {need:.3g} GB, past {room}. "
            "Raise output.every, or use fewer cycles."
        )
