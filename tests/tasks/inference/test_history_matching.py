"""The ensemble method, its budget of runs, and models that have only `simulate`."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from tests.tasks.inference import fields
from tests.tasks.inference.drawn import Formula
from tests.tasks.inference.test_posteriors import Line, line
from vfp_cli import Forecasting, InputError, Program, RandomField, RunError, assimilate, fit, infer
from vfp_cli.tasks.inference import linearised, sampler

POINTS = np.linspace(0, 1, 150)


def matern(length=0.1):
    scaled = 3**0.5 * np.abs(POINTS[:, None] - POINTS) / length
    return (1 + scaled) * np.exp(-scaled)


def realisations(count):
    return np.random.default_rng(1).multivariate_normal(0 * POINTS, matern(), count)


@pytest.mark.parametrize("chosen", [2500, 60])
@pytest.mark.parametrize(
    ("prior", "tolerance"),
    [
        (lambda: RandomField(POINTS, length=0.1), 0.1),
        (lambda: stats.multivariate_normal(cov=matern()), 0.1),
        (lambda: realisations(1000), 0.3),
        (lambda: realisations(60), 0.7),
    ],
)
def test_a_linear_problem_gets_the_kalman_posterior(monkeypatch, prior, tolerance, chosen):
    monkeypatch.setattr(linearised, "MAX_CHOSEN", chosen)
    sensors, covariance = (
        np.exp(-(((np.linspace(0, 1, 9)[:, None] - POINTS) / 0.03) ** 2)),
        matern(),
    )
    values = np.random.default_rng(0).normal(sensors @ realisations(1001)[-1], 0.5)
    gain = np.linalg.solve(
        sensors @ covariance @ sensors.T + 0.25 * np.eye(9), sensors @ covariance
    )
    deviations = np.sqrt((covariance - covariance @ sensors.T @ gain).diagonal())
    model = Formula({"x": prior()}, lambda x: x @ sensors.T)
    draws = infer(model, [0], [values], variance=0.25, runs=600).draws["x"]
    assert np.sqrt(np.mean(((draws.mean(axis=0) - values @ gain) / deviations) ** 2)) < tolerance
    assert np.mean(draws.std(axis=0, ddof=1) / deviations) == pytest.approx(1, abs=tolerance)


def test_an_aquifer_with_a_known_mean_conductivity_is_matched_within_its_budget():
    twin, counted = fields.Twin.of(fields.Aquifer, 0, total=1.5), []
    outputs = twin.model.outputs
    twin.model.outputs = lambda field: counted.append(0) or outputs(field)
    found = twin.posterior(runs=600)
    assert found.runs == len(counted) <= 600 and "approximate" in found.warnings[0]
    draws = found.draws["log_k"]
    error, covered, misfit = twin.scores(draws)
    assert error < 0.65 and covered > 0.8 and misfit < 2
    np.testing.assert_allclose(found.misfit, np.mean(twin.residuals(draws) ** 2, axis=1))
    np.testing.assert_allclose(np.exp(draws).mean(axis=1), 1.5, rtol=1e-12)


def test_a_few_of_many_independent_parameters_are_found():
    read = np.array([17, 5000, 19_999])
    model = Formula({"x": stats.norm(np.zeros(20_000))}, lambda x: x[:, read])
    draws = infer(model, [0], [[2, -1, 1]], variance=0.25, runs=400).draws["x"]
    np.testing.assert_allclose(draws[:, read].mean(axis=0), [1.6, -0.8, 0.8], atol=0.1)
    assert np.abs(np.delete(draws, read, axis=1).mean(axis=0)).max() < 0.2


class Counted(Line):
    rows = 0

    def forecast(self, ensemble, start, stop, rng, parameters):
        self.rows += len(ensemble) * (start == 0)
        return super().forecast(ensemble, start, stop, rng, parameters)


@pytest.mark.parametrize(
    ("runs", "method"), [(40, "ensemble"), (1000, "ensemble"), (50_000, "smc")]
)
def test_the_budget_chooses_the_method_and_counts_every_probe(runs, method):
    found = line(model := Counted(), runs=runs)
    assert found.summary["method"] == method and model.rows == found.runs <= runs
    assert found.draws["slope"].mean() == pytest.approx(15.0 / 15, abs=0.05)
    assert found.forecast([10])["x0_mean"].iloc[0] == pytest.approx(10, abs=0.5)


class Ramp:
    priors, observation_names = Line.priors, ("height",)
    rows = 0

    def simulate(self, parameters, times):
        self.rows += len(parameters["slope"])
        return (parameters["slope"][:, None] * times)[..., None]


@pytest.mark.parametrize("method", ["smc", "ensemble"])
def test_simulate_serves_a_posterior_and_its_forecast(method):
    found = line(model := Ramp(), method=method)
    assert model.rows == found.runs
    ahead = found.forecast([4, 10])
    assert model.rows <= found.runs + len(found.misfit)
    np.testing.assert_allclose(ahead["height_mean"], [4, 10], rtol=0.03)
    np.testing.assert_allclose(ahead["height_std"], np.array([4, 10]) / 15**0.5, rtol=0.12)


def test_simulate_serves_a_fit_but_no_filter():
    record = range(4), [0, 1, 2.5, 3]
    assert fit(Ramp(), *record, variance=1).best["slope"] == pytest.approx(15 / 14, abs=1e-3)
    with pytest.raises(InputError, match="no filter can stop it"):
        assimilate(Ramp(), *record, variance=1)


def test_counts_are_matched_by_their_deviance():
    model = Formula({"rate": stats.lognorm(1, scale=20)}, lambda rate: rate[:, None] * np.ones(5))
    exact, found = (
        infer(model, [0], [[31, 40, 28, 35, 33]], likelihood="poisson", method=method).draws["rate"]
        for method in ("smc", "ensemble")
    )
    assert found.mean() == pytest.approx(exact.mean(), abs=0.5)
    assert found.std() == pytest.approx(exact.std(), rel=0.15)


def test_failed_runs_are_replaced_and_counted():
    class Fragile(Ramp):
        def simulate(self, parameters, times):
            if (parameters["slope"] * 1e6 % 1 < 0.2).any():
                raise ArithmeticError("no convergence")
            return super().simulate(parameters, times)

    found = line(model := Fragile(), runs=300, draws=40)
    assert len(found.misfit) == 40 and found.summary["failed_draws"] == found.runs - model.rows > 10
    assert "no convergence" in found.warnings[1]


class Flat(Ramp):
    def simulate(self, parameters, times):
        return super().simulate(parameters, times)[..., 0]


class Dead(Ramp):
    def simulate(self, parameters, times):
        self.rows += 1
        raise OSError("no licence")


class UnknownErrors(Ramp):
    def observation_deviation(self, predicted, parameters):
        return 1 + 0 * predicted


@pytest.mark.parametrize(
    ("kind", "keys", "words", "spent"),
    [
        (Ramp, {"runs": 10}, "infer.runs=10: one update needs at least 16 runs", 0),
        (Ramp, {"runs": 500, "method": "smc"}, "too few for it", 0),
        (Flat, {"runs": 500}, r"shape \(1, 4, 1\).* returned shape \(1, 4\)", 1),
        (Dead, {"runs": 500}, "(?s)each of its first 12 runs.*no licence", 12),
        (
            UnknownErrors,
            {"runs": 500, "variance": None},
            "cannot estimate the size of the errors",
            0,
        ),
    ],
)
def test_bad_input_is_refused_before_the_budget_is_spent(kind, keys, words, spent):
    with pytest.raises(InputError, match=words):
        line(model := kind(), **keys)
    assert model.rows == spent


def test_a_sampler_that_runs_out_gives_way_or_says_so(monkeypatch):
    monkeypatch.setattr(sampler, "EFFECTIVE_SHARE", 0.999)
    model = Formula({"x": stats.norm()}, lambda x: x[:, None])
    keys = {"variance": 1e-4, "runs": 15_000}
    found = infer(model, [0], [1], **keys)
    assert found.summary["method"] == "ensemble" and 10_000 < found.runs <= 15_000
    with pytest.raises(RunError, match=r"Raise infer\.runs"):
        infer(model, [0], [1], **keys, method="smc")


class Outside(Program):
    priors, observation_names = {"line": stats.norm([0, 0])}, ("height",)

    def prepare(self, folder, parameters, times):
        code = "for t in {2}: print({0} + {1} * t)".format(
            *parameters["line"].tolist(), times.tolist()
        )
        return [sys.executable, "-IS", "-c", code]

    def collect(self, folder):
        return np.loadtxt(folder / "output.txt", ndmin=2)


@pytest.mark.parametrize("keys", [{"workers": 2}, {"workers": 2, "backend": "dask"}])
def test_a_program_gives_the_same_draws_on_workers(keys):
    if "backend" in keys:
        pytest.importorskip("distributed")
    here = line(Outside(), runs=40).draws["line"]
    np.testing.assert_allclose(here.mean(axis=0), [7.5 / 39, 36 / 39], atol=0.02)
    np.testing.assert_array_equal(
        line(Outside(), runs=40, forecasting=Forecasting(**keys)).draws["line"], here
    )


MODEL = """
from pathlib import Path
import numpy as np
from scipy import stats
from vfp_cli import RandomField

class Slope:
    observation_names = ("height",)
    cells = np.indices((12, 12)).reshape(2, -1).T
    priors = {"rise": RandomField(cells, length=4), "base": stats.norm()}

    def simulate(self, parameters, times):
        with open("calls", "a") as file:
            if file.tell() == 75 and Path("kill").exists():
                raise KeyboardInterrupt
            file.write(".")
        heights = np.exp(parameters["rise"] / 3).cumsum(axis=1)[:, times.astype(int)]
        return (parameters["base"][:, None] + heights)[..., None]
"""


def test_an_interrupted_calibration_resumes_and_repeats_no_run(vfp):
    Path("slope.py").write_text(MODEL)
    Path("data.csv").write_text(
        "time,height\n" + "".join(f"{t},{1.2 * t}\n" for t in range(0, 90, 10))
    )
    words = (
        "infer model=custom model.source=slope.py:Slope observations.path=data.csv infer.runs=200"
    )
    words += " observations.variance=1 hydra.run.dir="
    Path("kill").touch()
    assert vfp(f"{words}cut").status == 130
    Path("kill").unlink()
    assert vfp("resume cut").status == 0
    summary = json.loads(Path("cut/infer.json").read_text())
    assert len(Path("calls").read_text()) == summary["runs"] <= 200
    assert summary["log_evidence"] is None and np.mean(summary["misfit"]) < 3

    assert vfp(f"{words}whole").status == 0
    cut, whole = (
        xr.load_dataset(f"{name}/posterior.nc", group="posterior") for name in ("cut", "whole")
    )
    assert cut.equals(whole) and cut["rise"].shape == (2, summary["draws"] // 2, 144)
    assert {"rise", "fit", "pairs"} <= {path.stem for path in Path("cut/figures").iterdir()}
    assert vfp("report cut").status == vfp("forecast cut --for 20 --csv ahead.csv").status == 0
    ahead = np.genfromtxt("ahead.csv", delimiter=",", names=True)
    right = cut["base"] + np.exp(cut["rise"][..., :101] / 3).sum("rise_dim_0")
    assert ahead["height_mean"][-1] == pytest.approx(float(right.mean()))
