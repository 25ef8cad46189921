"""Where keeping the constraints pays, and where it does not."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from vfp_cli.cli.studies import tuning
from vfp_cli.cli.studies.batch import Batch, listed, lost, markdown, scores
from vfp_cli.cli.studies.setups import Search
from vfp_cli.reports.summary import Job

SEEDS = tuple(range(10, 20))
PROBLEMS = {
    "Reactor: bounds rule out a false state": "model=reactor spinup=90",
    "Arms: the energy is known": "model=arms",
    "Arms: the model wrongly loses energy": "model=arms model.damping=0.1 +truth.damping=0",
    "Tracer: positive, with its mass": "model=tracer cycles=250",
    "Pendulum: the model keeps them itself": "model=pendulum cycles=1000 spinup=300",
}
BASELINES = ("etkf", "etkfp")
SEARCH = Search({"inflation": "1.0,1.02,1.05,1.1,1.2,1.35,adaptive"})
QUICK = Search({"inflation": "1.0,1.1"})


def study(batch: Batch, out: Path, seeds: Sequence[int], quick: bool) -> tuple[str, list[str]]:
    """Return the report.

    A run that fails counts as lost: without its constraints, a model may blow up.
    """
    tuning.require_unused(seeds := seeds or SEEDS[: 2 if quick else None])
    extra = "output.every=10000" + " cycles=12 spinup=2" * quick
    plain = {"vfpdae": "filter.window=0"}
    choices = {
        (problem, name): tuning.grid(
            f"{words} filter={name} {plain.get(name, '')} {extra}", QUICK if quick else SEARCH
        )
        for problem, words in PROBLEMS.items()
        for name in (*BASELINES, "vfpdae")
    }
    tried = batch.run(
        {words: f"{words} seed={tuning.SEEDS}" for choice in choices.values() for words in choice}
    )
    best = {
        pair: tuning.choose({words: tried[words] for words in settings})
        for pair, settings in choices.items()
    }
    results = batch.run({pair: f"{words} seed={listed(seeds)}" for pair, words in best.items()})
    rows = []
    for problem in PROBLEMS:
        jobs = [results[problem, name] for name in (*BASELINES, "vfpdae")]
        medians = [_median_crps(job) for job in jobs]
        cells = [
            f"{crps:.3g}" + f" ({lost(seeds)} lost)" * bool(lost(seeds))
            for crps, seeds in zip(medians, jobs, strict=True)
        ]
        rows.append([problem, *cells, f"{medians[1] / medians[0]:.2g}"])
    return (
        f"# Where constraints pay\n\nThe median CRPS over seeds {listed(seeds)}, without a window. "
        f"Each filter's inflation is tuned on seeds {tuning.SEEDS}.\n\n"
        + markdown(["Problem", "ETKF", "ETKFP", "VFPDAE", "ETKFP over ETKF"], rows)
    ), []


def _median_crps(jobs: Sequence[Job]) -> float:
    return float(np.median(np.nan_to_num(scores(jobs, "crps"), nan=np.inf, posinf=np.inf)))
