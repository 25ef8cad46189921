"""The table of scores, as rows for a terminal or for a CSV file."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from vfp_cli.reports import diagnostics
from vfp_cli.reports.check import stored_check
from vfp_cli.reports.summary import (
    METHODS,
    RUNNING,
    TAPERS,
    TIME_MEANS,
    WITHOUT_TRUTH,
    Variant,
    show,
)

SCORES: tuple[str, ...] = (*RUNNING, *TIME_MEANS, *WITHOUT_TRUTH, "flow_steps")
SCORES += (
    "log_likelihood",
    "log_evidence",
    *diagnostics.NAMES,
    *diagnostics.HELD_OUT,
    *TAPERS,
    "model_runs",
    "effective_sample_size",
    *METHODS,
)
FAILURES = ("projection_failures", "smoothed_projection_failures")
MARKED = {
    "unconverged": "unconverged in {} cycles",
    "undersampled": "too few members in {} cycles",
    "degenerate": "degenerate weights in {} cycles",
    "rejected": "{} observations rejected",
    "failed_members": "{} failed members replaced",
}
Row = dict[str, Any]


def report_rows(variants: Sequence[Variant], for_reading: bool) -> list[Row]:
    """Return a row for each variant, with its means over seeds and their deviations."""
    settings = dict.fromkeys(key for variant in variants for key in variant.settings)
    scores = [name for name in SCORES if any(name in variant.scores for variant in variants)]
    rows: list[Row] = []
    verdicts = [_verdicts(variant) for variant in variants]
    for variant in variants:
        row: Row = {key: show(variant.settings.get(key, "")) for key in settings}
        row["seeds"] = " ".join(str(job.config["seed"]) for job in variant.jobs)
        for name in scores:
            values = variant.scores.get(name, [])
            mean = float(np.mean(values)) if values else ""
            deviation = float(np.std(values, ddof=1)) if len(values) > 1 else ""
            if not for_reading:
                row |= {name: mean, f"{name}_std": deviation}
            elif mean == "":
                row[name] = ""
            else:
                form = ".1f" if name.startswith("log_") and abs(float(mean)) < 1e9 else ".3g"
                form = ".0f" if name in METHODS else form
                row[name] = f"{mean:{form}}" + ("" if deviation == "" else f" ± {deviation:.2g}")
        if any(verdicts):
            row["check"] = verdicts[len(rows)]
        failures = sum(
            int(run[name].sum()) for run in variant.runs for name in FAILURES if name in run
        )
        rows.append(row | {"projection_failures": failures, "status": status(variant)})
    return rows


def _verdicts(variant: Variant) -> str:
    """Say what the checks of a variant's runs found; with several seeds, how often."""
    counts = Counter(check["verdict"] for run in variant.runs if (check := stored_check(run)))
    several = len(variant.jobs) > 1
    return ", ".join(f"{count} {word}" if several else word for word, count in counts.items())


def status(variant: Variant) -> str:
    job = variant.jobs[0]
    words = job.status
    if job.run is not None and job.status != "complete":
        words += f" after {job.run.done} of {job.run.cycles} cycles"
    lost = [int(flags.argmax()) for run in variant.runs if (flags := run["lost_track"]).any()]
    if lost:
        words += f", lost track at cycle {min(lost)}"
        words += f" ({len(lost)} of {len(variant.runs)} seeds)" if len(variant.runs) > 1 else ""
    for name, phrase in MARKED.items():
        if count := sum(int(run[name].sum()) for run in variant.runs if name in run):
            words += ", " + phrase.format(count)
    doubts = [] if lost else [doubt for run in variant.runs if (doubt := run.overconfidence())]
    return ", ".join([words, *doubts[:1]])


def causes(variants: Sequence[Variant]) -> list[str]:
    """Say why each failed job failed."""
    lines = []
    for variant in variants:
        for job in variant.jobs:
            cause = job.cause or (job.run.attributes.get("message") if job.run else "")
            if cause and job.status != "complete":
                settings = " ".join(
                    f"{key}={show(value)}" for key, value in variant.settings.items()
                )
                lines.append(f"{settings} seed={job.config['seed']} failed: {cause}")
    return lines
