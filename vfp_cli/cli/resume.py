"""`vfp resume`: finish an interrupted run, sweep, fit or inference."""

from argparse import Namespace
from pathlib import Path

from vfp_cli.cli import job
from vfp_cli.cli.console import print_scores
from vfp_cli.cli.main import DONE
from vfp_cli.cli.sweep import finish
from vfp_cli.reports.summary import Job
from vfp_cli.reports.sweep import MANIFEST, Sweep
from vfp_cli.runs.store.layout import FIT_PLAN, INFER_PLAN
from vfp_cli.runs.store.lock import StillRunning, is_held
from vfp_cli.runs.store.run import Run, find_results


def main(arguments: Namespace) -> int:
    if (arguments.path / MANIFEST).exists():
        return finish(Sweep.load(arguments.path))
    if (arguments.path / FIT_PLAN).exists():
        from vfp_cli.cli import fit  # SciPy's optimisers are slow to import

        return fit.finish(arguments.path)
    if (arguments.path / INFER_PLAN).exists():
        from vfp_cli.cli import infer

        return infer.finish(arguments.path)
    paths = find_results([arguments.path])
    for path in paths:
        _resume(path)
    print_scores([Job(run.config, run) for run in map(Run, paths)])
    print(f"result: {paths[0] if len(paths) == 1 else arguments.path}")
    return DONE


def _resume(path: Path) -> None:
    run = Run(path)
    if run.status == "complete":
        print(f"{path} is complete already; nothing was changed.")
    elif is_held(path.parent):
        raise StillRunning(f"{path.parent} is still running. Wait for it, or stop it first.")
    else:
        job.proceed(path, "resuming")
