"""The measurements behind the pages on inflation, bounds and smoothing, and the Lorenz scores."""

from pathlib import Path

import numpy as np

from tests.trust.problem import SmallModel, gaussian
from vfp_cli import ETKF, VFPDAE, assimilate
from vfp_cli.cli.studies.batch import Batch, markdown, plus_minus, scores
from vfp_cli.cli.study import execute

OUT = Path("outputs/evidence")
BATCH = Batch(OUT / "runs", execute)
TUNING, SCORING = "seed=0,1,2 output.every=10000", "seed=10,11,12 output.every=10000"
SLOW = "model=lorenz96 filter=etkf filter.rotate=true cycles=1000"
EVEN = ",".join(map(str, range(0, 40, 2)))
HALF = "model.step=0.02 observations.interval=0.4 observations.variance=0.5"
HALF += f" observations.indices=[{EVEN}]"
PENDULUM = "model=pendulum cycles=1501 spinup=301"


def error(jobs):
    return np.nan_to_num(scores(jobs, "mean_error"), nan=np.inf).mean()


def best_inflation(words, values):
    tried = BATCH.run({value: f"{words} filter.inflation={value} {TUNING}" for value in values})
    return min(tried, key=lambda value: error(tried[value]))


def lorenz():
    published = {
        "model=lorenz96 filter=etkf": "0.18 to 0.20",
        "model=lorenz96 filter=letkf members=7": "0.22",
        "model=lorenz63 filter=etkf": "0.55 to 0.60",
        "model=lorenz63 filter=etkf filter.window=1": "0.31",
        "model=lorenz63 filter=particle members=800": "0.28",
        "model=lorenz63 filter=particle members=4000": "0.27",
        f"{SLOW} observations.interval=0.6 members=25 filter.inflation=1.2 filter.window=1": "0.46",
        f"{SLOW} {HALF} members=40 filter.inflation=1.1 filter.window=2": "0.52",
    }
    results = BATCH.run({words: f"{words} {SCORING}" for words in published})
    rows = [
        (f"`{w}`", plus_minus(scores(jobs, "mean_error")), published[w])
        for w, jobs in results.items()
    ]
    return markdown(["Run", "Error of the mean", "DAPPER 1.7.1"], rows)


def inflation():
    rows = []
    for words, values in {
        "model=lorenz96 filter=etkf": (1.01, 1.015, 1.02, 1.03),
        "model=pendulum filter=etkfp": (1.01, 1.02, 1.04),
        "model=kdv filter=etkfp": (1.13, 1.18, 1.25),
    }.items():
        best = best_inflation(words, values)
        both = BATCH.run(
            {one: f"{words} filter.inflation={one} {SCORING}" for one in (best, "adaptive")}
        )
        fixed, adaptive = map(error, both.values())
        rows.append(
            (f"`{words}`", best, f"{fixed:.3g}", f"{adaptive:.3g}", f"{adaptive / fixed:.2f}")
        )
    return markdown(["Run", "Best fixed", "Its error", "Adaptive's error", "Ratio"], rows)


def bounds():
    names = "etkf", "etkfp", "letkfp", "vfpstab", "vfpdae"
    results = BATCH.run({name: f"model=tracer filter={name} seed=10,11,12" for name in names})
    rows = []
    for name, jobs in results.items():
        members = np.concatenate([job.run["ensemble"] for job in jobs])
        negative = f"{(members < 0).any(axis=2).mean():.1%}", f"{(members < 0).mean():.1%}"
        mass = f"{np.abs(members.mean(axis=2) - 1).max():.0e}"
        rows.append(
            (
                name.upper(),
                *negative,
                f"{members.min():.2g}",
                mass,
                plus_minus(scores(jobs, "crps")),
            )
        )
    return markdown(
        ["Filter", "Members below 0", "Values below 0", "Lowest", "Mass error", "CRPS"], rows
    )


def smoother():
    names = "etkfp", "vfpdae"
    results = BATCH.run(
        {name: f"{PENDULUM} filter={name} smoother.lag=5 {SCORING}" for name in names}
    )
    rows = []
    for name, jobs in results.items():
        before, after = (scores(jobs, score) for score in ("mean_error", "smoothed_mean_error"))
        worst = max(job.run["smoothed_violation"].max() for job in jobs)
        gain = f"{1 - after.mean() / before.mean():.0%}"
        rows.append((name.upper(), plus_minus(before), plus_minus(after), gain, f"{worst:.0e}"))
    return markdown(["Filter", "Filtered", "Smoothed", "Lower by", "Largest violation"], rows)


def flow():
    """Independent variables, each read once as exp(x) ± 0.2. A grid gives each one's posterior."""
    grid, rows = np.linspace(-6, 6, 4001)[:, None], []
    filters = {"one Kalman step": ETKF(), "the flow": VFPDAE(samples=0), "the default": VFPDAE()}
    for size in (2, 10, 40):
        model, errors = SmallModel(gaussian([0] * size, 1), observe=np.exp), []
        for seed in range(10):
            rng = np.random.default_rng([1, seed])
            readings = rng.normal(np.exp(rng.normal(size=size)), 0.2)
            weights = np.exp(-(grid**2 + ((np.exp(grid) - readings) / 0.2) ** 2) / 2)
            weights /= weights.sum(axis=0)
            mean = (weights * grid).sum(axis=0)
            deviation = np.sqrt((weights * (grid - mean) ** 2).sum(axis=0))
            keys = {"variance": 0.04, "members": 400, "seed": seed}
            runs = [assimilate(model, [0], [readings], filter=f, **keys) for f in filters.values()]
            errors.append([np.mean(((run.mean - mean) / deviation) ** 2) ** 0.5 for run in runs])
        rows.append([size, *(f"{one:.2f}" for one in np.median(errors, axis=0))])
    return markdown(["Variables", *filters], rows)


if __name__ == "__main__":
    report = "\n".join(
        f"## {part.__name__}\n\n{part()}" for part in (lorenz, bounds, smoother, inflation, flow)
    )
    (OUT / "evidence.md").write_text(report, encoding="utf-8")
    print(report)
