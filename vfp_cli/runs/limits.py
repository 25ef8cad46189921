"""Refuse a run that is too large, before anything of its size is allocated."""

import shutil
from pathlib import Path
from typing import Any

from vfp_cli.filters.localisation import MAX_PAIRS, pair_count
from vfp_cli.filters.policy import MAX_VARIABLES
from vfp_cli.models.model import Model
from vfp_cli.numerics.covariance.taper import dense_taper
from vfp_cli.runs.experiment import Experiment
from vfp_cli.runs.schema import Settings
from vfp_cli.runs.sources import Source
from vfp_cli.runs.spec import Spec
from vfp_cli.runs.store.layout import plan_layout
from vfp_cli.support.arrays import thinned
from vfp_cli.support.errors import InputError

WORKING_COPIES = 16
"""Arrays of the ensemble's size that a cycle holds at its peak; a flow holds twice as many."""
STACKS = 10
"""Further arrays of the ensemble's size, for each cycle of a smoother or a window."""
JACOBIAN_COPIES = 5
PER_PAIR = 5
"""The numbers that each pair of linked points takes, in a taper and what is made of it."""
BASE_BYTES = 2.5e8
MAX_HELD_VALUES = 500_000_000
"""The numbers in all the ensembles of a result that is held in memory."""


def require_memory(spec: Spec, model: Model, source: Source | None = None) -> None:
    """Refuse a run past its limit of memory. Without a `source`, the observations do not count."""
    if not spec.door.in_memory:
        sizes = (0, 0) if source is None else (len(source.network.indices), source.cycles)
        _require_working_memory(spec, model, *sizes)
    elif spec.task == "run":
        cycles = spec.cycles or 0 if source is None else source.cycles
        if (size := cycles * spec.members * model.state_size) > MAX_HELD_VALUES:
            raise InputError(
                f"the ensembles would hold {size:.2g} numbers, past the limit of "
                f"{MAX_HELD_VALUES:.0e} in memory. Use `vfp run`, which writes them to a file."
            )


def _require_working_memory(
    settings: Settings, model: Model, observations: int, cycles: int
) -> None:
    members, name, state_size = settings.members, settings.filter["name"], model.state_size
    flow, has_potential = name.startswith("vfp"), observations and model.geometry.potential
    values = members * max(state_size, observations) * WORKING_COPIES * (2 if flow else 1)
    depths = {
        "smoother.lag": settings.smoother.lag,
        "filter.window": settings.filter.get("window", 0),
    }
    values += sum(STACKS * min(depth, cycles) for depth in depths.values()) * members * state_size
    covariance = settings.covariance or {}
    if settings.filter.get("rotate"):
        values += 6 * members * min(members, 2 * state_size)
    if flow and state_size <= MAX_VARIABLES:
        values += 8 * max(settings.filter.get("samples", 0), 4 * members) * state_size
    if name.startswith("letkf"):
        values += (min(observations, 10_000) + 1000) * members**2
    elif not flow:
        values += 4 * members * min(members, observations)
    if flow or name.endswith("p") or name == "particle":
        values += JACOBIAN_COPIES * members * model.jacobian_size
    if observations:  # by then the size is known to be bearable, so the geometry may be made
        values += int(_taper_values(settings, model, observations))
    kind = covariance.get("name")
    if flow and kind == "localized" and has_potential:
        values += 12 * observations**2
    elif flow and (kind == "laplacian" or _has_smooth_target(covariance)):
        values += 5 * observations**2
    need = (8 * values + BASE_BYTES) / 1e9
    if need > settings.limits.memory_gb:
        counted = f" and {observations:,} observations" if observations else ""
        counted += "".join(
            f", and {key}={depth}" for key, depth in depths.items() if depth and cycles
        )
        counted += " and dense Jacobians (see `constraint_sparsity`)" * (model.jacobian_size > 1e6)
        sizes = "".join(
            f", model.{k}={settings.model[k]}" for k in ("size", "nx", "ny") if k in settings.model
        )
        raise InputError(
            f"members={members}{sizes}: with {state_size:,} variables{counted}, filter={name} "
            f"needs about {need:.3g} GB of memory, past limits.memory_gb="
            f"{settings.limits.memory_gb:g}. Use fewer members, a smaller model, or a higher limit."
        )


def _taper_values(settings: Settings, model: Model, observations: int) -> float:
    """Return the numbers that a stored taper takes, from the neighbours of a few points."""
    geometry, covariance = model.geometry, settings.covariance or {}
    flow = covariance.get("name") == "localized"
    radius = (covariance if flow else settings.filter).get("radius")
    stored = geometry.potential is None if flow else geometry.fields is None
    if geometry.coordinates is None and (radius == "auto" or settings.filter.get("localise")):
        pairs = pair_count(observations, model.state_size, settings.smoother.lag)
        is_held = pairs <= MAX_PAIRS and (radius == "auto" or settings.members <= model.state_size)
        return PER_PAIR * pairs * is_held
    if not (stored and isinstance(radius, int | float)) or geometry.coordinates is None:
        return 0
    points = geometry.coordinates
    if len(points) ** 2 < 1e7:
        return 0
    near = dense_taper(thinned(points, 8), thinned(points, 10**5), geometry.period, radius) > 0
    return PER_PAIR * near.mean() * len(points) * (len(points) if flow else observations)


def _has_smooth_target(covariance: dict[str, Any]) -> bool:
    """Tell whether the covariance has a smooth target, which makes HPHᵀ dense."""
    localized = covariance.get("name") == "localized"
    return bool(covariance.get("weight") and (localized or covariance.get("target") == "smooth"))


def require_disk(experiment: Experiment, folder: Path | None = None) -> None:
    """Refuse a file past the limit, or one that does not fit on the disk of its `folder`."""
    if (settings := experiment.spec).door.in_memory:
        return
    layout = plan_layout(experiment)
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
