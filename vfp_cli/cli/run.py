"""`vfp run`: one experiment, or a sweep."""

import os
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import yaml

from vfp_cli.cli import job, latest
from vfp_cli.cli.config.compose import ComposedJob, Plan, compose_jobs
from vfp_cli.cli.config.rerun import changed
from vfp_cli.cli.console import print_check, print_scores
from vfp_cli.cli.main import DONE
from vfp_cli.reports.summary import Job, show
from vfp_cli.reports.sweep import Entry, Sweep, require_unused
from vfp_cli.runs.spec import Spec
from vfp_cli.runs.store.create import make_folder
from vfp_cli.runs.store.layout import FILE_NAME
from vfp_cli.runs.store.run import Run, one_run
from vfp_cli.support.errors import InputError, RunError
from vfp_cli.support.settings import flatten


def main(arguments: Namespace) -> int:
    words = arguments.overrides
    if arguments.stored is None:
        plan = compose_jobs(words, arguments.multirun, arguments.folders, arguments.config_name)
    elif arguments.multirun:
        raise InputError("--from makes one run, and no sweep. Leave out -m.")
    else:
        composed = changed(one_run(arguments.stored), words)
        plan = Plan([composed], composed.folder, {})
    if arguments.cfg:
        configs = [Spec.of(composed.config, composed.typed).config for composed in plan.jobs]
        print(yaml.safe_dump_all(configs, sort_keys=False, allow_unicode=True), end="")
        return DONE
    key = "hydra.sweep.dir" if plan.hydra else "hydra.run.dir"
    jobs_files = (job.folder.absolute() / FILE_NAME for job in plan.jobs)
    require_unused(plan.folder, key, *jobs_files)
    if not plan.jobs:
        from vfp_cli.cli.sweeper import steered_sweep

        return steered_sweep(arguments, plan.folder)
    return _sweep(plan) if plan.hydra else _single(plan.jobs[0])


def _single(composed: ComposedJob) -> int:
    spec, path = Spec.of(composed.config, composed.typed), composed.folder / FILE_NAME
    label, home = f"{spec.model['name']}, {spec.filter['name']}", Path.cwd()
    remember = partial(latest.remember, composed.folder, home)

    def print_table(run: Run) -> None:
        run = Run(path) if Path.cwd() == home else run  # its advice shows the path as it was typed
        print_scores([Job(run.config, run)])

    try:
        said = job.start(spec, composed.folder, label, remember, print_table)
    except RunError as error:
        raise RunError(f"{error}\nThe cycles before it are in {path}") from None
    if said:
        print_check(said)
    print(f"result: {path}")
    return DONE


def _sweep(plan: Plan) -> int:
    from vfp_cli.cli.sweep import finish

    if len({job.folder for job in plan.jobs}) < len(plan.jobs):
        raise InputError(
            "hydra.sweep.subdir gives two jobs one folder. Use ${hydra.job.num} in it."
        )
    entries, errors = [], []
    for composed, label in zip(plan.jobs, _labels(plan.jobs), strict=True):
        folder = os.path.relpath(composed.folder, plan.folder)
        try:
            spec = Spec.of(composed.config, composed.typed)
            entries.append(Entry(folder, label, spec.config, spec.given))
        except InputError as error:  # that job will fail with this cause; the others run
            entries.append(Entry(folder, label, composed.config))
            errors.append(error)
    if len(errors) == len(entries):
        raise errors[0]
    make_folder(plan.folder, "hydra.sweep.dir")
    sweep = Sweep(plan.folder, entries, plan.hydra)
    latest.remember(plan.folder)
    return finish(sweep)


def _labels(jobs: Sequence[ComposedJob]) -> list[str]:
    """Return the typed settings that differ between the jobs."""
    flat = [dict(flatten(job.config)) for job in jobs]
    keys = [key for key in jobs[0].typed if len({show(settings.get(key)) for settings in flat}) > 1]
    return [
        " ".join(f"{key}={show(settings.get(key))}" for key in keys or ["filter"])
        for settings in flat
    ]
