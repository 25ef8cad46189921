"""`vfp run -m hydra/sweeper=...`: a sweep that a plug-in steers by the scores."""

import math
import sys
from argparse import Namespace
from pathlib import Path

from vfp_cli.cli import job, latest
from vfp_cli.cli.config.compose import ComposedJob
from vfp_cli.cli.config.sweeper import sweep_by_plugin
from vfp_cli.cli.console import print_scores
from vfp_cli.cli.main import DONE, FAILED, show_notices
from vfp_cli.reports.summary import loss
from vfp_cli.reports.sweep import find_jobs, require_unused
from vfp_cli.runs.spec import SWEEP_JOB, Spec
from vfp_cli.runs.store.layout import FILE_NAME
from vfp_cli.runs.store.run import Run
from vfp_cli.support.errors import InputError, RunError, log


def steered_sweep(arguments: Namespace, folder: Path) -> int:
    require_unused(folder, "hydra.sweep.dir", *folder.absolute().rglob(FILE_NAME))
    sweep_by_plugin(arguments.overrides, arguments.folders, arguments.config_name, folder, _score)
    jobs = find_jobs([folder])
    latest.remember(folder)
    print_scores(jobs)
    print(f"results: {folder}")
    return DONE if any(job.status == "complete" for job in jobs) else FAILED


def _score(composed: ComposedJob) -> float:
    """Run one job and return its loss. A failure is infinitely bad, and does not end the sweep."""
    if not log.handlers:
        show_notices()
    label = f"job {composed.folder.name}"
    try:
        job.start(Spec.of(composed.config, composed.typed, door=SWEEP_JOB), composed.folder, label)
        score = loss(Run(composed.folder / FILE_NAME))
    except (InputError, RunError) as error:
        print(f"{label}: failed: {error}", file=sys.stderr, flush=True)
        return math.inf
    print(f"{label}: {score:.6g}", file=sys.stderr, flush=True)
    return score
