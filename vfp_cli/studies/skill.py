"""Score every filter against the best tuned Kalman baseline, and show where the gain comes from."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vfp_cli.results.figures.style import colour, marker, panels, save
from vfp_cli.results.summary import Job
from vfp_cli.studies import tuning
from vfp_cli.studies.batch import Batch, failures, listed, lost, markdown, plus_minus, scores
from vfp_cli.studies.setups import SETUPS, Setup
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError

SEEDS = (10, 11, 12, 13, 14)
FLOWS = ("vfp", "vfpstab", "vfpdae")
HEADLINE = ("etkfp", "letkfp", "vfpdae")
QUICK = {"pendulum": "cycles=20 spinup=2"}
FEW_SNAPSHOTS = "output.every=10000"

Key = tuple[str, str, str]
"""A model, a table, and a row of it."""


@dataclass(frozen=True)
class Results:
    jobs: dict[Key, list[Job]]

    def rows(self, table: str) -> list[tuple[str, str, list[Job]]]:
        own = [(key[0], key[2], jobs) for key, jobs in self.jobs.items() if key[1] == table]
        return sorted(own, key=lambda row: -list(SETUPS).index(row[0]))

    def baseline(self, model: str) -> list[Job]:
        """The better of ETKFP and LETKFP."""
        both = [self.jobs.get((model, "filters", name)) for name in ("etkfp", "letkfp")]
        return min(
            filter(None, both),
            key=lambda jobs: np.nan_to_num(scores(jobs, "crps"), nan=np.inf).mean(),
        )

    def ratios(self, model: str, jobs: list[Job]) -> Array:
        """Each job's CRPS over the baseline's, on the same seed and the same cycles."""
        ratios = scores(jobs, "crps")
        for place, (job, other) in enumerate(zip(jobs, self.baseline(model), strict=False)):
            if job.run and other.run:
                ratios[place] /= other.run["crps"][job.run.spinup : job.run.cycles].mean()
        return ratios


def study(batch: Batch, out: Path, seeds: Sequence[int], quick: bool) -> tuple[str, list[str]]:
    """Run, draw, and return the report with a line for each job that failed."""
    if shared := {str(seed) for seed in seeds} & set(tuning.SEEDS.split(",")):
        raise InputError(f"seed {min(shared)} is used for tuning. Score on seeds from 3 up.")
    setups = {model: SETUPS[model] for model in (QUICK if quick else SETUPS)}
    extra = {model: f"{FEW_SNAPSHOTS} {QUICK[model] if quick else ''}" for model in setups}
    tuned = tuning.tune(batch, setups, extra)
    requests = {
        (model, table, row): tuning.merge(f"model={model} filter=vfpdae", words, extra[model])
        for model, setup in setups.items()
        for (table, row), words in _requests(model, setup, tuned, seeds or SEEDS).items()
    }
    results = Results(batch.run(requests))
    _draw(results, list(reversed(setups)), out / "skill.png")
    report = [
        "# Skill\n\nThe ratio is the CRPS over that of the better of the tuned ETKFP and LETKFP, "
        "on the same seeds and cycles: the mean and deviation over seeds.\n",
        f"## Filters\n\n{_table(results, 'filters', 'Filter')}",
        f"## Ablation\n\n{_table(results, 'ablation', 'VFPDAE with')}",
        f"## Stress\n\n{_table(results, 'stress', 'VFPDAE with')}",
        f"## Tuned values\n\n{_tuned_table(tuned)}",
    ]
    return "\n".join(report), failures(job for *_, jobs in results.rows("filters") for job in jobs)


def _requests(
    model: str, setup: Setup, tuned: tuning.Tuned, seeds: Sequence[int]
) -> dict[tuple[str, str], str]:
    many = f"seed={listed(seeds[: 3 if setup.costly else None])}"
    few = f"seed={listed(seeds[:3])} {setup.short}"
    requests = {}
    for name in (*sorted(setup.searches), *FLOWS):
        length = setup.short if setup.costly and name not in HEADLINE else ""
        requests["filters", name] = f"filter={name} {tuned.get((model, name), '')} {many} {length}"
    requests["ablation", "its defaults"] = few
    requests |= {("ablation", row): f"{words} {few}" for row, words in setup.ablation.items()}
    for change in (
        f"members={setup.members // 2}",
        f"members={setup.members * 2}",
        f"observations.variance={setup.variance / 10:g}",
        f"observations.variance={setup.variance * 4:g}",
    ):
        requests["stress", change] = f"{change} {few}" + f" seed={seeds[0]}" * setup.costly
    return requests


def _table(results: Results, table: str, heading: str) -> str:
    rows = []
    for model, row, jobs in results.rows(table):
        error = scores(jobs, "mean_error")
        cells = {
            "Model": model,
            heading: row.upper() if table == "filters" else row,
            "Cycles": jobs[0].config["cycles"],
            "CRPS": plus_minus(scores(jobs, "crps").mean(keepdims=True)),
            "Ratio": plus_minus(results.ratios(model, jobs)),
            "RMSE": plus_minus(scores(jobs, "rmse").mean(keepdims=True)),
            "Spread/error": plus_minus((scores(jobs, "spread") / error).mean(keepdims=True), 2),
            "CRMSE": plus_minus(scores(jobs, "crmse").max(keepdims=True), 2),
            "Lost": f"{lost(jobs)} of {len(jobs)}",
        }
        if table == "stress":
            del cells["Ratio"]  # the baseline ran another problem
        rows.append(cells)
    return markdown(list(rows[0]), [list(cells.values()) for cells in rows])


def _tuned_table(tuned: tuning.Tuned) -> str:
    rows = [
        (model, name.upper(), words.replace("filter.", ""))
        for (model, name), words in tuned.items()
    ]
    return markdown(["Model", "Filter", "Settings"], sorted(rows))


def _draw(results: Results, models: list[str], path: Path) -> None:
    figure, axes = panels(len(models), 3, (3.0, 2.6), sharex=True)
    for panel, model in zip(axes, models, strict=True):
        rows = [(name, jobs) for own, name, jobs in results.rows("filters") if own == model]
        labels = []
        for place, (name, jobs) in enumerate(rows):
            ratios = results.ratios(model, jobs)
            labels.append(f"{name.upper()}  {ratios.mean():.2f}")
            reach = [ratios.min(), ratios.max()]
            panel.plot(reach, [place, place], "|-", color=colour(name))
            panel.plot(ratios.mean(), place, marker(name, 0), color=colour(name))
        panel.axvline(1, color="black", linestyle="--", linewidth=0.9, zorder=0)
        panel.set_yticks(range(len(rows)), labels)
        panel.set(title=model, ylim=(len(rows) - 0.5, -0.5))
        panel.update_datalim([(0.5, 0), (2, 0)])  # or ratios near 1 would leave a single tick
        panel.set_xscale("log", base=2)
        panel.xaxis.set_major_formatter("{x:g}")
    figure.supxlabel("CRPS over the best tuned baseline's (mean and range over seeds)", fontsize=9)
    save(figure, path)
