"""Build a run where its `job` keys say, and build a stored one again."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, chdir, closing, contextmanager
from pathlib import Path
from typing import Any

from vfp_cli.config.build import Built, build, normalise
from vfp_cli.config.digests import code_digest, input_digest
from vfp_cli.config.stored import as_stored
from vfp_cli.results.create import make_folder
from vfp_cli.results.reader import Run
from vfp_cli.support.environment import with_variables
from vfp_cli.support.errors import InputError


@contextmanager
def building(
    config: dict[str, Any],
    folder: Path,
    typed: Sequence[str] = (),
    done: int = 0,
    panel: bool = False,
) -> Iterator[Built]:
    """The run, built within the environment and the working folder that its `job` keys ask for."""
    job = config.get("job", {})
    with ExitStack() as stack:
        if job.get("chdir"):
            config = normalise(config, typed)  # its paths count from here
            sys.path.append(str(Path.cwd()))
            make_folder(folder)
            stack.enter_context(chdir(folder))
        stack.enter_context(with_variables(job.get("env_set", {})))
        built = build(config, typed, done, panel)
        stack.enter_context(closing(built.experiment.dynamics.runner))
        yield built


def require_unchanged(run: Run, built: Built, action: str) -> None:
    """The user's code, and the rows that `run` used, must be what they were."""
    experiment, code = built.experiment, code_digest(built.config)
    if (
        experiment.source.cycles < run.cycles
        or run.attributes["input_digest"] != input_digest(built.settings, experiment, run.cycles)
        or run.attributes.get("code_digest", code) != code
    ):
        raise InputError(
            f"{run.path} cannot be {action}: the model's source, a module that it imports or an "
            "earlier row of its files has changed since it began, as with a late reading. Restore "
            f"them, or run it all again: `vfp run --from {run.path.parent} cycles=null`."
        )


def for_forecasts(run: Run) -> dict[str, Any]:
    """Its config. With no reading to come, a window and a smoother would have nothing to do."""
    config = as_stored(run.config)
    chosen = config["filter"] | ({"window": 0} if "window" in config["filter"] else {})
    return config | {"filter": chosen, "smoother": {}}
