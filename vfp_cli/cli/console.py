"""Progress and tables: drawn on a terminal, plain lines elsewhere."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from rich.cells import cell_len

from vfp_cli.reports.check import stored_check
from vfp_cli.reports.diagnostics import held_out_lines, verdict
from vfp_cli.reports.report import Row, causes, report_rows
from vfp_cli.reports.summary import Job, group
from vfp_cli.runs.store.run import Run

LINE_SECONDS, STATUS_SECONDS = 5.0, 2.0


@contextmanager
def progress(label: str, done: int, total: int, bar: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the count of cycles done."""
    if bar and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=Console(stderr=True), transient=True) as display:
            task = display.add_task(label, total=total, completed=done)
            yield at_most_every(0.1, lambda count: display.update(task, completed=count))
        return

    def line(count: int) -> None:
        print(f"{label}: cycle {count} of {total}", file=sys.stderr, flush=True)

    if bar:
        line(done)
    yield at_most_every(LINE_SECONDS * (1 if bar else 4), line)


def at_most_every(seconds: float, show: Callable[[int], None]) -> Callable[[int], None]:
    due = time.monotonic() + seconds

    def tick(count: int) -> None:
        nonlocal due
        if (now := time.monotonic()) > due:
            due = now + seconds
            show(count)

    return tick


def status_lines(label: str) -> Callable[[str], None]:
    """Return a function that shows the progress of long work: at once, then now and again."""
    due = 0.0

    def show(words: str) -> None:
        nonlocal due
        if (now := time.monotonic()) > due:
            due = now + STATUS_SECONDS
            print(f"{label}: {words}", file=sys.stderr, flush=True)

    return show


def rounded(value: float, digits: int = 4) -> str:
    """Format a number with so many digits, and with no exponent below a million."""
    return f"{float(f'{value:.{digits}g}'):g}"


def print_scores(jobs: Sequence[Job]) -> None:
    variants = group(jobs)
    print_table(report_rows(variants, for_reading=True))
    for line in causes(variants):
        print(line)
    if len(jobs) == 1 and jobs[0].run is not None:
        for line in (*held_out_lines(jobs[0].run), *verdict(jobs[0].run)):
            print(line)
        if (check := stored_check(jobs[0].run)) is not None:
            print_check(f"{check['verdict']}. {check['advice']}")
    sys.stdout.flush()


def print_understood(subjects: Mapping[str, object]) -> None:
    """Print what was made of the user's files."""
    name, first = next(iter(subjects.items()))
    if len(subjects) > 1:
        print(f"read {len(subjects)} subjects, of which the first is '{name}'", flush=True)
    for line in getattr(first, "understood", "").splitlines():
        print(f"read {line}", flush=True)


def print_check(words: str) -> None:
    print(f"check: {words}")


def print_result(path: Path) -> None:
    run = Run(path)
    print_scores([Job(run.config, run)])
    print(f"result: {path}")


def print_table(rows: Sequence[Row]) -> None:
    """Print the rows in aligned columns, or a single row upright.

    No cell is cut to fit the screen.
    """
    if len(rows) == 1:
        lines = [["seed" if key == "seeds" else key, str(value)] for key, value in rows[0].items()]
    else:
        lines = [list(rows[0]), *([str(value) for value in row.values()] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = zip(line, widths, strict=True)
        print("  ".join(cell + " " * (width - cell_len(cell)) for cell, width in cells).rstrip())
