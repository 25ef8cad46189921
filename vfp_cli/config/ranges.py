"""A fit of a config's keys: their ranges, and the run that each choice of values stands for."""

import inspect
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from vfp_cli.config.build import build, normalise
from vfp_cli.config.measured import Remembering
from vfp_cli.config.overrides import Interval, with_values
from vfp_cli.fitting.problem import MOST_KEYS, Problem, Range, Runs
from vfp_cli.results.summary import flatten
from vfp_cli.support.errors import InputError, SettingError, suggest
from vfp_cli.support.user_code import ClassSource


@dataclass(frozen=True)
class _Builder:
    config: dict[str, Any]
    reader: Remembering = field(default_factory=Remembering)

    def __call__(self, values: dict[str, Any]) -> Runs:
        built = build(with_values(self.config, values), panel=True, reader=self.reader)
        return Runs(built.experiment, built.subjects, built.config["spinup"])


def problem_of(config: dict[str, Any], ranges: Sequence[Range]) -> Problem:
    has_truth = config["observations"].get("path") is None
    return Problem(ranges, _Builder(config), int(config["seed"]), config["members"], has_truth)


def checked_ranges(
    config: dict[str, Any], intervals: Sequence[Interval], typed: Sequence[str]
) -> tuple[dict[str, Any], list[Range]]:
    """Refuse, without any run, a key that is unknown, is not numeric or has no effect."""
    keys = [one.key for one in intervals]
    if not 0 < len(set(keys)) == len(keys) <= MOST_KEYS:
        raise InputError(
            f"a fit takes from 1 to {MOST_KEYS} different keys, each with its range, as in "
            "'observations.variance=interval(0.01,100)'; or else a model with `priors`."
        )
    ranges = [Range.of(**asdict(one)) for one in intervals]
    base = normalise(with_values(config, {one.key: one.example for one in ranges}), typed)
    return base, [_checked(one, base) for one in ranges]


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
