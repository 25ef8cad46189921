"""Write values into a NetCDF or Zarr variable, packed as that is, or packed anew if need be."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vfp_cli.observations.tables.conventions import has_unpacked_range
from vfp_cli.support.arrays import Array

MARGIN = 0.1
"""The share of room that a new packing leaves at each end, so that it is seldom needed again."""


@dataclass(frozen=True)
class Packing:
    """How a variable stores its values.

    Attributes:
        kind: Of the stored numbers, which is unsigned if the file says so.
        marks: The stored numbers that stand for a missing value.
        low, high: The range of those that stand for a value.
        bounds: The valid range of the values themselves, which no new packing widens.
    """

    kind: np.dtype
    scale: float
    offset: float
    is_packed: bool
    marks: Array
    low: float
    high: float
    bounds: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def of(cls, variable: Any) -> "Packing":
        is_zarr = hasattr(variable, "attrs")
        stated, stored = (
            dict(variable.attrs) if is_zarr else variable.__dict__,
            np.dtype(variable.dtype),
        )
        is_unsigned = str(stated.get("_Unsigned")).lower() == "true"
        kind = np.dtype(stored.str.replace("i", "u")) if is_unsigned else stored

        def as_kind(*keys: str) -> Array:
            numbers = np.concatenate([np.ravel(stated.get(key, [])) for key in keys]).astype(float)
            return (
                np.where(numbers < 0, numbers + 2.0 ** (8 * kind.itemsize), numbers)
                if is_unsigned
                else numbers
            )

        if is_zarr:  # version 2 has its own fill value, and version 3 spells one of floats as text
            fill = (
                variable.fill_value
                if variable.metadata.zarr_format == 2
                else stated.get("_FillValue")
            )
            stated["_FillValue"] = [] if fill is None or isinstance(fill, str) else fill
        marks, low, high = as_kind("_FillValue", "missing_value"), -np.inf, np.inf
        if kind.kind != "f":
            limits = np.iinfo(kind)
            low = max([limits.min + 2 * (kind.kind == "i"), *(marks[marks <= limits.min + 1] + 1)])
            high = min([limits.max, *(marks[marks >= limits.max - 1] - 1)])
        valid = as_kind("valid_range")
        bounds = (
            max([-np.inf, *valid[:1], *as_kind("valid_min")]),
            min([np.inf, *valid[1:], *as_kind("valid_max")]),
        )
        if not has_unpacked_range(stated, stored):
            low, high, bounds = max(low, bounds[0]), min(high, bounds[1]), cls.bounds
        is_packed = bool(stated.keys() & {"scale_factor", "add_offset"})
        scale, offset = (
            float(np.ravel(stated.get("scale_factor", 1))[0]),
            float(np.ravel(stated.get("add_offset", 0))[0]),
        )
        return cls(kind, scale, offset, is_packed, marks, low, high, bounds)

    @property
    def can_grow(self) -> bool:
        return self.is_packed and self.kind.kind != "f"

    def storable(self, values: Array) -> Array:
        """Return the values as they would be read back, but for the rounding of a packing."""
        if self.can_grow:
            held, (low, high) = values, self.bounds
        else:
            held = values if self.kind.kind == "f" else np.rint(values)
            low, high = sorted(self.offset + self.scale * np.array([self.low, self.high]))
        return held.clip(low, high) if ((held < low) | (held > high)).any() else held

    def packed(self, values: Array) -> Array:
        numbers = (values.astype(float) - self.offset) / self.scale if self.is_packed else values
        return numbers if self.kind.kind == "f" else np.rint(numbers)

    def stored(self, values: Array) -> Array:
        """Return the numbers to store. One that would read as missing becomes its neighbour."""
        numbers = np.nan_to_num(self.packed(values)).clip(self.low, self.high).astype(self.kind)
        if (clashes := np.isin(numbers, self.marks)).any():
            numbers[clashes] = (
                np.nextafter(numbers[clashes], np.inf)
                if self.kind.kind == "f"
                else numbers[clashes] + 1
            )
        return numbers


def write_packed(variable: Any, index: tuple[slice, ...], values: Array) -> None:
    """Write the `values` at the `index`. Where they are NaN, the variable stays as it is."""
    packing, masked = Packing.of(variable), np.isnan(values)
    if packing.can_grow and not masked.all():
        ends = np.array([np.nanmin(values), np.nanmax(values)], float)
        if not (
            packing.low <= packing.packed(ends).min() and packing.packed(ends).max() <= packing.high
        ):
            packing = _repacked(variable, packing, ends)
    numbers = packing.stored(values).view(variable.dtype)
    variable[index] = np.where(masked, variable[index], numbers) if masked.any() else numbers


def _repacked(variable: Any, old: Packing, ends: Array) -> Packing:
    """Pack the whole variable anew, so that it also holds the values between these `ends`.

    If its steps can stay as they are, only the offset moves, and no value changes.
    """
    raw = np.asarray(variable[...]).view(old.kind)
    is_value = ~np.isin(raw, old.marks) & (old.low - 2 <= raw) & (raw <= old.high)
    present = np.append(
        raw[is_value][[raw[is_value].argmin(), raw[is_value].argmax()]], old.packed(ends)
    )
    stretch = np.ptp(present) / (old.high - old.low - 2)
    stretch = 1.0 if stretch <= 1 else stretch * (1 + 2 * MARGIN)
    shift = np.rint((present.min() + present.max() - stretch * (old.low + old.high)) / 2)
    numbers = {"scale_factor": stretch * old.scale, "add_offset": old.offset + shift * old.scale}
    if hasattr(variable, "attrs"):
        variable.attrs.update({name: float(number) for name, number in numbers.items()})
    else:
        precision = np.result_type(np.float32, variable.__dict__.get("scale_factor", 0.0))
        variable.setncatts({name: precision.type(number) for name, number in numbers.items()})
    new = replace(Packing.of(variable), low=old.low, high=old.high)
    moved = new.stored(old.offset + old.scale * raw.astype(float))
    variable[...] = np.where(is_value, moved, raw).view(variable.dtype)
    return new
