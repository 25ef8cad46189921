"""`vfp check`: compare each result with reference runs."""

import math
import shlex
import signal
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from vfp_cli.cli.console import print_check
from vfp_cli.cli.garbage import collect_as_usual
from vfp_cli.cli.latest import latest
from vfp_cli.cli.main import DONE, FAILED
from vfp_cli.cli.signals import catching_signals
from vfp_cli.filters.presets.others import Auto
from vfp_cli.reports.check import VERDICT, save_check
from vfp_cli.runs.spec import COMMAND_LINE, Door
from vfp_cli.runs.store.run import Run, find_results
from vfp_cli.support.errors import InputError
from vfp_cli.tasks.checking.check import check
from vfp_cli.tasks.checking.verdict import Check, Remedies


@catching_signals(signal.default_int_handler)
def main(arguments: Namespace) -> int:
    if not 0 < arguments.budget < math.inf:
        raise InputError(f"--budget {arguments.budget:g}: use a finite number of seconds above 0.")
    paths = find_results(arguments.paths or [latest()])
    verdicts = [_check(path, arguments.budget) for path in paths]
    return FAILED if "doubtful" in verdicts else DONE


def check_and_save(run: Run, budget: float, folder: Path, door: Door = COMMAND_LINE) -> Check:
    """Check `run`, and store the findings beside it. The user knows it as `folder`."""

    def longer(seconds: int) -> str:
        return f"vfp check {shlex.quote(str(folder))} --budget {seconds}"

    remedies = Remedies(with_auto(folder), longer)
    findings = check(run, budget, remedies, reference_lines("check", door), door)
    save_check(run, findings)
    return findings.check


def with_auto(folder: Path, tolerance: float = Auto.tolerance) -> Callable[[int], str]:
    """Return the command that runs the folder's problem again with `auto`, given its budget."""

    def command(budget: int) -> str:
        words = f"vfp run --from {shlex.quote(str(folder))} filter=auto"
        words += f" filter.tolerance={tolerance:g}" * (tolerance != Auto.tolerance)
        return words + f" filter.budget={budget}" * (budget > Auto.budget)

    return command


def reference_lines(label: str, door: Door) -> Callable[[str], None]:
    def show(runs: str) -> None:
        collect_as_usual()
        if door is COMMAND_LINE:
            print(f"{label}: two runs of {runs}", file=sys.stderr, flush=True)

    return show


def _check(path: Path, budget: float) -> str:
    run = Run(path.absolute())
    found = check_and_save(run, budget, path.parent)
    print_check(str(found))
    print(path.with_name(VERDICT))
    from vfp_cli.reports.figures.check import beside_reference  # Matplotlib is slow to import
    from vfp_cli.reports.figures.style import save

    if (figure := beside_reference(run)) is not None:
        print(save(figure, path.parent / "figures" / "check.png"))
    return found.verdict
