"""Find the fields of a Dataset: for each variable, its grid, its levels, its times and its mask."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vfp_cli.numerics.grids.catalogue import Catalogue
from vfp_cli.numerics.grids.field import Field
from vfp_cli.numerics.grids.horizontal import GridFinder
from vfp_cli.numerics.grids.vertical import Vertical, candidates, measure_of, own_coordinate
from vfp_cli.support.errors import InputError, SettingError, suggest

_MASKS = re.compile(r"mask_(rho|u|v|psi)|[tuvf]mask|ibound|idomain")
"""The masks of ROMS, NEMO and MODFLOW. Each is zero where there is no value."""


@dataclass(frozen=True)
class Placing:
    """How the observations give their places, so that the fields can be placed to match.

    Attributes:
        vertical: "depth" or "pressure"; the name of a dimension, for its own coordinate; or "".
        loads_levels: Whether levels that vary by place are worked out, which reads every member.
    """

    on_sphere: bool = False
    vertical: str = ""
    loads_levels: bool = True


def fields_of(member: Any, wanted: Sequence[str] | None, label: str) -> dict[str, Field]:
    """Find the `wanted` fields of a Dataset that is one member, with no masks but its own gaps."""
    return FieldFinder(Catalogue(member, label)).fields(wanted, list(map(str, member.data_vars)))


class FieldFinder:
    """Describes the variables of one member.

    Args:
        masks: The name of a variable that is zero on land, or a mapping of those by field. None
            stands for the model's conventional one, and an empty mapping for none at all.
    """

    def __init__(
        self,
        known: Catalogue,
        placing: Placing | None = None,
        masks: str | Mapping[str, Any] | None = {},
    ) -> None:
        self.known, self.placing, self._masks = known, placing or Placing(), masks
        self._grid_of = GridFinder(known, self.placing.on_sphere)
        self._columns: dict[tuple[Any, ...], Vertical] = {}
        self._parts = self._grid_of.parts | {
            known.attribute(name, "bounds") for name in known.variables
        }

    def fields(self, wanted: Sequence[str] | None, names: Sequence[str]) -> dict[str, Field]:
        """Return the `wanted` fields; by default all the real `names` that are on a grid."""
        for name in wanted or ():
            if name not in names:
                raise self.known.fail(f"there is no variable '{name}'. {suggest(name, names)}")
        found = {name: self.field(name) for name in wanted or filter(self.may_be_field, names)}
        if wanted and (lacking := [name for name, field in found.items() if field is None]):
            raise self.known.fail(
                f"the variable '{lacking[0]}' lies on no horizontal grid. See ensemble.grid."
            )
        fields = {name: field for name, field in found.items() if field is not None}
        if not fields:
            raise self.known.fail("there is no field of real numbers on a grid. See ensemble.grid.")
        if len({field.grid.space for field in fields.values()}) > 1:
            raise self.known.fail("the fields lie in different spaces. See ensemble.variables.")
        return self._with_surface(fields)

    def others(self, fields: Mapping[str, Field], names: Sequence[str]) -> dict[str, Field]:
        """Return those of the `names` that are fields beside these. An analysis only reads them."""
        space, found = next(iter(fields.values())).grid.space, {}
        for name in filter(self.may_be_field, names):
            try:
                field = None if name in fields else self.field(name)
            except InputError:
                continue
            if field is not None and field.grid.space == space:
                found[name] = replace(field, is_updated=False)
        return self._with_surface({**fields, **found})

    def may_be_field(self, name: str) -> bool:
        variable = self.known.variables[name]
        whole = np.dtype(variable.encoding.get("dtype", variable.dtype)).kind != "f"
        real = variable.dtype.kind == "f" and not (
            whole and "scale_factor" not in variable.encoding
        )
        is_mask = self._masks != {} and (_MASKS.fullmatch(name) or name == self._masks)
        return real and name not in self._parts and not is_mask

    def field(self, name: str) -> Field | None:
        known, dimensions = self.known, self.known.dimensions(name)
        time = next(filter(known.is_time, dimensions), None)
        rest = [dimension for dimension in dimensions if dimension != time]
        if (grid := self._grid_of(name, rest)) is None or not set(grid.dimensions) <= set(
            dimensions
        ):
            return None
        others = [dimension for dimension in rest if dimension not in grid.dimensions]
        deep = [other for other in others if known.sizes[other] > 1]
        if len(deep) > 1:
            raise known.fail(
                f"'{name}' has the dimensions {', '.join(deep)} beside its grid, and can have one. "
                "Leave it out with ensemble.variables."
            )
        level = next(iter(deep or filter(known.is_vertical, others)), None)
        column = Vertical("plain", "", np.zeros(1), is_stated=False)
        column = column if level is None else own_coordinate(known, level)
        units, times = known.attribute(name, "units"), self._times(name, time)
        field = Field(
            name, dimensions, grid, None if grid.moves else time, level, times, column, units
        )
        return self._with_mask(replace(field, column=self._column(field)))

    def _column(self, field: Field) -> Vertical:
        """Place the levels in the way that the observations need, if there is one."""
        wanted, found = self.placing.vertical, candidates(self.known, field.name, field.vertical)
        found.sort(key=lambda candidate: candidate[0] != wanted)
        if not found or (wanted == field.vertical and wanted not in ("depth", "pressure")):
            return field.column
        kind, source, load = found[0]
        if source == field.vertical:
            return field.column
        if not self.placing.loads_levels:
            return replace(field.column, kind=kind, source=source)
        if (key := (source, field.dimensions)) not in self._columns:
            values, unit = load(), 1.0
            if source in self.known.variables:
                unit = measure_of(source, self.known.variables[source])[1]
            varying = None
            if set(values.dims) - {field.vertical}:
                varying = self._held(field, values, source)
                values = np.ma.median(np.ma.masked_invalid(varying), axis=(0, 2)).filled(0)
            self._columns[key] = Vertical(
                kind, source, np.array(values, float).ravel(), varying, unit
            )
        return self._columns[key]

    def _held(self, field: Field, variable: Any, name: str) -> Any:
        """Return a variable as the field holds its values, with 1 for a time that it lacks."""
        if not set(variable.dims) <= set(field.dimensions):
            raise self.known.fail(f"'{name}' does not lie on the grid of '{field.name}'.")
        sizes = {each: self.known.sizes[each] for each in field.dimensions}
        sizes |= (
            {field.time: 1} if field.time is not None and field.time not in variable.dims else {}
        )
        return field.held(variable.set_dims(sizes).values)

    def _times(self, name: str, time: str | None) -> Any:
        """Return the variable that gives a field's times. WRF spells its dates in `Times`."""
        import xarray as xr

        known, along = self.known, () if time is None else (time,)
        stated = known.attribute(name, "coordinates").split()
        if "Times" in known.variables and known.dimensions("Times") == along != ():
            texts = np.char.replace(known.variables["Times"].values.astype(str), "_", "T")
            return xr.Variable(along, texts.astype("datetime64[s]"))
        dated = [
            other
            for other, variable in known.variables.items()
            if known.dimensions(other) == along and known.roles[other] == "time"
            if variable.dtype.kind in "MO" or " since " in known.attribute(other, "units")
            if "reference" not in f"{other} {known.attribute(other, 'standard_name')}"
        ]
        dated.sort(key=lambda other: (other != time, other not in stated))
        if source := next(iter(dated), time):
            variable = known.variables.get(source)
            return (
                xr.Variable(along, np.arange(known.sizes[source]))
                if variable is None
                else variable.load()
            )
        return None

    def _with_mask(self, field: Field) -> Field:
        known, given = self.known, self._masks
        name = given.get(field.name) if isinstance(given, Mapping) else given
        if given is None:
            point = (
                field.grid.names[0][-1]
                if field.grid.names[0].startswith("glam")
                else field.name[0].lower()
            )
            fitting = [
                other
                for other in filter(_MASKS.fullmatch, known.variables)
                if set(field.grid.dimensions) <= known.in_space(other) <= set(field.dimensions)
            ]
            fitting.sort(key=lambda other: other != (f"{point}mask" if point in "uv" else "tmask"))
            name = next(iter(fitting), None)
        if name is None:
            return field
        if name not in known.variables:
            raise SettingError(
                "ensemble.mask", name, f"no such variable. {suggest(name, known.variables)}"
            )
        variable = known.numbers(name)
        if isinstance(given, str) and not set(field.grid.dimensions) <= set(variable.dims):
            return replace(field, mask=self._staggered_mask(field, name), mask_name=name)
        top = {each: 0 for each in variable.dims if each not in field.dimensions}
        return replace(
            field, mask=self._held(field, abs(variable.isel(top)) > 0.01, name), mask_name=name
        )

    def _staggered_mask(self, field: Field, name: str) -> Any:
        """Return a mask for points between those of the variable: both sides must be wet."""
        return self._held(field, self.known.numbers(name, field.dimensions) > 0.99, name)

    def _with_surface(self, fields: Mapping[str, Field]) -> dict[str, Field]:
        """Put the fields without levels at the surface, which among pressures is the highest."""
        pressures = [
            each.levels.max() for each in fields.values() if each.column.kind == "pressure"
        ]
        surface = Vertical("plain", "", np.array([max(pressures, default=0.0)]), is_stated=False)
        return {
            name: each if each.column.source else replace(each, column=surface)
            for name, each in fields.items()
        }
