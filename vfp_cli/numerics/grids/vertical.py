"""Where a field's levels lie: by CF's coordinates and formulas, or as WRF, ROMS and MPAS say it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np

from vfp_cli.numerics.grids.axes import role_of
from vfp_cli.numerics.grids.catalogue import Catalogue
from vfp_cli.numerics.grids.units import factor_to
from vfp_cli.support.arrays import Array

Kind: TypeAlias = Literal["depth", "pressure", "plain", "index"]
"""A `depth` is in metres down, also in the air, and a `pressure` in hPa. A `plain` coordinate does
not say what it measures, and an `index` only counts or labels the levels."""
Found: TypeAlias = tuple[Kind, str, Callable[[], Any]]
"""What some levels measure, by which variable, and what loads them."""

GRAVITY = 9.81
"""As WRF takes it."""
_DOWNWARD = re.compile(r"depth|^z_[tw]$|^olevel$")
_UPWARD = re.compile(r"height|altitude|elevation|^z_(rho|r|u|v)$|^z(mid|top|grid)$|^refzmid$")
_COUNTING = re.compile(r"lev(el)?s?|layers?|k|n?zl?1?|model_level.*|hybrid|sigma|eta")

FORMULAS: dict[str, Callable[..., Any]] = {
    "ocean_sigma_coordinate": lambda sigma, eta, depth: eta + sigma * (depth + eta),
    "ocean_s_coordinate_g1": lambda s, c, eta, depth, depth_c: (
        eta + (1 + eta / depth) * (depth_c * s + (depth - depth_c) * c)
    ),
    "ocean_s_coordinate_g2": lambda s, c, eta, depth, depth_c: (
        eta + (eta + depth) * (depth_c * s + depth * c) / (depth_c + depth)
    ),
    "ocean_s_coordinate": lambda s, eta, depth, a, b, depth_c: (
        eta * (1 + s)
        + depth_c * s
        + (depth - depth_c)
        * (
            (1 - b) * np.sinh(a * s) / np.sinh(a)
            + b * (np.tanh(a * (s + 0.5)) / np.tanh(a / 2) - 1) / 2
        )
    ),
    "atmosphere_hybrid_height_coordinate": lambda a, b, orog: a + b * orog,
    "atmosphere_sigma_coordinate": lambda sigma, ps, ptop=0.0: ptop + sigma * (ps - ptop),
    "atmosphere_hybrid_sigma_pressure_coordinate": lambda b, ps, ap=None, a=None, p0=None: (
        (a * p0 if ap is None else ap) + b * ps
    ),
    "atmosphere_ln_pressure_coordinate": lambda p0, lev: p0 * np.exp(-lev),
}
"""From appendix D of the CF conventions. Each gives a height, or a pressure."""
_OF_PRESSURE, _OF_LENGTH = ("ps", "ptop", "ap", "p0"), ("eta", "depth", "depth_c", "orog")


@dataclass(frozen=True, eq=False)
class Vertical:
    """The levels of a field.

    Attributes:
        source: The variable that gives them; "" for a field that has none.
        levels: Each one's usual value.
        varying: Their values as the field holds its own, if they vary from place to place.
        unit: The file's own unit in those of the `kind`, which is negative for a height.
        is_stated: Whether the file says where a single level lies.
    """

    kind: Kind
    source: str
    levels: Array
    varying: Array | None = None
    unit: float = 1.0
    is_stated: bool = True

    def described(self) -> str:
        if not self.source:
            return "no levels"
        count = f"{len(self.levels)} level{'s' * (len(self.levels) > 1)}"
        if self.kind == "index":
            return f"{count}, only numbered by {self.source}"
        values = self.levels if self.varying is None else self.varying
        is_height = self.kind == "depth" and np.nanmean(values) < 0
        low, high = sorted(
            np.array([np.nanmin(values), np.nanmax(values)]) * (-1 if is_height else 1)
        )
        words = {"depth": " m up" if is_height else " m down", "pressure": " hPa", "plain": ""}
        varies = ", which vary by place" * (self.varying is not None)
        extent = f"at {low:.4g}" if low == high else f"from {low:.4g} to {high:.4g}"
        return f"{count} {extent}{words[self.kind]}, by {self.source}{varies}"


def measure_of(name: str, variable: Any) -> tuple[Kind, float]:
    """Return what a vertical coordinate measures, and its unit in those of that kind."""
    stated, word = variable.encoding | variable.attrs, name.lower()
    units, words = str(stated.get("units", "")), f"{word} {stated.get('standard_name', '')}"
    positive = str(stated.get("positive", "")).lower()
    sign = {"down": 1, "up": -1}.get(positive) or (
        1 if any(map(_DOWNWARD.search, words.split())) else -any(map(_UPWARD.search, words.split()))
    )
    if not units:
        values = np.ravel(variable.values) if variable.ndim < 2 else np.zeros(0)
        counts = (
            bool(values.size) and values.min() in (0, 1) and (np.abs(np.diff(values)) == 1).all()
        )
        if (
            "model_level" in words
            or "_coordinate" in words
            or (counts and _COUNTING.fullmatch(word))
        ):
            return "index", 1.0
        return ("depth", float(sign)) if sign else ("plain", 1.0)
    if "_coordinate" in words.replace("projection_", "") and "formula_terms" in stated:
        return "index", 1.0
    if (hectopascals := factor_to(units, "hPa")) is not None:
        return "pressure", hectopascals
    if (metres := factor_to(units, "m")) is not None:
        return ("depth", sign * metres) if sign else ("plain", metres)
    return "index", 1.0


def candidates(known: Catalogue, name: str, level: str | None) -> list[Found]:
    """List the ways to place the levels of a variable along the dimension `level`, best first."""
    dimensions, found = known.dimensions(name), list[Found]()
    stated = known.attribute(name, "coordinates").split()
    for other in sorted(known.variables, key=lambda other: (other not in stated, other != level)):
        along, variable = set(known.dimensions(other)), known.variables[other]
        fits = along <= set(dimensions) and (level in along or (not along and level is None))
        if not fits or other == name or variable.dtype.kind not in "fiu":
            continue
        is_listed = other in known.coordinates or other in stated
        if known.attribute(other, "formula_terms"):
            found += _by_formula(known, other, known.attribute(other, "standard_name"), dimensions)
        elif known.roles[other] == "vertical" and (along or is_listed):
            kind, unit = measure_of(other, variable)
            onto = dimensions if len(along) > 1 else None
            if kind in ("depth", "pressure"):
                found.append((kind, other, partial(_scaled, known, other, unit, onto)))
    return found if level is None else found + _by_habit(known, level, dimensions)


def _scaled(known: Catalogue, name: str, unit: float, onto: Sequence[str] | None) -> Any:
    return unit * known.numbers(name, onto)


def _by_formula(
    known: Catalogue, source: str, formula: str, dimensions: Sequence[str], terms: str = ""
) -> list[Found]:
    formula = re.sub(r"_at_\w+_location$", "", formula)
    pairs = re.findall(r"(\w+):\s*(\S+)", terms or known.attribute(source, "formula_terms"))
    named = {term.lower(): name for term, name in pairs}
    lacking = {term for term, name in named.items() if name not in known.variables}
    if formula not in FORMULAS or lacking - {"eta"}:
        return []
    is_pressure = "ps" in named or "p0" in named

    def load() -> Any:
        values: dict[str, Any] = dict.fromkeys(lacking, 0.0)  # with no surface given, it is at rest
        for term in named.keys() - lacking:
            units, size = known.attribute(named[term], "units"), 1.0
            if term in _OF_PRESSURE:
                size = factor_to(units or "Pa", "hPa") or 0.01
            elif term in _OF_LENGTH or (term == "a" and "orog" in named):
                size = factor_to(units or "m", "m") or 1.0
            values[term] = size * known.numbers(named[term], dimensions)
        if "eta" in values and "eta" not in lacking:
            values["eta"] = values["eta"].fillna(0)
        try:
            return FORMULAS[formula](**values) * (1 if is_pressure else -1)
        except TypeError:
            raise known.fail(
                f"the formula_terms of '{source}' are not those of {formula}."
            ) from None

    return [("pressure" if is_pressure else "depth", f"{source}'s formula", load)]


def _by_habit(known: Catalogue, level: str, dimensions: Sequence[str]) -> list[Found]:
    """Find the levels of the models that state no formula."""
    names, found = known.variables.keys(), list[Found]()

    def total(*terms: str) -> Any:
        return sum(known.numbers(term, dimensions) for term in terms)

    if level.startswith("bottom_top"):  # WRF
        if names >= {"PH", "PHB"}:
            found.append(("depth", "PH + PHB", lambda: -total("PH", "PHB") / GRAVITY))
        if names >= {"P", "PB"}:
            found.append(("pressure", "P + PB", lambda: total("P", "PB") / 100))
    if level in ("s_rho", "s_w") and "Vtransform" in names:  # ROMS and CROCO
        stretching = "Cs_w" if level == "s_w" else "Cs_r" if "Cs_r" in names else "Cs_rho"
        formula = f"ocean_s_coordinate_g{round(float(known.numbers('Vtransform').max()))}"
        terms = f"s: {level} C: {stretching} eta: zeta depth: h depth_c: hc"
        found += _by_formula(known, level, formula, dimensions, terms)
    if level == "nVertLevels" and "zgrid" in names and "nCells" in dimensions:  # MPAS, in the air

        def middles() -> Any:
            edges = known.numbers("zgrid").transpose("nCells", "nVertLevelsP1")
            heights = (edges.values[:, 1:] + edges.values[:, :-1]) / 2
            return type(edges)(("nCells", level), -heights)

        found.append(("depth", "zgrid", middles))
    return found


def own_coordinate(known: Catalogue, level: str) -> Vertical:
    """Return the levels as their dimension's own coordinate gives them, or as they are numbered."""
    variable = known.variables.get(level)
    if variable is None or variable.ndim != 1 or variable.dtype.kind not in "fiu":
        return Vertical("index", level, np.arange(float(known.sizes[level])))
    kind, unit = measure_of(level, variable)
    if role_of(level, variable) != "vertical" and kind == "plain":
        kind = "index"
    return Vertical(kind, level, unit * np.array(variable.values, float), unit=unit)


def depth_of_pressure(hectopascals: Array, latitudes: Array) -> Array:
    """Return the depth in the sea at a pressure above the air's (Saunders, 1981)."""
    decibars = hectopascals / 100
    return (
        1 - (5.92 + 5.25 * np.square(np.sin(np.radians(latitudes)))) * 1e-3
    ) * decibars - 2.21e-6 * np.square(decibars)
