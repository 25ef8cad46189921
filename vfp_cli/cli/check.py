"""`vfp check`: a second opinion on each result."""

import math
from argparse import Namespace
from pathlib import Path

from vfp_cli.cli import job
from vfp_cli.cli.console import print_check
from vfp_cli.cli.garbage import collect_as_usual
from vfp_cli.cli.latest import latest
from vfp_cli.cli.main import DONE, FAILED
from vfp_cli.cli.opinion import check_result
from vfp_cli.config.jobs import require_unchanged
from vfp_cli.config.stored import as_stored
from vfp_cli.results.check import VERDICT
from vfp_cli.results.layout import INFERRED, POSTERIOR
from vfp_cli.results.reader import Run, find_results
from vfp_cli.support.errors import InputError, log


def main(arguments: Namespace) -> int:
    if not 0 < arguments.budget < math.inf:
        raise InputError(f"--budget {arguments.budget:g}: use a finite number of seconds above 0.")
    paths = find_results(arguments.paths or [latest()])
    verdicts = [_check(path, arguments.budget) for path in paths]
    return FAILED if "doubtful" in verdicts else DONE


def _check(path: Path, budget: float) -> str:
    run = Run(path.absolute())
    if run.config["filter"]["name"] == POSTERIOR:
        raise InputError(f"{path} is a posterior, which has checked itself. See its {INFERRED}.")
    if not run.done:
        raise InputError(f"{path} has no finished cycle to check.")
    if run.done < run.cycles:
        log.warning(f"{path} is unfinished; {run.done} of its {run.cycles} cycles are checked.")
    with job.building(as_stored(run.config), run.path.parent, done=run.done) as built:
        require_unchanged(run, built, "checked")
        collect_as_usual()
        check = check_result(built, run, budget, path.parent, alone=True)
    print_check(str(check))
    print(path.with_name(VERDICT))
    from vfp_cli.results.figures.check import beside_reference  # Matplotlib is slow to import
    from vfp_cli.results.figures.style import save

    if (figure := beside_reference(run)) is not None:
        print(save(figure, path.parent / "figures" / "check.png"))
    return check.verdict
