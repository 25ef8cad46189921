"""Split `key=value` words into jobs."""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, QuotedString
from hydra.errors import HydraException

from vfp_cli.support.errors import InputError, SettingError
from vfp_cli.tasks.fitting.ranges import Range

MAX_JOBS = 100_000
_TEXT_KEYS = (
    *("observations.path", "observations.date_format", "inputs.path", "inputs.date_format"),
    "ensemble.path",
    *("model.source", "filter.source", "truth.source", "forecast.address"),
    *("hydra.run.dir", "hydra.sweep.dir"),
)
"""The keys whose values are taken as typed, unless they are swept or quoted."""


@dataclass(frozen=True)
class Override:
    """One `key=value`. Of Hydra's prefixes, the `sign`, only `~` matters: it removes the key."""

    key: str
    value: Any
    sign: str = ""

    def __str__(self) -> str:
        return f"{self.key}={self.value}"


def gives_interval(word: str) -> bool:
    return bool(re.match(r"[^=]*=\s*(\w+\(\s*(\w+\s*,\s*)?)*interval\(", word))


def split_intervals(words: Sequence[str]) -> tuple[list[str], list[Range]]:
    """Return the words that give no interval, and the ranges that the others give.

    A range is of whole numbers within `int(...)`, and logarithmic within `tag(log,...)`.
    """
    others, intervals = [], []
    for word in words:
        key, _, text = word.partition("=")
        if not gives_interval(word):
            others.append(word)
            continue
        key = key.lstrip("+").strip()
        try:
            sweep: Any = OverridesParser.create().parse_overrides([f"key={text}"])[0].value()
            whole = isinstance(sweep.start, int)
            intervals.append(Range(key, sweep.start, sweep.end, "log" in sweep.tags, whole))
        except (HydraException, AttributeError):
            raise SettingError(key, text, "write interval(LOW,HIGH), with two numbers.") from None
    return others, intervals


def expand(
    words: Sequence[str], sweeping: bool, options: Callable[[str], list[str]]
) -> list[list[Override]]:
    """Return each job's overrides; the last swept key varies fastest. `options` lists a group's."""
    axes, count = [], 1
    for word in words:
        key, equals, text = word.partition("=")
        sign, key = key[: len(key) - len(key.lstrip("+~"))], key.lstrip("+~").strip()
        if not key or not (equals or sign == "~"):
            raise InputError(f"'{word}' is not a setting. Write key=value, as in model=kdv.")
        values = _values(key, text, sweeping, options)
        axes.append([Override(key, value, sign) for value in values])
        count *= len(values)
        if not 0 < count <= MAX_JOBS:
            raise SettingError(key, text, f"a sweep must have from 1 to {MAX_JOBS:,} jobs.")
    return [list(job) for job in itertools.product(*axes)]


def split_word(word: str) -> Override:
    """Parse a word that is not swept."""
    return expand([word], False, lambda group: [])[0][0]


def _values(key: str, text: str, sweeping: bool, options: Callable[[str], list[str]]) -> list[Any]:
    literal = (
        key in _TEXT_KEYS
        and text[:1] not in "'\"" + "[" * (key == "ensemble.path")
        and text != "null"
    )
    if literal:
        return text.split(",") if sweeping and not key.startswith("hydra") else [text]
    try:
        parsed = OverridesParser.create().parse_overrides([f"key={text}"])[0]
    except HydraException:
        # Hydra's grammar has no letters outside ASCII; YAML has.
        if text[:1] not in "[{":
            return [part.strip() for part in text.split(",")] if sweeping else [text]
        try:
            return [yaml.safe_load(text.replace(":", ": "))]
        except yaml.YAMLError:
            raise SettingError(key, text, "the brackets or quotes do not match.") from None
    if not parsed.is_sweep_override():
        return [_plain(parsed.value())]
    if not sweeping:
        raise SettingError(
            key, text, "a list of values needs `vfp run -m`. For a decimal number, use a point."
        )
    if isinstance(pattern := parsed._value, Glob):
        return list(pattern.filter(options(key)))
    if not (parsed.is_choice_sweep() or parsed.is_range_sweep()):
        raise SettingError(
            key,
            text,
            "sweep over a list, a,b,c, or over range(start,stop,step). `vfp fit` takes intervals.",
        )
    return [_plain(value) for value in itertools.islice(parsed.sweep_iterator(), MAX_JOBS + 1)]


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    return value.text if isinstance(value, QuotedString) else value
