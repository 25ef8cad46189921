"""Observations that each have their own place and time, and how a field gives their values."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import scipy

from vfp_cli.numerics.grids.field import Field
from vfp_cli.numerics.grids.grids import along
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import SettingError, suggest

Radius = float | Mapping[str, float] | None


@dataclass(frozen=True)
class Records:
    """Each array has an entry for each observation.

    Attributes:
        names: Of what is read.
        places: A column for each of the grids' coordinates.
        levels: NaN where none is given.
        times: In any one unit, which is that of the times that they are compared with.
    """

    names: Array
    values: Array
    deviations: Array
    places: Array
    levels: Array
    times: Array

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Records":
        return Records(*(getattr(self, field.name)[rows] for field in fields(self)))

    def radii(self, key: str, given: Radius) -> Array:
        """Return each observation's radius, from a number or a mapping by name.

        None stands for no limit.
        """
        if not isinstance(given, Mapping):
            return np.full(len(self), np.inf if given is None else float(given))
        names, codes = np.unique(self.names, return_inverse=True)
        if lacking := [str(name) for name in names if name and name not in given]:
            problem = f"add one for '{lacking[0]}'. {suggest(lacking[0], given)}"
            raise SettingError(key, dict(given), problem)
        return np.array([given.get(name, 1.0) for name in names], float)[codes]


def interpolation(field: Field, records: Records, times: Array | None = None) -> Any:
    """Return the sparse matrix from the field's values to the observations of it.

    Other rows are empty.

    Its columns run over the points, then the field's `times` if it has several, then the levels.
    """
    rows = np.flatnonzero((records.names == field.name) & np.isfinite(records.places).all(axis=1))
    chosen, stencil = records[rows], field.grid.stencil(records.places[rows])
    if times is not None:
        stencil = stencil.times(along(times, chosen.times), len(times))
    nodes, weights = stencil.times(along(field.levels, chosen.levels), len(field.levels))
    entries = weights.ravel(), (rows.repeat(nodes.shape[1]), nodes.ravel())
    matrix = scipy.sparse.csr_array(entries, (len(records), field.grid.size * field.count))
    matrix.eliminate_zeros()
    return matrix
