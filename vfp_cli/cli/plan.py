"""The plan of a fit or an inference: its settings, kept in its folder so that it can be resumed."""

import json
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from vfp_cli.cli.config.compose import ComposedJob, compose_jobs
from vfp_cli.cli.config.rerun import changed
from vfp_cli.reports.sweep import require_unused
from vfp_cli.runs.digests import code_digest, files_digest
from vfp_cli.runs.spec import Spec
from vfp_cli.runs.store.create import make_folder
from vfp_cli.runs.store.lock import locked
from vfp_cli.runs.store.plans import origin_of_plan, read_plan
from vfp_cli.runs.store.run import one_run
from vfp_cli.runs.unused import Task
from vfp_cli.support.errors import InputError, RunError
from vfp_cli.support.journal import Journal
from vfp_cli.support.text import write_text
from vfp_cli.tasks.inference.sampler import HopelessPrior


def compose_one(arguments: Namespace, words: Sequence[str], free_parameters: bool) -> ComposedJob:
    """Return the job that the words describe; or a stored one, with the words' values set in it."""
    if arguments.stored is not None:
        return changed(one_run(arguments.stored), words, True, free_parameters)
    plan = compose_jobs(words, False, arguments.folders, arguments.config_name)
    if plan.hydra:
        raise InputError("this command makes no sweep. Leave hydra.mode out.")
    return plan.jobs[0]


def save_plan(path: Path, plan: dict[str, Any], results: Sequence[str], **further: Any) -> None:
    """Write the plan into an unused folder. The same plan may be there already, if unfinished."""
    plan = plan | {"digest": files_digest(plan["config"]), "code": code_digest(plan["config"])}
    if path.exists() and not path.with_name(results[0]).exists():
        stored = read_plan(path)
        if {key: stored.get(key) for key in plan} == json.loads(json.dumps(plan)):
            return
    require_unused(path.parent, "hydra.run.dir", *results)
    make_folder(path.parent)
    write_text(path, json.dumps(plan | further))


def load_plan(path: Path, task: Task) -> tuple[Spec, dict[str, Any]]:
    """Return the spec of a plan, and the whole plan. The run that it ends with is not checked."""
    plan = read_plan(path)
    code = code_digest(plan["config"])
    if files_digest(plan["config"]) != plan["digest"] or plan.get("code", code) != code:
        raise InputError(
            f"{path.parent} cannot go on: a file of the model or the data has changed."
        )
    given = plan.get("given", ["filter"] if plan.get("keeps_filter") else [])
    spec = Spec.from_stored(plan["config"] | {"check": {"budget": 0}}, given, task)
    return replace(spec, origin=origin_of_plan(plan)), plan


@contextmanager
def carrying_out(plan: Path, journal: str, keeps_journal: bool = True) -> Iterator[Journal]:
    """Hold the plan's folder, and yield the journal of this name in it.

    A job that is refused before it has done any work leaves the folder free to be used again. So
    does one that fails at all, unless it `keeps_journal`.
    """
    folder, path = plan.parent, plan.absolute().with_name(journal)
    try:
        with locked(path.parent):
            try:
                yield Journal(path)
            except (InputError, RunError) as error:
                refused = isinstance(error, InputError) and not path.exists()
                if refused or isinstance(error, HopelessPrior) or not keeps_journal:
                    path.with_name(plan.name).unlink(missing_ok=True)
                    path.unlink(missing_ok=True)
                raise
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"`vfp resume {folder}` goes on from here.") from None
