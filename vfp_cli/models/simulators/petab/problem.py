"""Read and check the files of a PEtab problem. What is not supported is refused by name."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from vfp_cli.models.simulators.base import one_line
from vfp_cli.models.simulators.petab.formula import Formula
from vfp_cli.models.simulators.petab.priors import KINDS, SCALES, prior_of, uniform
from vfp_cli.support.errors import InputError, suggest
from vfp_cli.support.text import read_text

TABLES = ("sbml_files", "condition_files", "measurement_files", "observable_files")
KEYS = ("format_version", "parameter_file", "problems", *TABLES, "visualization_files")
_SPELT = """parameterId parameterScale lowerBound upperBound nominalValue objectivePriorType
objectivePriorParameters conditionId conditionName observableId observableFormula noiseFormula
observableTransformation noiseDistribution simulationConditionId preequilibrationConditionId
observableParameters noiseParameters estimate measurement time"""
COLUMNS = {name.lower(): name for name in _SPELT.split()}
Setting = float | str
"""A number, or the name of a parameter."""


@dataclass(frozen=True)
class Row:
    cells: dict[str, str]
    where: str

    def fail(self, problem: str) -> InputError:
        return InputError(f"{self.where}: {problem}")

    def text(self, column: str, default: str | None = None) -> str:
        cell = self.cells.get(column, "")
        if cell.lower() not in ("", "nan"):
            return cell
        if default is None:
            raise self.fail(f"it has no '{column}'.")
        return default

    def number(self, column: str) -> float:
        if isinstance(value := _setting(self.text(column)), str):
            raise self.fail(f"{column} '{value:.40}' is no number.")
        return value

    def choice(self, column: str, offered: Collection[str], default: str | None = None) -> str:
        if (word := self.text(column, default)) not in offered and word != default:
            raise self.fail(f"{column} '{word:.40}' is not supported. {suggest(word, offered)}")
        return word

    def settings(self, column: str, parameters: Collection[str]) -> tuple[Setting, ...]:
        found = tuple(map(_setting, filter(None, self.text(column, "").split(";"))))
        for path in found:
            if isinstance(path, str) and path not in parameters:
                raise self.fail(
                    f"'{path:.40}' in {column} is no parameter. {suggest(path, parameters)}"
                )
        return found


class Observable(NamedTuple):
    formula: Formula
    noise: Formula
    scale: str
    distribution: str


class Series(NamedTuple):
    """Observations that are predicted alike, with at most one at each time."""

    observable: str
    conditions: tuple[str, str]
    """The one of the steady state before, if any, and the one that is simulated."""
    placeholders: tuple[tuple[str, Setting], ...]
    replicate: int


def listed_files(path: Path) -> dict[str, list[Path]]:
    """Return the files that the YAML file at `path` names, by their key."""
    try:
        top = dict(yaml.safe_load(read_text(path)))
        problems = [dict(entry) for entry in top["problems"]] if "problems" in top else [{}]
    except (yaml.YAMLError, TypeError, ValueError) as error:
        raise InputError(f"{path} is no PEtab problem: {one_line(error)}.") from None
    if str(version := top.get("format_version")).partition(".")[0] != "1":
        raise InputError(f"{path}: format_version {version} is not supported, but only 1.")
    if len(problems) != 1 or len(problems[0].get("sbml_files") or ()) > 1:
        raise InputError(f"{path}: several problems or sbml_files are not supported.")
    given, found = top | problems[0], {}
    if others := [key for key, value in given.items() if key not in KEYS and value]:
        raise InputError(f"{path}: '{others[0]}' is not supported.")
    for key in ("parameter_file", *TABLES):
        names = given.get(key) if isinstance(given.get(key), list) else [given.get(key)]
        found[key] = [path.parent / str(name) for name in names or [None]]
        if absent := [name for name in found[key] if not name.is_file()]:
            raise InputError(f"{path}: there is no file '{absent[0].name}', for its {key}.")
    return found


class Problem:
    """The tables of the `files`, for a model in which the `settable` names can be given values.

    Attributes:
        priors: Each parameter's distribution, or its value if it is not estimated.
        readings: For each series, its value at each time.
    """

    def __init__(self, files: dict[str, list[Path]], settable: Collection[str]) -> None:
        parameters = _keyed(files["parameter_file"], "parameterId")
        self.priors = {name: _prior(row) for name, row in parameters.items()}
        self.nominal = {
            name: row.number("nominalValue") if row.text("nominalValue", "") else math.nan
            for name, row in parameters.items()
        }
        self.conditions = {
            name: self._condition(row, settable)
            for name, row in _keyed(files["condition_files"], "conditionId").items()
        }
        self.observables = {
            name: _observable(row)
            for name, row in _keyed(files["observable_files"], "observableId").items()
        }
        self.readings: dict[Series, dict[float, float]] = {}
        seen = Counter[tuple[Series, float]]()
        for row in _rows(files["measurement_files"], "observableId"):
            series, time, value = self._measurement(row)
            self.readings.setdefault(series._replace(replicate=seen[series, time]), {})[time] = (
                value
            )
            seen[series, time] += 1
        if not self.readings:
            raise InputError(f"{files['measurement_files'][0]} has no measurement.")

    def _condition(self, row: Row, settable: Collection[str]) -> dict[str, Setting]:
        targets = [name for name in row.cells if name not in ("conditionId", "conditionName")]
        for name in targets:
            if name not in settable:
                raise row.fail(f"the model has no '{name}' to set. {suggest(name, settable)}")
        return {
            name: overrides[0] for name in targets if (overrides := row.settings(name, self.priors))
        }

    def _measurement(self, row: Row) -> tuple[Series, float, float]:
        name = row.choice("observableId", self.observables)
        before = row.choice("preequilibrationConditionId", self.conditions, "")
        conditions = before, row.choice("simulationConditionId", self.conditions)
        time, value, observable = (
            row.number("time"),
            row.number("measurement"),
            self.observables[name],
        )
        if not 0 <= time < math.inf:
            raise row.fail(f"time {time:g} is not supported: no steady state, and none below 0.")
        if math.isinf(value) or (observable.scale != "lin" and value <= 0):
            raise row.fail(f"{value:g} is no measurement on the scale '{observable.scale}'.")
        placeholders = {
            f"{kind}Parameter{number}_{name}": override
            for kind in ("observable", "noise")
            for number, override in enumerate(row.settings(f"{kind}Parameters", self.priors), 1)
        }
        symbols = observable.formula.symbols | observable.noise.symbols
        wanted = {
            symbol
            for symbol in symbols
            if symbol.startswith(("observableParameter", "noiseParameter"))
        }
        if odd := sorted((wanted - set(self.priors)) ^ set(placeholders)):
            raise row.fail(f"its parameters do not match its formulas, in '{odd[0]}'.")
        return Series(name, conditions, tuple(placeholders.items()), 0), time, value


def _prior(row: Row) -> Any:
    if not row.number("estimate"):
        return row.number("nominalValue")
    scale = row.choice("parameterScale", SCALES, "lin")
    low, high = row.number("lowerBound"), row.number("upperBound")
    if kind := row.choice("objectivePriorType", KINDS, ""):
        if len(numbers := row.settings("objectivePriorParameters", ())) == 2:
            return prior_of(kind, float(numbers[0]), float(numbers[1]), scale, low, high)
        if numbers or not kind.lower().endswith("uniform"):
            raise row.fail("objectivePriorParameters must be two numbers, as in 0;1.")
    elif row.text("objectivePriorParameters", ""):
        return _prior(Row(row.cells | {"objectivePriorType": "parameterScaleUniform"}, row.where))
    if not (0 if scale != "lin" else -math.inf) < low < high < math.inf:
        raise row.fail(f"its bounds give no range on the scale '{scale}'.")
    return uniform(low, high, scale != "lin" and kind != "uniform")


def _observable(row: Row) -> Observable:
    formula, noise = (
        Formula(row.text(column), f"{row.where}: {column}")
        for column in ("observableFormula", "noiseFormula")
    )
    scale = row.choice("observableTransformation", SCALES, "lin")
    return Observable(
        formula, noise, scale, row.choice("noiseDistribution", ("normal", "laplace"), "normal")
    )


def _setting(cell: str) -> Setting:
    try:
        return float(cell)
    except ValueError:
        return cell.strip()


def _rows(paths: list[Path], key: str) -> Iterator[Row]:
    """Read the rows below the header, which is the first line that has the column `key`."""
    for path in paths:
        lines = io.StringIO(read_text(path), newline=None).readlines()
        named = re.compile(rf'(?i)(^|[\t,;])[ "]*{key}[ "]*($|[\t,;])')
        if (first := next((n for n, line in enumerate(lines) if named.search(line)), None)) is None:
            raise InputError(f"{path}: no line is a header with the column '{key}'.")
        rows = csv.reader(lines[first:], delimiter=max("\t,;", key=lines[first].count))
        header = [COLUMNS.get(name.strip().lower(), name.strip()) for name in next(rows)]
        for cells in (cells for cells in rows if "".join(cells).strip()):
            row = Row(
                {name: cell.strip() for name, cell in zip(header, cells, strict=False) if name},
                f"{path}, line {first + rows.line_num}",
            )
            if "".join(cells[len(header) :]).strip():
                raise row.fail("it has more cells than the header.")
            yield row


def _keyed(paths: list[Path], column: str) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in _rows(paths, column):
        if found.setdefault(row.text(column), row).cells != row.cells:
            raise row.fail(f"{column} '{row.text(column)}' is given twice.")
    return found
