"""Whole runs with the shipped settings, against published and required scores."""

import numpy as np
import pytest

from vfp_cli.reports.summary import summarise

SIX = ["etkf", "etkfp", "etkfa", "vfp", "vfpstab", "vfpdae"]
SMALL_BASIN = "model.nx=24 model.ny=49 model.sensors=8 model.warmup_days=5 cycles=6"


def mean_over_seeds(vfp, words, score="mean_error", seeds=3):
    runs = (vfp.run(f"{words} seed={seed} output.every=1000") for seed in range(seeds))
    return np.mean([summarise(run)[score] for run in runs])


@pytest.mark.parametrize(
    ("words", "low", "high"),
    [
        ("model=lorenz96 filter=etkf", 0.18, 0.20),
        ("model=lorenz96 filter=letkf members=7", 0.22, 0.22),
        ("model=lorenz63 filter=etkf", 0.55, 0.60),
    ],
)
@pytest.mark.slow
def test_the_published_lorenz_scores(vfp, words, low, high):
    assert 0.9 * low < mean_over_seeds(vfp, words) < 1.1 * high


@pytest.mark.parametrize(("model", "limit"), [("pendulum", 0.15), ("kdv", 0.2)])
@pytest.mark.slow
def test_the_defaults_track_and_keep_the_constraints(vfp, model, limit):
    scores = {name: summarise(vfp.run(f"model={model} filter={name} cycles=600")) for name in SIX}
    for name, own in scores.items():
        assert own["rmse"] < limit, name
        assert own["spread"] > 0.5 * own["mean_error"], name
    assert max(scores[name]["crmse"] for name in ("etkfp", "vfpdae")) < 1e-11
    assert scores["vfpstab"]["crmse"] < scores["vfp"]["crmse"]


@pytest.mark.parametrize("name", ["etkf", "etkfp", "letkf", "letkfp", "vfp", "vfpstab", "vfpdae"])
def test_which_filters_keep_the_basins_constraints(vfp, name):
    scores = summarise(vfp.run(f"model=navier_stokes filter={name} {SMALL_BASIN}"))
    assert (scores["crmse_divergence"] < 1e-10) == (name != "letkf")
    kept = max(scores["crmse_energy"], scores["crmse_enstrophy"]) < 1e-12
    assert kept == (name in ("etkfp", "letkfp", "vfpdae"))


@pytest.mark.slow
def test_adaptive_inflation_is_near_a_tuned_one(vfp):
    words = "model=lorenz96 filter=etkf cycles=2000"
    tuned = mean_over_seeds(vfp, words, seeds=2)
    assert mean_over_seeds(vfp, f"{words} filter.inflation=adaptive", seeds=2) < 1.15 * tuned


@pytest.mark.parametrize("likelihood", ["student_t", "huber"])
@pytest.mark.slow
def test_a_robust_flow_withstands_outliers(vfp, likelihood):
    words = "model=pendulum cycles=600 observations.outliers.fraction=0.05"
    gaussian = mean_over_seeds(vfp, f"{words} filter=etkfp filter.inflation=1.1", seeds=1)
    robust = mean_over_seeds(vfp, f"{words} observations.likelihood={likelihood}", seeds=1)
    assert robust < 0.7 * gaussian


@pytest.mark.parametrize(
    "words",
    [
        "model=pendulum covariance.weight=rblw",
        "model=pendulum integrator=rosenbrock covariance=sample filter.drift=preconditioned",
        "model=kdv covariance=laplacian",
        "model=kdv covariance=shrinkage filter=vfpstab",
        "model=kdv filter=letkfa",
        "model=lorenz96 model.size=60",
        "model=lorenz63 filter=vfpstab",
        f"model=navier_stokes covariance=laplacian {SMALL_BASIN}",
        f"experiment=paper_navier_stokes filter=vfpstab {SMALL_BASIN}",
    ],
)
def test_other_compositions_stay_near_the_truth(vfp, words):
    run = vfp.run(f"cycles=30 {words}")
    assert run["mean_error"][-1] < 2 * np.sqrt(run["observation_variance"][0])
