"""`vfp update`: take in the rows that were appended to a run's files, into a new result."""

import shlex
from argparse import Namespace
from functools import partial
from pathlib import Path

from vfp_cli.cli import job, latest
from vfp_cli.cli.console import print_result, print_understood
from vfp_cli.cli.main import DONE
from vfp_cli.config.jobs import require_unchanged
from vfp_cli.config.limits import require_disk
from vfp_cli.config.stored import as_stored
from vfp_cli.results.create import make_folder
from vfp_cli.results.extend import can_extend, copy_cycles
from vfp_cli.results.layout import FILE_NAME, POSTERIOR
from vfp_cli.results.lock import StillRunning, holding
from vfp_cli.results.reader import Run, one_run
from vfp_cli.results.sweep import require_unused
from vfp_cli.support.errors import InputError, log


def main(arguments: Namespace) -> int:
    if arguments.overrides:
        raise InputError(
            "an update keeps the run's settings, since its members go on from where they are. To "
            f"change one, run all the rows again: `vfp run --from {arguments.path} cycles=null "
            f"{shlex.join(arguments.overrides)}`."
        )
    run, out = one_run(arguments.path), arguments.out
    if run.config["observations"].get("path") is None:
        raise InputError(f"{run.path} is a twin experiment, and has no file to take rows from.")
    if run.config["filter"]["name"] == POSTERIOR:
        raise InputError(f"new rows change a posterior. Use `vfp infer --from {arguments.path}`.")
    if run.status == "running":
        raise StillRunning(f"{run.path.parent} is still running. Wait for it, or stop it first.")
    require_unused(out, "--out")
    run, path, home = Run(run.path.absolute()), out.absolute() / FILE_NAME, Path.cwd()
    config = as_stored(run.config) | {"cycles": None}
    with job.building(config, path.parent, done=run.done) as built:
        require_unchanged(run, built, "updated")
        if built.experiment.source.cycles == run.cycles:
            log.warning(f"{built.settings.observations.path} has no new row.")
        print_understood(built.subjects)
        copy = partial(copy_cycles, run, built.layout)
        if not (extends := can_extend(run, built.layout)):
            log.warning(f"{run.path} lacks what an update needs, so all its rows are run again.")
        require_disk(built.settings, built.layout, path.parent)
        make_folder(path.parent, "--out")
        with holding(path.parent):
            job.create(built, path, copy if extends else None)
            latest.remember(out, home)
            job.fill(built, path, "updating", alone=True)
    print_result(out / FILE_NAME)
    return DONE
