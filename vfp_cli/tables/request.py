"""What is asked of an observation file, and what comes back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from vfp_cli.arrays import Array
from vfp_cli.errors import InputError, SettingError, log, suggest
from vfp_cli.experiment.network import Observables, fold


@dataclass(frozen=True)
class Table:
    """`labels` are the file's names for the columns of `values`; `indices` are the model's.

    `origin` is the first row's date, if the times were dates; they are then days from it.
    """

    times: Array
    values: Array
    labels: list[str]
    indices: list[int]
    origin: str = ""


@dataclass(frozen=True)
class Request:
    """`columns` maps the file's names to the model's, or to None to leave a column out."""

    path: Path
    offered: Observables
    columns: Mapping[str, Any] = field(default_factory=dict)
    time_column: str | int | None = None
    date_format: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: Sequence[float | str] = ()

    def fail(self, problem: str, line: int | str = "", column: str = "") -> InputError:
        place = f", line {line}" if isinstance(line, int) else line and f", {line}"
        return InputError(f"{self.path}{place}{column and f', column {column!r}'}: {problem}")

    def names(self) -> list[str]:
        """Words that the header is likely to hold."""
        given = [*self.columns, *(self.offered.names or ()), self.time_column]
        return [str(name) for name in given if name is not None]

    def knows(self, name: str) -> bool:
        listed = (*self.columns, self.time_column or "")
        named = any(fold(name) == fold(other) for other in listed)
        return bool(name) and (named or self.offered.find(name) is not None)

    def position(self, key: str, wanted: object, header: Sequence[str], line: int | str) -> int:
        """Where the column that the setting `key` names is."""
        found = [place for place, name in enumerate(header) if name == str(wanted).strip()] or [
            place for place, name in enumerate(header) if fold(name) == fold(wanted)
        ]
        if not found:
            advice = suggest(str(wanted), filter(None, header))
            raise self.fail(f"{key} names the column '{wanted}', which is missing. {advice}", line)
        return found[0]

    def choose(self, header: Sequence[str], time: int, line: int | str = "") -> dict[int, int]:
        """The model's index for each column that is to be read, by position in the header."""
        mapped = {
            self.position("observations.columns", name, header, line): target
            for name, target in self.columns.items()
        }
        chosen, skipped = {}, []
        for place, name in enumerate(header):
            if place == time or (place in mapped and mapped[place] is None):
                continue
            if place in mapped:
                chosen[place] = self.offered.index(f"observations.columns.{name}", mapped[place])
            elif (index := self.offered.find(name)) is not None:
                chosen[place] = index
            elif name:
                skipped.append(name)
        if skipped and not any(target is not None for target in mapped.values()):
            name = skipped[0]
            raise self.fail(
                f"the model has no such name. {self.offered.advice(name)}\nMap it with "
                f"'observations.columns.{name}=NAME', or leave it out with '...=null'.",
                line,
                name,
            )
        if time in mapped:
            problem = "that is the time column. Name the real one with observations.time_column."
            raise SettingError(f"observations.columns.{header[time]}", mapped[time], problem)
        for place in (time, *chosen):
            if header[place] and header.count(header[place]) > 1:
                raise self.fail("this name stands twice in the header.", line, header[place])
        if not chosen:
            raise self.fail("there is no column of observations beside the time.", line)
        if skipped:
            log.warning(f"{self.path}: not in observations.columns, so not read: {skipped}.")
        return chosen

    def require_order(self, before: float, now: float, line: int | str, column: str) -> None:
        if now <= before:
            problem = (
                "this time is repeated. Merge the rows into one."
                if now == before
                else "this time is earlier than the row before. Sort the rows by time."
            )
            raise self.fail(problem, line, column)
