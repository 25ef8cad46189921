"""A sweep's folder: the list of its jobs, so that it can be reported on and resumed."""

import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from vfp_cli.reports.summary import Job
from vfp_cli.runs.store.layout import FILE_NAME, FIT_PLAN, INFER_PLAN
from vfp_cli.runs.store.run import Run, find_results
from vfp_cli.support.errors import InputError
from vfp_cli.support.text import write_text

MANIFEST = "sweep.json"
ERROR_FILE = "error.txt"
"""Why a job has no result file."""


@dataclass(frozen=True)
class Entry:
    """A job, whose `folder` is relative to the sweep's. `given` are the keys that the user set."""

    folder: str
    label: str
    config: dict[str, Any]
    given: Sequence[str] = ()


@dataclass(frozen=True)
class Sweep:
    folder: Path
    entries: list[Entry]
    hydra: dict[str, Any]
    digest: str = ""
    """Stands for the user's code as the sweep began."""

    def save(self) -> None:
        jobs = [asdict(entry) for entry in self.entries]
        content = {"hydra": self.hydra, "digest": self.digest, "jobs": jobs}
        write_text(self.folder / MANIFEST, json.dumps(content, indent=1))

    @classmethod
    def load(cls, folder: Path) -> "Sweep":
        try:
            content = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
            entries = [Entry(**job) for job in content["jobs"]]
            return cls(folder, entries, content["hydra"], content.get("digest", ""))
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{folder / MANIFEST} is damaged: {error}") from None

    def job(self, entry: Entry) -> Job:
        folder = self.folder / entry.folder
        error = folder / ERROR_FILE
        cause = error.read_text(encoding="utf-8") if error.exists() else ""
        if (folder / FILE_NAME).exists():
            run = Run(folder / FILE_NAME)
            return Job(run.config, run, cause)
        return Job(entry.config, cause=cause)

    def jobs(self) -> list[Job]:
        return [self.job(entry) for entry in self.entries]


def require_unused(folder: Path, key: str, *further: str | Path) -> None:
    """Refuse a folder that holds a run, a sweep or a fit, or any of the `further` files."""
    if any(
        os.path.lexists(folder / name)
        for name in (FILE_NAME, MANIFEST, FIT_PLAN, INFER_PLAN, *further)
    ):
        raise InputError(
            f"{key}={folder}: this folder already holds a result. Choose another, or finish that "
            f"one with `vfp resume {folder}`."
        )


def find_jobs(paths: Iterable[Path]) -> list[Job]:
    """Return the runs below `paths`, and the jobs of sweeps there that have no result."""
    paths = list(paths)
    sweeps = [Sweep.load(file.parent) for path in paths for file in sorted(path.rglob(MANIFEST))]
    missing = [
        sweep.job(entry)
        for sweep in sweeps
        for entry in sweep.entries
        if not (sweep.folder / entry.folder / FILE_NAME).exists()
    ]
    return [Job(run.config, run) for run in map(Run, find_results(paths))] + missing
