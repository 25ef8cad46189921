"""`vfp update`: take in the rows that were appended to a run's files, into a new result."""

import shlex
import signal
from argparse import Namespace
from functools import partial
from pathlib import Path

from vfp_cli.cli import job, latest
from vfp_cli.cli.console import print_result, print_understood
from vfp_cli.cli.main import DONE
from vfp_cli.cli.signals import catching_signals
from vfp_cli.reports.sweep import require_unused
from vfp_cli.runs.store.create import make_folder
from vfp_cli.runs.store.layout import FILE_NAME
from vfp_cli.runs.store.lock import StillRunning
from vfp_cli.runs.store.run import Run, one_run
from vfp_cli.support.errors import InputError, log


@catching_signals(signal.default_int_handler)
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
    if run.is_posterior:
        raise InputError(f"new rows change a posterior. Use `vfp infer --from {arguments.path}`.")
    if run.status == "running":
        raise StillRunning(f"{run.path.parent} is still running. Wait for it, or stop it first.")
    require_unused(out, "--out")
    run, path, home = Run(run.path.absolute()), out.absolute() / FILE_NAME, Path.cwd()
    with run.reopen("updated", changes={"cycles": None}, folder=path.parent) as experiment:
        if experiment.source.cycles == run.cycles:
            log.warning(f"{experiment.spec.observations.path} has no new row.")
        print_understood(experiment.subjects)
        make_folder(path.parent, "--out")
        job.fill(experiment, path, "updating", run, partial(latest.remember, out, home))
    print_result(out / FILE_NAME)
    return DONE
