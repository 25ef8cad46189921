"""What a fit varies, and the run that each choice of values stands for."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from vfp_cli.experiment.experiment import Experiment
from vfp_cli.experiment.sources import Source
from vfp_cli.support.errors import SettingError

MOST_KEYS = 20
_NOT_FITTED = (
    "seed",
    "cycles",
    "spinup",
    "threads",
    "check.",
    "output.",
    "limits.",
    "forecast.",
    "hydra.",
)


@dataclass(frozen=True)
class Range:
    """A key's values, laid out from 0 to 1: evenly, or by their logarithm."""

    key: str
    low: float
    high: float
    log: bool
    whole: bool

    @classmethod
    def of(
        cls, key: str, low: float, high: float, log: bool = False, whole: bool = False
    ) -> "Range":
        """A positive range that spans a decade or more is searched by its logarithm."""
        shown = f"interval({low:g},{high:g})"
        if not (low < high and math.isfinite(high - low)):
            raise SettingError(key, shown, "this range is empty or endless. Give (LOW,HIGH).")
        if log and low <= 0:
            raise SettingError(key, shown, "a logarithmic range must be positive.")
        if any(key == name or (name[-1] == "." and key.startswith(name)) for name in _NOT_FITTED):
            raise SettingError(key, shown, "this is no key of the model, the errors or the filter.")
        return cls(key, low, high, log or high >= 10 * low > 0, whole)

    def value(self, position: float) -> float:
        low, high = self.low, self.high
        value = low * (high / low) ** position if self.log else low + (high - low) * position
        value = min(max(float(f"{value:.12g}"), low), high)
        return round(value) if self.whole else value

    def position(self, value: float) -> float:
        low, high = self.low, self.high
        return (
            math.log(value / low) / math.log(high / low)
            if self.log
            else (value - low) / (high - low)
        )

    @property
    def example(self) -> float:
        """A value within it, and a whole one if there is any, since some keys take no other."""
        whole = max(round(self.value(0.5)), math.ceil(self.low))
        return whole if whole <= self.high else self.value(0.5)


@dataclass(frozen=True)
class Runs:
    """What one trial runs: an `experiment` on each of the `subjects`, scored after `spinup`."""

    experiment: Experiment
    subjects: Mapping[str, Source]
    spinup: int = 0


@dataclass(frozen=True)
class Problem:
    """`build` makes the runs from some keys' values, among which are `seed` and maybe `members`."""

    ranges: Sequence[Range]
    build: Callable[[dict[str, Any]], Runs]
    seed: int
    members: int
    has_truth: bool = False

    def values(self, point: Iterable[float]) -> dict[str, float]:
        return {one.key: one.value(float(at)) for one, at in zip(self.ranges, point, strict=True)}
