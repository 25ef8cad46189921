"""CSV files: of the estimate, and of any rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from vfp_cli.runs.store.run import Run
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
STATISTICS = ("mean", "std", *(f"q{round(100 * share):02d}" for share in QUANTILES))
ESTIMATE = "_q95"
"""What the header of a table of estimates holds."""
_FORMULA = re.compile(r"\s*[=+@]|\s*-(?![\d.]+(e[+-]?\d+)?$)|[\t\r]")


def header_row(run: Run, kinds: Sequence[str] = ("",)) -> list[str]:
    dated = ["date"] if run.clock.date(0) else []
    return ["time", *dated, *estimate_names(run.state_names, kinds)]


def estimate_names(variables: Sequence[str], kinds: Sequence[str] = ("",)) -> list[str]:
    return [
        f"{name}_{kind}{statistic}"
        for kind in kinds
        for name in variables
        for statistic in STATISTICS
    ]


def reading_names(sensors: Sequence[str]) -> list[str]:
    """Return the further columns of a forecast. A second sensor of one quantity gets a number."""
    seen, columns = Counter[str](), []
    for name in sensors:
        seen[name] += 1
        label = f"{name}_{seen[name]}" if seen[name] > 1 else name
        columns += [f"{label}_reading_{statistic}" for statistic in STATISTICS]
    return columns


def statistics_rows(run: Run, times: Array, *stacks: Array) -> Iterator[Sequence[Any]]:
    """Yield a row for each time, from stacks of ensembles.

    A stack that ends early leaves empty cells.
    """
    parts, dated = [statistics(stack) for stack in stacks], bool(run.clock.date(0))
    for row, time in enumerate(times.tolist()):
        values = [part[row].tolist() if row < len(part) else [""] * part.shape[1] for part in parts]
        date = [run.clock.date(time)] if dated else []
        yield [time, *date, *(value for part_values in values for value in part_values)]


def estimate_rows(run: Run) -> Iterator[Sequence[Any]]:
    """Yield the header, then a row for each stored state."""
    kinds = ["", "smoothed_"] if "smoothed_ensemble" in run else [""]
    yield header_row(run, kinds)
    times = run["time"][run["snapshot_cycle"]]
    batch = max(1, 2**19 // (run.members * run.state_size))
    for first in range(0, len(times), batch):
        rows = slice(first, first + batch)
        stacks = (run.read(f"{kind}ensemble", rows) for kind in kinds)
        yield from statistics_rows(run, times[rows], *stacks)


def statistics(ensembles: Array) -> Array:
    """Return a row for each ensemble, with the `STATISTICS` of one variable after another."""
    count, _, size = ensembles.shape
    if not count:
        return np.empty((0, size * len(STATISTICS)))
    moments = ensembles.mean(axis=1), ensembles.std(axis=1, ddof=1)
    return np.stack([*moments, *np.quantile(ensembles, QUANTILES, axis=1)], axis=2).reshape(
        count, -1
    )


def write_csv(path: Path, rows: Iterable[Sequence[Any]], signature: str) -> None:
    """Write a table, whole or not at all.

    An existing file is replaced only if it is an earlier table of the same kind, which its header
    shows by holding `signature`.
    """
    draft = path.with_name(f".{path.name}.part")
    try:
        if path.exists() and path.stat().st_size:
            with path.open(errors="replace", encoding="utf-8") as file:
                if signature not in file.readline(2**16):
                    raise InputError(f"{path} exists and is no earlier table. Choose another name.")
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([_as_text(cell) for cell in row] for row in rows)
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
    finally:
        if draft.exists():
            draft.unlink()


def _as_text(cell: Any) -> Any:
    """Quote a user's text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
