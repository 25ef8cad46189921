"""What each coordinate of a Dataset is, by the CF conventions or else by its name."""

import re
from typing import Any

NAMES = {
    "longitude": re.compile(r"(.+_)?x?(lon|long|longitude)s?(_.+)?"),
    "latitude": re.compile(r"(.+_)?x?(lat|latitude)s?(_.+)?"),
    "time": re.compile(r"t|time|times|date|datetime|time_.+|.+_time"),
    "vertical": re.compile(r"z[tw]?|(depth|lev|level|layer|height|altitude|plev|pressure)[stuvw]?"),
}
MEMBERS = ("member", "members", "realization", "ensemble", "ens", "number")


def role_of(name: object, variable: Any = None) -> str:
    """Return the role of a name or a variable: one of the keys of `NAMES`, or "" for any other."""
    stated = {} if variable is None else variable.encoding | variable.attrs
    units, standard = str(stated.get("units", "")).lower(), stated.get("standard_name")
    if re.fullmatch(r"degrees?_?e(ast)?", units) or standard == "longitude":
        return "longitude"
    if re.fullmatch(r"degrees?_?n(orth)?", units) or standard == "latitude":
        return "latitude"
    if " since " in units or stated.get("axis") == "T":
        return "time"
    if "positive" in stated or stated.get("axis") == "Z":
        return "vertical"
    if variable is not None and variable.dtype.kind == "M":
        return "time"
    role = next(
        (role for role, spellings in NAMES.items() if spellings.fullmatch(str(name).lower())), ""
    )
    return "" if role.endswith("itude") and units and "deg" not in units else role


def is_pressure(name: object, variable: Any) -> bool:
    units = str(variable.attrs.get("units", "")).lower()
    return units in ("pa", "hpa", "mb", "mbar", "millibar", "millibars") or name == "plev"
