"""Turn a table's vertical coordinate into that of the fields, or say why it cannot be."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from vfp_cli.numerics.grids.field import Field
from vfp_cli.numerics.grids.records import Records
from vfp_cli.numerics.grids.units import factor_to
from vfp_cli.numerics.grids.vertical import depth_of_pressure
from vfp_cli.support.arrays import Array
from vfp_cli.support.names import fold

SIGNS = {"depth": 1, "height": -1, "altitude": -1}
PRESSURES = ("pressure", "pres")


def kind_of(name: str, units: str) -> str:
    """Return "depth" or "pressure" for a column that measures one of those, and else its name."""
    if fold(name) in PRESSURES or (fold(name) in SIGNS and factor_to(units, "hPa")):
        return "pressure"
    return "depth" if fold(name) in SIGNS else name


@dataclass(frozen=True)
class Levels:
    """A column of a table, with its heading's `name` and `units`."""

    values: Array
    name: str
    units: str

    def as_those_of(self, fields: Mapping[str, Field], records: Records) -> tuple[Array, float]:
        """Return the values as the observed fields measure their levels, and the column's unit so.

        Raises:
            ValueError: If a field's levels are of another kind.
        """
        layered = [field for field in fields.values() if field.column.source]
        observed = [field for field in layered if (records.names == field.name).any()]
        usual = max(observed or layered, key=lambda field: (field.is_updated, len(field.levels)))
        levels, unit = self._converted(usual, records, strict=False)
        for field in observed:
            rows = records.names == field.name
            is_needed = len(field.levels) > 1 and not np.isnan(self.values[rows]).all()
            levels[rows] = self._converted(field, records, is_needed)[0][rows]
        return levels, abs(unit)

    def _converted(self, field: Field, records: Records, strict: bool) -> tuple[Array, float]:
        kind, column = kind_of(self.name, self.units), field.column
        if kind not in ("depth", "pressure"):
            unit = factor_to(self.units, "hPa" if column.kind == "pressure" else "m")
            if column.source == field.vertical or column.varying is None:
                unit = column.unit if unit is None else float(np.copysign(unit, column.unit))
                return unit * self.values, unit
        elif column.kind == "plain":  # the members state no direction, and so are taken to agree
            is_opposite = kind == "depth" and column.levels.max() <= 0 < np.nanmax(
                self.values, initial=0
            )
            unit = (factor_to(self.units, "m") or 1) * (-1 if is_opposite else 1)
            return unit * self.values, unit
        elif (size := factor_to(self.units or _USUAL[kind], _USUAL[kind])) is None:
            raise ValueError(f"'{self.units}' is no unit of {kind}.")
        elif kind == column.kind:
            unit = size * (SIGNS[fold(self.name)] if kind == "depth" else 1)
            return unit * self.values, unit
        elif (
            kind == "pressure"
            and column.kind == "depth"
            and column.levels.mean() > 0
            and field.grid.space.sphere
        ):
            return depth_of_pressure(size * self.values, records.places[:, 1]), size / 100
        if not strict:
            return np.full(len(self.values), np.nan), 1.0
        remedy = {
            "index": f"Give the column '{field.vertical}', or the levels' places in ensemble.grid"
        }
        raise ValueError(
            f"this cannot be placed in '{field.name}', which has {column.described()}. "
            + remedy.get(column.kind, f"Give the column '{column.kind}'")
            + "."
        )


_USUAL = {"depth": "m", "pressure": "hPa"}
