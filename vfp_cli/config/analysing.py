"""From the keys of one analysis to its parts, for `vfp analyse` and for Python alike."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from vfp_cli.config.measured import request_of
from vfp_cli.config.schema import Ensemble, Observations
from vfp_cli.offline.analysis import Analysis, Settings
from vfp_cli.offline.keeping import Keeper
from vfp_cli.offline.members import Members
from vfp_cli.offline.tiles import Tiler, tiles_of
from vfp_cli.support.arrays import Array
from vfp_cli.support.clock import Clock
from vfp_cli.support.errors import InputError, RunError, SettingError
from vfp_cli.support.names import Names
from vfp_cli.support.user_code import their_traceback
from vfp_cli.tables.records import read_records


@dataclass(frozen=True)
class Analysing:
    """`data` are the readings. `model` is the user's object or its source, if there is one."""

    ensemble: Ensemble
    data: Any
    observations: Observations
    settings: Settings
    model: Any = None
    observe: Callable[..., Any] | None = None
    memory_gb: float = 16.0

    def built(self, tiler: Tiler) -> Analysis:
        given, members = self.observations, tiler.members
        if given.likelihood != "gaussian":
            problem = "one analysis takes Gaussian errors. For outliers, see observations.reject."
            raise SettingError("observations.likelihood", given.likelihood, problem)
        fields = members.fields(self.ensemble.variables)
        keeper = Keeper(self.model, members, fields, self.memory_gb)
        observe = self.observe or (keeper.user and keeper.user.get("observe_fields"))
        request = replace(
            request_of(self.data, given, Names(()), Clock()), deviation=given.deviation
        )
        table = read_records(
            request, fields, given.variance, given.held_out, any_name=bool(observe)
        )
        for key in ("radius", "vertical_radius"):
            table.records[~table.held_out].radii(f"filter.{key}", getattr(self.settings, key))
        if (need := 32e-9 * len(members) * len(table.records)) > self.memory_gb:
            raise InputError(
                f"{request.name}: {len(table.records):,} readings of {len(members)} members need "
                f"about {need:.3g} GB, past limits.memory_gb={self.memory_gb:g}. Thin them."
            )
        tiles = tiles_of(fields, len(members), int(self.ensemble.tile_mb * 1e6 / 8))
        own = partial(_observed, observe, table.frame) if observe else None
        return Analysis(tiler, fields, tiles, table, self.settings, keeper, own)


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
                f"reading; it returned the shape {values.shape}."
            )
        predicted[:, number] = values
    return predicted
