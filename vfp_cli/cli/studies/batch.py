"""Run many jobs on all cores, keeping those that an earlier call has completed."""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from vfp_cli import __version__
from vfp_cli.cli.config.compose import compose_jobs
from vfp_cli.reports.summary import Job, summarise
from vfp_cli.reports.sweep import Entry, Sweep
from vfp_cli.runs.spec import Spec

K = TypeVar("K")


@dataclass(frozen=True)
class Batch:
    """A job's folder is named by a digest of its settings, so a changed job is run afresh."""

    folder: Path
    execute: Callable[[Sweep], None]

    def run(self, requests: Mapping[K, str]) -> dict[K, list[Job]]:
        """Run the jobs of each request, the words of a `vfp run -m`. Put the slowest first."""
        entries = {
            key: [
                _entry(Spec.of(job.config).config) for job in compose_jobs(words.split(), True).jobs
            ]
            for key, words in requests.items()
        }
        distinct = {entry.folder: entry for requested in entries.values() for entry in requested}
        launching = compose_jobs(["hydra/launcher=joblib", "hydra.launcher.batch_size=1"], True)
        sweep = Sweep(self.folder, list(distinct.values()), launching.hydra)
        self.execute(sweep)
        return {
            key: [sweep.job(entry) for entry in requested] for key, requested in entries.items()
        }


def _entry(config: dict[str, Any]) -> Entry:
    digest = hashlib.sha256(json.dumps([__version__, config], sort_keys=True).encode()).hexdigest()
    model, name, seed = config["model"]["name"], config["filter"]["name"], config["seed"]
    return Entry(f"{model}/{name}-{seed}-{digest[:10]}", f"{model} {name} seed={seed}", config)


def listed(values: Iterable[object]) -> str:
    return ",".join(map(str, values))


def scores(jobs: Sequence[Job], name: str) -> np.ndarray:
    """Return a score for each job; NaN where it did not finish."""
    return np.array(
        [
            summarise(job.run)[name] if job.run and job.status == "complete" else np.nan
            for job in jobs
        ]
    )


def lost(jobs: Sequence[Job]) -> int:
    """Count how many jobs failed, or lost track after the spin-up."""
    return sum(
        job.run is None
        or job.status != "complete"
        or bool(job.run["lost_track"][job.run.spinup :].any())
        for job in jobs
    )


def failures(jobs: Iterable[Job]) -> list[str]:
    return [
        f"{job.settings['model']} {job.settings['filter']} failed: {job.cause}"
        for job in jobs
        if job.status != "complete"
    ]


def plus_minus(values: np.ndarray, digits: int = 3) -> str:
    """Format the mean and, of several seeds, the deviation."""
    if np.isnan(values).any():
        return "failed"
    spread = f" ± {values.std(ddof=1):.2g}" if len(values) > 1 else ""
    return f"{values.mean():.{digits}g}{spread}"


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
