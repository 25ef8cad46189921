"""What a fit varies, and the run that each choice of values stands for."""

import inspect
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from vfp_cli.config.build import normalise
from vfp_cli.config.overrides import Interval, with_values
from vfp_cli.results.summary import flatten
from vfp_cli.support.errors import InputError, SettingError, suggest
from vfp_cli.support.user_code import ClassSource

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
    def of(cls, interval: Interval) -> "Range":
        """A positive range that spans a decade or more is searched by its logarithm."""
        key, low, high = interval.key, interval.low, interval.high
        shown = f"interval({low:g},{high:g})"
        if not (low < high and math.isfinite(high - low)):
            raise SettingError(key, shown, "this range is empty or endless. Give (LOW,HIGH).")
        if interval.log and low <= 0:
            raise SettingError(key, shown, "a logarithmic range must be positive.")
        if any(key == name or (name[-1] == "." and key.startswith(name)) for name in _NOT_FITTED):
            raise SettingError(key, shown, "this is no key of the model, the errors or the filter.")
        return cls(key, low, high, interval.log or high >= 10 * low > 0, interval.whole)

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
class Problem:
    config: dict[str, Any]
    ranges: Sequence[Range]

    @classmethod
    def checked(
        cls, config: dict[str, Any], intervals: Sequence[Interval], typed: Sequence[str]
    ) -> "Problem":
        """Refuse, without any run, a key that is unknown, is not numeric or has no effect."""
        keys = [one.key for one in intervals]
        if not 0 < len(set(keys)) == len(keys) <= MOST_KEYS:
            raise InputError(
                f"a fit takes from 1 to {MOST_KEYS} different keys, each with its range, as in "
                "'observations.variance=interval(0.01,100)'; or else a model with `priors`."
            )
        ranges = [Range.of(one) for one in intervals]
        base = normalise(with_values(config, {one.key: one.example for one in ranges}), typed)
        return cls(base, [_checked(one, base) for one in ranges])

    @property
    def has_truth(self) -> bool:
        return self.config["observations"].get("path") is None

    def values(self, point: Iterable[float]) -> dict[str, float]:
        return {one.key: one.value(float(at)) for one, at in zip(self.ranges, point, strict=True)}


def _checked(one: Range, base: dict[str, Any]) -> Range:
    """`one`, as a range of whole numbers if its key takes no others."""
    shown = f"interval({one.low:g},{one.high:g})"
    kept = dict(flatten(base))
    if one.key not in kept and not isinstance(kept.get(one.key.rpartition(".")[0]), list):
        raise SettingError(one.key, shown, "it has no effect on this run, so it cannot be fitted.")
    try:
        normalise(with_values(base, {one.key: float(replace(one, whole=False).value(0.4321))}))
    except SettingError as error:
        one = replace(one, whole=one.whole or "whole number" in error.problem)
    for end in (0, 1):
        normalise(with_values(base, {one.key: one.value(end)}))
    group, _, name = one.key.partition(".params.")
    if name:
        source = base[group].get("source", base["model"].get("source"))
        _require_numeric_parameter(ClassSource(group, source, {}), name, one.key, shown)
    return one


def _require_numeric_parameter(source: ClassSource, name: str, key: str, shown: str) -> None:
    parameters = inspect.signature(source.load()[0]).parameters
    if "." in name or any(one.kind is one.VAR_KEYWORD for one in parameters.values()):
        return
    if name not in parameters:
        advice = suggest(name, parameters) if parameters else "It takes none."
        raise SettingError(key, shown, f"the class has no such parameter. {advice}")
    if isinstance(default := parameters[name].default, str | bool):
        raise SettingError(
            key, shown, f"this parameter is not numeric: its default is {default!r}."
        )
