"""Convert between units as NetCDF files and tables spell them."""

import re
from functools import cache
from typing import Any

_SPELLINGS = {
    r"(deg(ree)?s?[ _]?|°)?(c|celsius|centigrade)": "degC",
    r"(deg(ree)?s?[ _]?|°)(f|fahrenheit)|fahrenheit": "degF",
    r"(deg(ree)?s?[ _]?|°)?(k|kelvins?)": "K",
    r"mb|mbar|millibars?|hpa": "hPa",
    r"dbar|db|decibars?": "dbar",
    r"pa|pascals?": "Pa",
    r"m|met(er|re)s?( (below|above) .+)?|m[ _]?(asl|bsl)": "m",
    r"psu|pss(-?78)?|1e-0*3|0\.001|ppt|g[/ ]kg(-1)?": "permille",
}
"""Salinity's usual units count as one, since files do not tell them apart reliably."""


def spelt(units: object) -> str:
    """Return the units in the spelling of the library Pint."""
    text = str(units).strip()
    for pattern, meaning in _SPELLINGS.items():
        if re.fullmatch(pattern, text, re.IGNORECASE):
            return meaning
    text = re.sub(r"(?<=[A-Za-z])\.(?=[A-Za-z])", " ", text)
    return re.sub(r"(?<=[A-Za-z])(?<!\de)([+-]?\d+)", r"**\1", text)


def conversion(source: object, target: object) -> tuple[float, float] | None:
    """Return the factor and the offset from one unit to the other; None if either is unknown.

    Raises:
        ValueError: If both are known, and measure different things.
    """
    if (first := spelt(source)) == (second := spelt(target)):
        return 1.0, 0.0
    if not (first and second):
        return None
    registry = _registry()
    try:
        units = [registry.parse_units(text) for text in (first, second)]
    except Exception:  # Pint's parser raises many kinds
        return None
    if units[0].dimensionality != units[1].dimensionality:
        raise ValueError(f"'{source}' cannot be converted to '{target}'")
    zero, thousand = (
        registry.Quantity(value, units[0]).to(units[1]).magnitude for value in (0.0, 1e3)
    )
    return float(f"{(thousand - zero) / 1e3:.13g}"), zero


def factor_to(units: object, target: str) -> float | None:
    """Return the size of the `units` in those of the `target`; None if they are of another kind."""
    try:
        found = conversion(units, target)
    except ValueError:
        return None
    return None if found is None else found[0]


@cache
def _registry() -> Any:
    import pint  # slow to import

    registry: Any = pint.UnitRegistry()
    if "permille" not in registry:
        registry.define("permille = 0.001")
    return registry
