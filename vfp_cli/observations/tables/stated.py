"""What the attributes of a NetCDF file say of the columns that are made from its variables."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Stated:
    """The `units` by each column's name, and the column's name by each of the `roles`."""

    units: dict[str, str] = field(default_factory=dict)
    roles: dict[str, str] = field(default_factory=dict)
