"""What each coordinate of a Dataset is, by the CF conventions or else by its name."""

import re
from typing import Any

NAMES = {
    "longitude": re.compile(r"(.+_)?x?(lon|long|longitude)s?(_.+|cell|edge|vertex)?|glam[tuvf]"),
    "latitude": re.compile(r"(.+_)?x?(lat|latitude)s?(_.+|cell|edge|vertex)?|gphi[tuvf]"),
    "time": re.compile(r"t|time|times|date|datetime|time_.+|.+_time"),
    "vertical": re.compile(
        r"z[tw]?|(depth|lev|level|layer|height|altitude|plev|pressure)[stuvw]?|pres"
        r"|z_(rho|[rtuvw])|(ref)?zmid|s_(rho|w)|bottom_top(_stag)?|nvertlevels(p1)?"
    ),
}
_VERTICAL = ("depth", "height", "altitude", "air_pressure", "sea_water_pressure")
MEMBERS = ("member", "members", "realization", "ensemble", "ens", "number")


def role_of(name: object, variable: Any = None) -> str:
    """Return the role of a name or a variable: one of the keys of `NAMES`, or "" for any other."""
    stated = {} if variable is None else variable.encoding | variable.attrs
    units, standard = str(stated.get("units", "")).lower(), stated.get("standard_name")
    if is_rotated(name, variable):
        return ""
    if re.fullmatch(r"degrees?_?e(ast)?", units) or standard == "longitude":
        return "longitude"
    if re.fullmatch(r"degrees?_?n(orth)?", units) or standard == "latitude":
        return "latitude"
    if " since " in units or stated.get("axis") == "T":
        return "time"
    if (
        stated.get("axis") == "Z"
        or standard in _VERTICAL
        or str(stated.get("positive")).lower() in ("up", "down")
    ):
        return "vertical"
    if variable is not None and variable.dtype.kind == "M":
        return "time"
    role = next(
        (role for role, spellings in NAMES.items() if spellings.fullmatch(str(name).lower())), ""
    )
    return "" if role.endswith("itude") and units and not re.search("deg|rad", units) else role


def is_rotated(name: object, variable: Any) -> bool:
    """Tell a longitude or a latitude about a rotated pole from a true one."""
    standard = None if variable is None else variable.attrs.get("standard_name")
    return standard in ("grid_longitude", "grid_latitude") or name in ("rlon", "rlat")
