"""The plan of a fit or an inference: its settings, kept in its folder so that it can be resumed."""

import json
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from vfp_cli.config.compose import Composed, compose_jobs
from vfp_cli.config.digests import code_digest, files_digest
from vfp_cli.config.relevance import warn_idle
from vfp_cli.config.rerun import changed
from vfp_cli.results.create import make_folder
from vfp_cli.results.reader import one_run
from vfp_cli.results.sweep import require_unused
from vfp_cli.support.errors import InputError
from vfp_cli.support.text import write_text


def compose_one(arguments: Namespace, words: Sequence[str]) -> Composed:
    """The run that the words describe; or a stored one, with the words' values set in it."""
    if arguments.stored is not None:
        composed = changed(one_run(arguments.stored).config, words)
    elif (plan := compose_jobs(words, False, arguments.folders, arguments.config_name)).hydra:
        raise InputError("this command makes no sweep. Leave hydra.mode out.")
    else:
        composed = plan.jobs[0]
    warn_idle("check", "on this command", composed.typed)
    composed.config.pop("check", None)
    return composed


def save_plan(path: Path, plan: dict[str, Any], results: Sequence[str], **further: Any) -> None:
    """The same plan may be there already, if the first of its `results` is not."""
    plan = plan | {"digest": files_digest(plan["config"]), "code": code_digest(plan["config"])}
    if path.exists() and not path.with_name(results[0]).exists():
        stored = _read(path)
        if {key: stored.get(key) for key in plan} == json.loads(json.dumps(plan)):
            return
    require_unused(path.parent, "hydra.run.dir", *results)
    make_folder(path.parent)
    write_text(path, json.dumps(plan | further))


def load_plan(path: Path) -> dict[str, Any]:
    plan = _read(path)
    code = code_digest(plan["config"])
    if files_digest(plan["config"]) != plan["digest"] or plan.get("code", code) != code:
        raise InputError(
            f"{path.parent} cannot go on: a file of the model or the data has changed."
        )
    return plan


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_text(encoding="utf-8")))
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
