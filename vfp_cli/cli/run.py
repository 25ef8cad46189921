"""`vfp run`: one experiment, or a sweep."""

import os
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import yaml

from vfp_cli.cli import job, latest
from vfp_cli.cli.console import print_check, print_scores
from vfp_cli.cli.main import DONE
from vfp_cli.config.build import normalise
from vfp_cli.config.compose import Composed, Plan, compose_jobs
from vfp_cli.config.relevance import warn_idle
from vfp_cli.config.rerun import changed
from vfp_cli.results.create import make_folder
from vfp_cli.results.layout import FILE_NAME
from vfp_cli.results.reader import Run, one_run
from vfp_cli.results.summary import Job, flatten, show
from vfp_cli.results.sweep import Entry, Sweep, require_unused
from vfp_cli.support.errors import InputError, RunError


def main(arguments: Namespace) -> int:
    words = arguments.overrides
    if arguments.stored is None:
        plan = compose_jobs(words, arguments.multirun, arguments.folders, arguments.config_name)
    elif arguments.multirun:
        raise InputError("--from makes one run, and no sweep. Leave out -m.")
    else:
        composed = changed(one_run(arguments.stored).config, words)
        plan = Plan([composed], composed.folder, {})
    warn_idle("infer", "outside `vfp infer`", plan.jobs[0].typed if plan.jobs else ())
    if arguments.cfg:
        configs = [normalise(one.config, one.typed) for one in plan.jobs]
        print(yaml.safe_dump_all(configs, sort_keys=False, allow_unicode=True), end="")
        return DONE
    key = "hydra.sweep.dir" if plan.hydra else "hydra.run.dir"
    jobs_files = (one.folder.absolute() / FILE_NAME for one in plan.jobs)
    require_unused(plan.folder, key, *jobs_files)
    if not plan.jobs:
        from vfp_cli.cli.sweeper import steered_sweep

        return steered_sweep(arguments, plan.folder)
    return _sweep(plan) if plan.hydra else _single(plan.jobs[0])


def _single(composed: Composed) -> int:
    config, path = composed.config, composed.folder / FILE_NAME
    label = ", ".join(str(config.get(group, {}).get("name")) for group in ("model", "filter"))
    home = Path.cwd()
    created = partial(latest.remember, composed.folder, home)

    def filled() -> None:
        run = Run(path if Path.cwd() == home else home / path)
        print_scores([Job(run.config, run)])

    try:
        said = job.start(config, composed.folder, label, True, composed.typed, created, filled)
    except RunError as error:
        raise RunError(f"{error}\nThe cycles before it are in {path}") from None
    if said:
        print_check(said)
    print(f"result: {path}")
    return DONE


def _sweep(plan: Plan) -> int:
    from vfp_cli.cli.sweep import finish

    if len({one.folder for one in plan.jobs}) < len(plan.jobs):
        raise InputError(
            "hydra.sweep.subdir gives two jobs one folder. Use ${hydra.job.num} in it."
        )
    configs, errors = [], []
    for one in plan.jobs:
        try:
            configs.append(normalise(one.config, one.typed))
        except InputError as error:
            configs.append(one.config)  # that job will fail with this cause; the others run
            errors.append(error)
    if len(errors) == len(configs):
        raise errors[0]
    entries = [
        Entry(os.path.relpath(one.folder, plan.folder), label, config)
        for one, config, label in zip(plan.jobs, configs, _labels(plan.jobs), strict=True)
    ]
    make_folder(plan.folder, "hydra.sweep.dir")
    sweep = Sweep(plan.folder, entries, plan.hydra)
    latest.remember(plan.folder)
    return finish(sweep)


def _labels(jobs: Sequence[Composed]) -> list[str]:
    """The typed settings that differ between the jobs."""
    flat = [dict(flatten(one.config)) for one in jobs]
    keys = [key for key in jobs[0].typed if len({show(own.get(key)) for own in flat}) > 1]
    return [" ".join(f"{key}={show(own.get(key))}" for key in keys or ["filter"]) for own in flat]
