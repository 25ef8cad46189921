import csv
import json
import shlex
import signal
import subprocess
from pathlib import Path

import h5netcdf
import numpy as np
import pytest
from scipy import optimize, stats

from tests.helpers import VFP, wait_for
from tests.tasks.inference import exact

MODEL = """
import numpy as np
from scipy import stats

class Memory:
    state_names = ("level",)
    priors = {"memory": stats.uniform(0, 1), "noise": stats.lognorm(0.5, scale=0.7)}

    def initial_ensemble(self, members, rng):
        return rng.standard_normal((members, 1))

    def forecast(self, ensemble, start, stop, rng, parameters):
        noise = parameters["noise"] * rng.standard_normal(len(ensemble))
        return (parameters["memory"] * ensemble[:, 0] + noise)[:, None]

class Line(Memory):
    priors = {"slope": stats.norm(0, 2)}

    def initial_ensemble(self, members, rng):
        return np.zeros((members, 1))

    def forecast(self, ensemble, start, stop, rng, parameters):
        return ensemble + parameters["slope"][:, None] * (stop - start)

class Broken(Line):
    def forecast(self, ensemble, start, stop, rng, parameters):
        return ensemble * np.nan

class Deaf(Line):
    def forecast(self, ensemble, start, stop, rng):
        return ensemble

class Totals(Line):
    total_names = ("levle",)
"""
CASE = exact.memory(np.random.default_rng(0), count=20)


def words(name, data="data.csv"):
    return (
        f"model=custom model.source=models.py:{name} observations.path={data} "
        "observations.variance=0.25"
    )


def table(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


@pytest.fixture(autouse=True)
def _files(vfp):
    Path("models.py").write_text(MODEL)
    rows = np.column_stack([CASE.times, CASE.values])
    np.savetxt("data.csv", rows, delimiter=",", header="t,level")


def test_an_interrupted_inference_goes_on_to_the_exact_posterior(vfp):
    line, journal = f"infer {words('Memory')} hydra.run.dir=post", Path("post/likelihoods.jsonl")
    with subprocess.Popen([*VFP, *shlex.split(line)]) as job:
        wait_for(lambda: journal.exists() and len(journal.read_text().splitlines()) > 2)
        job.send_signal(signal.SIGINT)
        assert job.wait() == 130
    assert vfp("resume post").status == 0
    found = json.loads(Path("post/infer.json").read_text())
    means, deviations, log_evidence = CASE.exact()
    ours = [one["mean"] for one in found["parameters"].values()]
    np.testing.assert_allclose((ours - means) / deviations, 0, atol=0.2)
    assert found["log_evidence"] == pytest.approx(log_evidence, abs=0.3) and not found["warnings"]
    with h5netcdf.File("post/posterior.nc") as file:
        assert file["posterior"]["noise"].dimensions == ("chain", "draw")
    assert {one.stem for one in Path("post/figures").iterdir()} == {"fit", "pairs", "predictive"}
    assert "log_evidence" in vfp("report post").out
    assert vfp(line).status == 2 and vfp("plot post").status == 0


def test_a_forecast_has_the_parameters_uncertainty_and_the_readings_error(vfp):
    Path("dated.csv").write_text("date,level\n2024-03-02,1.2\n2024-03-03,1.9\n")
    start = "observations.start=2024-03-01"
    assert vfp(f"infer {words('Line', 'dated.csv')} {start} hydra.run.dir=post").status == 0
    assert vfp("forecast post --for 8 --every 8 --csv ahead.csv").status == 0
    (row,), variance = table("ahead.csv"), 1 / (1 / 4 + 5 / 0.25)
    assert row["date"].startswith("2024-03-11")
    assert float(row["level_mean"]) == pytest.approx(10 * variance * 5 / 0.25, abs=0.25)
    assert float(row["level_std"]) == pytest.approx(10 * variance**0.5, rel=0.1)
    added = float(row["level_reading_std"]) ** 2 - float(row["level_std"]) ** 2
    assert added == pytest.approx(0.25, abs=0.15)


@pytest.mark.slow
def test_subjects_share_their_parameters_and_not_their_noise(vfp):
    rng = np.random.default_rng(1)
    series = [exact.autoregression(rng, 3, 0.5, 0.9, 0.5) for _ in range(12)]
    rows = [f"s{n},{t},{y}" for n, one in enumerate(series) for t, y in enumerate(one)]
    Path("many.csv").write_text("\n".join(["who,t,level", *rows]))
    given = f"{words('Memory', 'many.csv')} observations.subject_column=who +priors.memory=0.5"

    def log_likelihood(noise):
        return sum(exact.kalman(one, 0.5, noise, 0.5) for one in series)

    assert vfp(f"fit {given} hydra.run.dir=fit").status == 0
    found = json.loads(Path("fit/fit.json").read_text())
    peak = -optimize.minimize_scalar(lambda at: -log_likelihood(at), bounds=(0.1, 5)).fun
    assert log_likelihood(found["best"]["noise"]) > peak - 0.2
    for end in found["intervals"]["noise"]:
        assert peak - log_likelihood(end) == pytest.approx(1.92, abs=0.8)
    outcome = vfp(f"run {given}")
    assert outcome.status == 2 and "subject" in outcome.err


def test_a_fit_of_a_model_without_noise_is_least_squares(vfp):
    assert vfp(f"fit {words('Line')} hydra.run.dir=fit").status == 0
    found, times = json.loads(Path("fit/fit.json").read_text()), np.array(CASE.times)
    right = stats.norm(times @ CASE.values / (times @ times), 0.5 / np.linalg.norm(times))
    np.testing.assert_allclose(
        found["intervals"]["slope"], right.interval(0.95), atol=0.05 * right.std()
    )


@pytest.mark.parametrize(
    ("name", "more", "cause"),
    [
        ("Line", "'+priors.slope=[lognrom,1]'", "Did you mean 'lognorm'"),
        ("Line", "'+priors.slope=[uniform,0,inf]'", "no proper distribution"),
        ("Line", "+priors.slop=1", "Did you mean 'slope'"),
        ("Line", "+priors.slope=1", "no parameter with a prior"),
        ("Deaf", "+priors.slope=1", "parameters"),
        ("Totals", "", "Did you mean 'level'"),
        ("Broken", "", "fails on every draw"),
        ("Line", "observations.start=5", "observations.start"),
    ],
)
def test_an_inference_that_cannot_work_says_why(vfp, name, more, cause):
    outcome = vfp(f"infer {words(name)} {more} hydra.run.dir=post")
    assert outcome.status == 2 and cause in outcome.err and not list(Path().glob("post/[!.]*"))
