"""The keys that a fit varies, and their ranges."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from vfp_cli.models.source import Custom
from vfp_cli.runs.spec import COMMAND_LINE, Door, Spec
from vfp_cli.runs.unused import LIKELIHOOD_KEYS
from vfp_cli.support.environment import with_variables
from vfp_cli.support.errors import InputError, SettingError, suggest
from vfp_cli.support.settings import flatten, with_values

MAX_KEYS = 20
_NOT_FITTED = (
    *("seed", "cycles", "spinup", "threads"),
    *("check.", "output.", "limits.", "forecast.", "hydra."),
)


@dataclass(frozen=True)
class Range:
    """A key's values, laid out from 0 to 1: evenly, or by their logarithm.

    Attributes:
        key: As the user spelt it, which may be short for the config's `setting`.
    """

    key: str
    low: float
    high: float
    log: bool = False
    whole: bool = False
    setting: str = ""

    def __str__(self) -> str:
        return f"interval({self.low:g},{self.high:g})"

    def value(self, position: float) -> float:
        low, high = self.low, self.high
        value = low * (high / low) ** position if self.log else low + (high - low) * position
        value = min(max(float(f"{value:.12g}"), low), high)
        return round(value) if self.whole else value

    def position(self, value: float) -> float:
        if self.log:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    @property
    def example(self) -> float:
        """A value within it, and a whole one if there is any, since some keys take no other."""
        whole = max(round(self.value(0.5)), math.ceil(self.low))
        return whole if whole <= self.high else self.value(0.5)

    def refusal(self, problem: str) -> SettingError:
        return SettingError(self.key, str(self), problem)


def values_at(ranges: Sequence[Range], point: Iterable[float]) -> dict[str, float]:
    """Return each key's value at a point of the unit cube."""
    return {span.key: span.value(float(at)) for span, at in zip(ranges, point, strict=True)}


def as_settings(ranges: Sequence[Range], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `values` under the config's keys."""
    settings = {span.key: span.setting or span.key for span in ranges}
    return {settings.get(key, key): value for key, value in values.items()}


def spec_of_fit(
    config: dict[str, Any], ranges: Sequence[Range], given: Sequence[str], door: Door = COMMAND_LINE
) -> tuple[Spec, list[Range]]:
    """Refuse, without any run, a key that is unknown, is not numeric or has no effect.

    In the spec that is returned, each key has some value within its range.
    """
    ranges = [_completed(span, config) for span in ranges]
    if not len({span.setting for span in ranges}) == len(ranges) <= MAX_KEYS:
        raise InputError(f"a fit takes up to {MAX_KEYS} different keys, each with its range.")
    examples = {span.setting: span.example for span in ranges}
    for span in ranges:
        _require_numeric_argument(span, config)
    spec = Spec.of(with_values(config, examples), given, "fit", door)
    return spec, [_checked(span, spec) for span in ranges]


def _completed(span: Range, config: dict[str, Any]) -> Range:
    """Check a range, and find its key.

    One that is positive and spans a decade becomes logarithmic.
    """
    if not (span.low < span.high and math.isfinite(span.high - span.low)):
        raise span.refusal("this range is empty or endless. Give (LOW,HIGH).")
    if span.log and span.low <= 0:
        raise span.refusal("a logarithmic range must be positive.")
    if any(span.key == key or (key[-1] == "." and span.key.startswith(key)) for key in _NOT_FITTED):
        raise span.refusal("this is no key of the model, the errors or the filter.")
    is_wide = span.high >= 10 * span.low > 0
    return replace(span, log=span.log or is_wide, setting=_setting_of(span.key, config))


def _setting_of(key: str, config: dict[str, Any]) -> str:
    """Return a key in full. It may leave out `observations.`, `model.` or `model.params.`."""
    group, model = key.partition(".")[0], config.get("model", {})
    likelihood = config.get("observations", {}).get("likelihood")
    if group == "variance" or (key in LIKELIHOOD_KEYS and LIKELIHOOD_KEYS[key] == likelihood):
        return f"observations.{key}"
    is_argument = group == "model" or ("." not in key and key != "members")
    if not is_argument or key.startswith("model.params."):
        return key
    return f"model.{'params.' * ('params' in model)}{key.removeprefix('model.')}"


def _require_numeric_argument(span: Range, config: dict[str, Any]) -> None:
    group, _, name = span.setting.partition(".params.")
    if not name:
        return
    source = config.get(group, {}).get("source", config.get("model", {}).get("source"))
    if "." in name or source is None:
        return
    with with_variables(config.get("job", {}).get("env_set", {})):
        arguments = Custom(source).arguments()
    if any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values()):
        return
    if name not in arguments:
        advice = suggest(name, arguments) if arguments else "It takes none."
        raise span.refusal(f"the class has no such parameter. {advice}")
    if isinstance(default := arguments[name].default, str | bool):
        raise span.refusal(f"this parameter is not numeric: its default is {default!r}.")


def _checked(span: Range, spec: Spec) -> Range:
    """Return the range, as one of whole numbers if its key takes no others."""
    kept = dict(flatten(spec.config))
    if span.setting not in kept and not isinstance(kept.get(span.setting.rpartition(".")[0]), list):
        raise span.refusal("it has no effect on this run, so it cannot be fitted.")
    try:
        spec.changed({span.setting: float(replace(span, whole=False).value(0.4321))})
    except SettingError as error:
        span = replace(span, whole=span.whole or "whole number" in error.problem)
    for end in (0, 1):
        spec.changed({span.setting: span.value(end)})
    return span
