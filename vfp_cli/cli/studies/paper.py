"""The paper's three experiments, its seven panels, and a verdict on each of its claims."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from vfp_cli.cli.studies.batch import Batch, failures, listed, markdown, plus_minus, scores
from vfp_cli.cli.studies.claims import CLAIMS, RULE
from vfp_cli.reports.figures.curves import curves_of
from vfp_cli.reports.figures.scores import running_scores
from vfp_cli.reports.figures.style import save
from vfp_cli.reports.summary import Job, group
from vfp_cli.support.arrays import Array

FILTERS = {
    "pendulum": ("etkf", "etkfa", "etkfp", "vfp", "vfpstab", "vfpdae"),
    "kdv": ("etkf", "etkfa", "etkfp", "vfpstab", "vfpdae"),
    "navier_stokes": ("etkf", "etkfp", "letkf", "letkfp", "vfpdae"),
}
PANELS = {
    "pendulum": ("rmse", "crmse"),
    "kdv": ("rmse", "crmse"),
    "navier_stokes": ("rmse", "crmse_enstrophy", "crmse_divergence"),
}
QUICK = {
    "pendulum": "cycles=22",
    "kdv": "cycles=22",
    "navier_stokes": "cycles=6 model.warmup_days=5",
}
COLUMNS = {"rmse": "RMSE", "spread": "spread", "crps": "CRPS", "crmse": "CRMSE"}

Results = dict[tuple[str, str], list[Job]]


def study(batch: Batch, out: Path, seeds: Sequence[int], quick: bool) -> tuple[str, list[str]]:
    """Run, draw, and return the report with a line for each job that failed."""
    pairs = [(model, name) for model, names in FILTERS.items() for name in names]
    pairs.sort(
        key=lambda pair: (pair[1] != "vfpdae", pair[0] != "navier_stokes", "vfp" not in pair[1])
    )
    results = batch.run(
        {
            (model, name): f"experiment=paper_{model} filter={name} seed={listed(seeds or [0])} "
            + (QUICK[model] if quick else "")
            for model, name in pairs
        }
    )
    for model, names in PANELS.items():
        jobs = [job for name in FILTERS[model] for job in results[model, name] if job.run]
        for name in names:
            if figure := running_scores(curves_of(group(jobs)), [name]):
                save(figure, out / f"{model}-{name}.png")
    length = "Short runs, which test the machinery and judge nothing." if quick else "Full length."
    report = (
        f"# The paper's claims\n\n{length} Seeds: {listed(seeds or [0])}. {RULE}\n\n"
        f"{_claims(results)}\n## Scores\n\n{_scores(results)}"
    )
    return report, failures(job for jobs in results.values() for job in jobs)


def _claims(results: Results) -> str:
    rows = []
    for model, claims in CLAIMS.items():

        def of(name: str, score: str, model: str = model) -> Array:
            return scores(results[model, name], score)

        rows += [(model, *claim.judge(of)) for claim in claims]
    return markdown(["Experiment", "The paper's claim", "Ours", "Verdict"], rows)


def _scores(results: Results) -> str:
    rows = []
    for model, names in FILTERS.items():
        for name in names:
            jobs = results[model, name]
            failures = np.sum([job.run["projection_failures"].sum() for job in jobs if job.run])
            cells = [plus_minus(scores(jobs, score)) for score in COLUMNS]
            rows.append((model, name.upper(), *cells, int(failures)))
    return markdown(["Experiment", "Filter", *COLUMNS.values(), "Failed projections"], rows)
