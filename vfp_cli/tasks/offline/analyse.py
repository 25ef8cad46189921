"""`analyse`: one analysis of an ensemble that another program has made."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from vfp_cli.filters.presets.kalman import LETKF, LETKFA
from vfp_cli.numerics.grids.field import Field
from vfp_cli.numerics.grids.finding import Placing
from vfp_cli.observations.tables.record_files import read_records
from vfp_cli.observations.tables.records import RecordTable
from vfp_cli.runs.read_sources import request_of
from vfp_cli.runs.spec import Spec
from vfp_cli.support.arrays import Array
from vfp_cli.support.clock import Clock
from vfp_cli.support.errors import InputError, RunError, SettingError, log
from vfp_cli.support.names import Names
from vfp_cli.support.settings import Positive, check
from vfp_cli.support.threads import cores, using_threads
from vfp_cli.support.user_code import UserObject, their_traceback
from vfp_cli.tasks.offline.analysis import TiledAnalysis
from vfp_cli.tasks.offline.constraints import FieldConstraints, column_methods
from vfp_cli.tasks.offline.members import Members
from vfp_cli.tasks.offline.tiles import Tiler, tiles_of


@contextmanager
def analyse(
    spec: Spec,
    members: Members,
    progress: Callable[[str], None],
    observe: Callable[..., Any] | None = None,
) -> Iterator[TiledAnalysis]:
    """Yield the analysis of the members, whose tiles are computed as they are asked for.

    Args:
        observe: From one member and the table of observations, their predicted values. By default
            that is the model's `observe_fields`, or else interpolation.
    """
    keys, memory_gb, letkf = spec.observations, spec.limits.memory_gb, _filter_of(spec)
    model = None if spec.component is None else spec.component.made()
    model = None if model is None else UserObject(model)
    if observe is None and model is not None:
        observe = model.get("observe_fields")
    fields, table = _read(spec, members, bool(observe), bool(column_methods(model)))
    updated = {name: field for name, field in fields.items() if field.is_updated}
    constraints = FieldConstraints(model, members, updated, memory_gb)
    for key in ("radius", "vertical_radius"):
        if (radius := getattr(letkf, key)) != "auto":
            table.records[~table.held_out].radii(f"filter.{key}", radius)
    if (need := 32e-9 * len(members) * len(table.records)) > memory_gb:
        raise InputError(
            f"{len(table.records):,} observations of {len(members)} members need "
            f"about {need:.3g} GB, past limits.memory_gb={memory_gb:g}. Thin them."
        )
    tiles = tiles_of(fields, len(members), int(spec.ensemble.tile_mb * 1e6 / 8))
    observer = partial(_observed, observe, table.frame) if observe else None
    with ExitStack() as stack, using_threads(spec.thread_count):
        tiler = _tiler(spec, members, stack)
        analysis = TiledAnalysis(
            tiler,
            fields,
            tiles,
            table,
            letkf,
            keys.reject,
            constraints,
            observer,
            progress,
            keys.window,
        )
        stack.callback(setattr, analysis, "progress", lambda words: None)  # for a lazy result
        yield analysis


def _filter_of(spec: Spec) -> LETKF:
    """Refuse a spec that describes anything but one local analysis of Gaussian observations."""
    letkf, keys = spec.preset, spec.observations
    if not isinstance(letkf, LETKF) or isinstance(letkf, LETKFA) or "source" not in spec.model:
        raise InputError(
            "`vfp analyse` is the LETKF, on your own members. Leave `filter` and `model` out."
        )
    if keys.path is None:
        raise SettingError("observations.path", None, "name the file.")
    check("filter.inflation", letkf.inflation, Positive)
    if keys.likelihood != "gaussian":
        problem = "one analysis takes Gaussian errors. For outliers, see observations.reject."
        raise SettingError("observations.likelihood", keys.likelihood, problem)
    return letkf


def _tiler(spec: Spec, members: Members, stack: ExitStack) -> Tiler:
    forecast = spec.forecast
    if forecast.backend != "dask":
        return Tiler(members, forecast.workers or spec.thread_count or cores())
    from vfp_cli.models.dynamics.cluster import connected

    client = stack.enter_context(connected(forecast.workers, forecast.address, processes=True))
    return Tiler(members, max(sum(client.nthreads().values()), 1), client)


def _observed(observe: Callable[..., Any], readings: Any, members: Members) -> Array:
    predicted = np.empty((len(readings), len(members)))
    for number, label in enumerate(members.labels):
        try:
            values = np.asarray(observe(members[number], readings.copy()), float)
        except Exception as error:
            raise RunError(
                f"the function that observes {label} raised:\n{their_traceback(error)}"
            ) from None
        if values.shape != (len(readings),):
            raise InputError(
                f"the function that observes must return {len(readings)} numbers, one for each "
                f"observation; it returned the shape {values.shape}."
            )
        predicted[:, number] = values
    return predicted


def _read(
    spec: Spec, members: Members, any_name: bool, keeps_all: bool
) -> tuple[dict[str, Field], RecordTable]:
    """Read the observations, and describe the fields that are updated or observed to match them.

    Args:
        keeps_all: Whether every other field on an updated one's grid is read too.
    """
    keys, fields = spec.observations, members.fields(spec.ensemble, Placing(loads_levels=False))

    def placed(placing: Placing) -> dict[str, Field]:
        fields.update(members.fields(spec.ensemble, placing))
        return fields

    request = replace(request_of(keys.path, keys, Names(()), Clock()), deviation=keys.deviation)
    table = read_records(request, fields, keys.variance, keys.held_out, any_name, placed=placed)
    observed, grids = (
        set(table.records.names.tolist()),
        {each.grid for each in fields.values() if each.is_updated},
    )
    fields = {
        name: field
        for name, field in fields.items()
        if field.is_updated or name in observed or (keeps_all and field.grid in grids)
    }
    members.require_alike(fields.values())
    masks = sorted({field.mask_name for field in fields.values() if field.mask_name})
    if masks and spec.ensemble.mask is None:
        log.warning(f"values are taken as land where {' or '.join(masks)} is 0. See ensemble.mask.")
    return fields, table
