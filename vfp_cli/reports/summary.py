"""Scores of whole runs, and runs grouped by the settings in which they differ."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from vfp_cli.filters.method import MethodName
from vfp_cli.reports.diagnostics import diagnose, held_out_scores
from vfp_cli.runs.store.layout import INFERRED, POSTERIOR
from vfp_cli.runs.store.run import Run
from vfp_cli.support.settings import flatten

RUNNING = ("rmse", "crmse", "crmse_divergence", "crmse_energy", "crmse_enstrophy")
TIME_MEANS = ("mean_error", "smoothed_mean_error", "spread", "crps")
WITHOUT_TRUTH = ("forecast_error", "innovation_ratio")
TAPERS = ("taper_radius", "taper_variables")
"""What was estimated: a taper's half-width, or the variables that a sensor moves."""
METHODS = {f"{code.name.lower()}_analyses": code for code in MethodName if code}
"""The rows of the closing table that count each method's cycles."""
_NOT_SETTINGS = ("seed", "threads", "check.", "infer.", "filter.draws", "limits.", "published.")


def summarise(run: Run) -> dict[str, float]:
    """Return the running scores at the last cycle, and the others' means after the spin-up."""
    scores: dict[str, float] = {}
    if run.done > run.spinup:
        scored = slice(run.spinup, None)
        scores = {name: run.read(name, slice(-1, None))[0] for name in RUNNING if name in run}
        for name in TIME_MEANS:
            if name in run and (values := run.read(name, scored)).size:
                scores[name] = values.mean()
        for name in () if "rmse" in run else WITHOUT_TRUTH:
            if np.isfinite(values := run.read(name, scored)).any():
                scores[name] = np.sqrt(np.nanmean(np.square(values)))
        if "log_likelihood" in run:
            scores["log_likelihood"] = run.read("log_likelihood", scored).sum()
        scores |= {} if "rmse" in run else diagnose(run) | held_out_scores(run)
    if "iterations" in run and run.done:
        scores["model_runs"] = run["model_runs"].mean()
    if "effective_sample_size" in run and run.done:
        scores["effective_sample_size"] = run["effective_sample_size"].mean()
    for name in TAPERS:
        if name in run and np.isfinite(sizes := run[name]).any():
            scores[name] = np.nanmedian(sizes)
    if run.done and (steps := run["flow_steps"]).any():
        scores["flow_steps"] = steps.mean()
    if "method" in run and run.done:
        counts = np.bincount(run["method"], minlength=len(MethodName))
        scores |= {name: counts[code] for name, code in METHODS.items() if counts[code]}
    if run.config["filter"]["name"] == POSTERIOR:
        scores.pop("log_likelihood", None)  # its parameters have seen every observation
        with suppress(OSError, ValueError, KeyError):
            found = json.loads(run.path.with_name(INFERRED).read_text(encoding="utf-8"))
            if found["log_evidence"] is not None:
                scores["log_evidence"] = found["log_evidence"]
    return {name: float(value) for name, value in scores.items()}


def loss(run: Run) -> float:
    """Return what a fit or one of Hydra's sweepers minimises: the CRPS, or else −log-likelihood."""
    scores = summarise(run)
    return scores["crps"] if "crps" in scores else -scores["log_likelihood"]


@dataclass(frozen=True)
class Job:
    """A run, or the `cause` of there being none."""

    config: Mapping[str, Any]
    run: Run | None = None
    cause: str = ""

    @property
    def status(self) -> str:
        if self.run is None:
            return "failed" if self.cause else "not started"
        return self.run.status

    @cached_property
    def settings(self) -> dict[str, Any]:
        """A job that never ran has nulls where its model would have decided."""
        return {
            key: value
            for key, value in flatten(self.config)
            if not key.startswith(_NOT_SETTINGS) and (self.run or value is not None)
        }


@dataclass(frozen=True)
class Variant:
    """Jobs that differ in their seed alone. `settings` are those that set it apart."""

    settings: dict[str, Any]
    jobs: list[Job]

    @property
    def runs(self) -> list[Run]:
        return [job.run for job in self.jobs if job.run is not None]

    @property
    def filter(self) -> str:
        return str(self.jobs[0].settings["filter"])

    @cached_property
    def scores(self) -> dict[str, list[float]]:
        """Each score's value in each run."""
        each = [summarise(run) for run in self.runs]
        names = dict.fromkeys(name for scores in each for name in scores)
        return {name: [scores[name] for scores in each if name in scores] for name in names}


def differing(jobs: Sequence[Job]) -> list[str]:
    """Return the keys on which the jobs that have them disagree."""
    keys = dict.fromkeys(key for job in jobs for key in job.settings)
    return [
        key
        for key in keys
        if len({show(job.settings[key]) for job in jobs if key in job.settings}) > 1
    ]


def group(jobs: Sequence[Job]) -> list[Variant]:
    """Group jobs by their settings. One that is unfinished, or repeats a seed, stands alone."""
    keys = list(dict.fromkeys(["model", "filter", *differing(jobs)]))
    groups: dict[tuple[Any, ...], list[Job]] = {}
    for number, job in enumerate(jobs):
        settings = sorted((key, show(value)) for key, value in job.settings.items())
        identity: tuple[Any, ...] = (*settings, None if job.status == "complete" else number)
        while any(other.config["seed"] == job.config["seed"] for other in groups.get(identity, [])):
            identity = (*identity, "again")
        groups.setdefault(identity, []).append(job)
    return [
        Variant({key: same[0].settings[key] for key in keys if key in same[0].settings}, same)
        for same in groups.values()
    ]


def show(value: Any) -> str:
    """Format a setting as it would be typed."""
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return f"{value:.12g}" if isinstance(value, float) else str(value)
