"""A sweep's folder: the list of its jobs, so that it can be reported on and resumed."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from vfp_cli.results.layout import FILE_NAME
from vfp_cli.results.reader import Run, find_results
from vfp_cli.results.summary import Job
from vfp_cli.support.errors import InputError
from vfp_cli.support.text import write_text

MANIFEST = "sweep.json"
ERROR_FILE = "error.txt"
"""Why a job has no result file."""


@dataclass(frozen=True)
class Entry:
    """`folder` is relative to the sweep's."""

    folder: str
    label: str
    config: dict[str, Any]


@dataclass(frozen=True)
class Sweep:
    folder: Path
    entries: list[Entry]
    hydra: dict[str, Any]

    def save(self) -> None:
        content = {"hydra": self.hydra, "jobs": [asdict(entry) for entry in self.entries]}
        write_text(self.folder / MANIFEST, json.dumps(content, indent=1))

    @classmethod
    def load(cls, folder: Path) -> "Sweep":
        try:
            content = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
            return cls(folder, [Entry(**job) for job in content["jobs"]], content["hydra"])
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


def find_jobs(paths: Iterable[Path]) -> list[Job]:
    """The runs below `paths`, and the jobs of sweeps there that have no result."""
    paths = list(paths)
    sweeps = [Sweep.load(file.parent) for path in paths for file in sorted(path.rglob(MANIFEST))]
    missing = [
        sweep.job(entry)
        for sweep in sweeps
        for entry in sweep.entries
        if not (sweep.folder / entry.folder / FILE_NAME).exists()
    ]
    return [Job(run.config, run) for run in map(Run, find_results(paths))] + missing
