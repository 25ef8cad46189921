import json
import shlex
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

from tests.helpers import VFP, assert_same, wait_for
from vfp_cli.reports.summary import summarise
from vfp_cli.runs.store.run import Run

MODEL = """
import numpy as np

class Walk:
    def __init__(self, noise=1.0, label="walk"):
        if noise > 50:
            raise ValueError("too noisy")
        self.noise = noise

    def initial_ensemble(self, members, rng):
        return 3 * rng.normal(size=(members, 1))

    def forecast(self, ensemble, start, stop, rng):
        return ensemble + np.sqrt(self.noise) * rng.normal(size=ensemble.shape)
"""
RNG = np.random.default_rng(1)
VALUES = np.cumsum(RNG.normal(0, 1, 60)) + RNG.normal(0, 2, 60)
WALK = "model=custom model.source=walk.py:Walk observations.path=data.csv filter=etkf members=100"
RANGES = "'observations.variance=interval(0.1,100)' '+model.params.noise=interval(0.01,100)'"


@pytest.fixture(autouse=True)
def _files(vfp):
    Path("walk.py").write_text(MODEL)
    np.savetxt("data.csv", np.column_stack([range(60), VALUES]), delimiter=",", header="t,x0")


def exact(variance, noise):
    covariance = 9 + noise * np.minimum.outer(range(60), range(60)) + variance * np.eye(60)
    return stats.multivariate_normal.logpdf(VALUES, cov=covariance)


@pytest.mark.slow
def test_an_interrupted_fit_goes_on_to_the_exact_maximum(vfp):
    journal = Path("fit/trials.jsonl")
    with subprocess.Popen([*VFP, *shlex.split(f"fit {WALK} {RANGES} hydra.run.dir=fit")]) as job:
        wait_for(lambda: journal.exists() and len(journal.read_text().splitlines()) > 10)
        job.send_signal(signal.SIGINT)
        assert job.wait() == 130
    begun = journal.read_text()
    assert vfp("resume fit").status == 0 and journal.read_text().startswith(begun)
    found = json.loads(Path("fit/fit.json").read_text())
    best = optimize.minimize(lambda logs: -exact(*np.exp(logs)), [0, 0])
    assert exact(*found["best"].values()) > -best.fun - 0.5
    assert found["failed_trials"] and not found["warnings"]
    for end in found["intervals"]["observations.variance"]:
        profile = optimize.minimize_scalar(lambda log, end=end: -exact(end, np.exp(log)))
        assert profile.fun - best.fun == pytest.approx(1.92, abs=0.9)
    stored = Run(Path("fit/run.h5"))
    assert summarise(stored)["log_likelihood"] == pytest.approx(found["score"])
    assert_same(vfp.run("--config-dir fit --config-name best"), stored)
    assert vfp(f"fit {WALK} {RANGES} hydra.run.dir=fit").status == 2


def test_the_closing_table_suggests_a_fit_that_mends_the_errors(vfp):
    for variance, words in ((400, "too large"), (0.05, "too small")):
        vfp.run(f"{WALK} observations.variance={variance}")
        assert f"The errors look {words}" in vfp.last.out
    outcome = vfp(vfp.last.out.partition(": vfp ")[2].splitlines()[0])
    assert outcome.status == 0 and "The errors look" not in outcome.out


def test_the_diagnostics_of_a_right_model(vfp):
    figures = summarise(vfp.run(f"{WALK} observations.variance=4"))
    assert figures["within_90"] == pytest.approx(0.9, abs=0.1)
    assert figures["within_50"] == pytest.approx(0.5, abs=0.15)
    assert abs(figures["autocorrelation"]) < 0.3 and 0.1 < figures["persistence_skill"] < 0.5
    vfp.run(f"{WALK} observations.variance=4 +model.params.noise=1e-4")
    assert "errs to the same side" in vfp.last.out


@pytest.mark.slow
def test_a_twin_fit_of_whole_numbers_warns_of_the_edge(vfp):
    words = "model=lorenz96 filter=etkf cycles=150 'members=interval(3,9)' hydra.run.dir=fit"
    outcome = vfp(f"fit {words}")
    found = json.loads(Path("fit/fit.json").read_text())
    assert found["objective"] == "crps" and isinstance(found["best"]["members"], int)
    assert outcome.status == 0 and Path("fit/objective.png").exists()
    outcome = vfp(f"fit {WALK} 'observations.variance=interval(0.01,0.1)'")
    assert "lies at the edge of its range" in outcome.err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "each with its range"),
        ("'observations.variance=interval(2,1)'", "empty"),
        ("'observations.varaince=interval(1,2)'", "Did you mean 'variance'"),
        ("'filter.rotate=interval(1,2)'", "true or false"),
        ("'filter.radius=interval(1,2)'", "no effect"),
        ("'filter.inflation=interval(-1,2)'", "above 0"),
        ("'+model.params.nois=interval(1,2)'", "Did you mean 'noise'"),
        ("'+model.params.label=interval(1,2)'", "not numeric"),
        ("'+model.params.noise=interval(60,70)'", "too noisy"),
    ],
)
def test_a_fit_that_cannot_work_says_why(vfp, words, cause):
    outcome = vfp(f"fit {WALK} {words} hydra.run.dir=fit")
    assert outcome.status == 2 and cause in outcome.err and not list(Path().glob("fit/[!.]*"))


SWEEPER = """
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from hydra.plugins.sweeper import Sweeper

class Twice(Sweeper):
    def setup(self, **parts):
        self.launcher = Plugins.instance().instantiate_launcher(**parts)

    def sweep(self, arguments):
        fixed = [word for word in arguments if "interval" not in word]
        jobs = [[*fixed, f"observations.variance={value}"] for value in (4, 400)]
        print("scores", *(job.return_value for job in self.launcher.launch(jobs, 0)))

node = {"_target_": "hydra_plugins.twice.Twice"}
ConfigStore.instance().store(group="hydra/sweeper", name="twice", node=node)
"""


def test_a_sweeper_plug_in_gets_each_score():
    Path("hydra_plugins").mkdir()
    Path("hydra_plugins/twice.py").write_text(SWEEPER)
    words = f"run -m {WALK} hydra/sweeper=twice 'observations.variance=interval(1,9)'"
    done = subprocess.run([*VFP, *shlex.split(words)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    scores = [float(word) for word in done.stdout.partition("scores")[2].split()[:2]]
    assert scores == pytest.approx([-exact(4, 1), -exact(400, 1)], abs=2)
