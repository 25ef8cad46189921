"""What a whole run returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from vfp_cli.api.checks import Origin, checked
from vfp_cli.checking.verdict import Check
from vfp_cli.filters.presets.base import Preset
from vfp_cli.filters.presets.others import CustomFilter
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError


@dataclass(frozen=True)
class Result:
    """`result[name]` is the dataset of that name in a `run.h5`, with every cycle stored.

    Attributes:
        filter: The one that ran. With `Auto`, it is the one that was chosen.
        choice: With `Auto`, whether its tolerance was met, and by what evidence.
    """

    datasets: Mapping[str, Array]
    filter: Preset | None = None
    choice: Check | None = None
    _origin: Origin | None = field(default=None, repr=False, compare=False)

    def __getitem__(self, name: str) -> Array:
        return self.datasets[name]

    @property
    def ensemble(self) -> Array:
        """The analyses, shaped (cycles, members, state)."""
        return self["ensemble"]

    @property
    def members(self) -> int:
        return self.ensemble.shape[1]

    @property
    def mean(self) -> Array:
        return self["mean"]

    @property
    def deviation(self) -> Array:
        return self.ensemble.std(axis=1, ddof=1)

    def check(self, budget: float = 60) -> Check:
        """Run the same problem with stronger methods for up to `budget` seconds, and compare."""
        if self._origin is None:
            raise InputError("this result has lost its model, as a pickled one does. Run it again.")
        return checked(self._origin, self.datasets, budget)

    def __getstate__(self) -> dict[str, Any]:
        """A model, or a filter of your own, need not be picklable."""
        own = isinstance(self.filter, CustomFilter)
        return vars(self) | {"_origin": None, "filter": None if own else self.filter}
