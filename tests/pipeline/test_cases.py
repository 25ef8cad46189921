"""Features that must compose, and give the same through every command and both doors."""

import json
import pickle
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import vfp_cli
from tests.helpers import Still
from tests.releases.jobs import PANEL, SHIPS, Ocean
from tests.releases.models import Compass, Decay, Tank, Walk
from tests.tasks.offline import globe
from vfp_cli import (
    ETKF,
    LETKF,
    Assimilator,
    Free,
    InputError,
    Lorenz63,
    Lorenz96,
    Program,
    VfpWarning,
    analyse,
    assimilate,
    fit,
    infer,
    twin_experiment,
)
from vfp_cli.runs.store.run import Run

HERE = "model=custom model.source=tests.pipeline.test_cases"
DECAY = (
    "model=custom model.source=tests.releases.models:Decay observations.variance=0.09 "
    "observations.path=panel.csv observations.subject_column=id"
)


class Squared(Lorenz63):
    def observe(self, ensemble):
        return ensemble[:, :1] ** 2


class Dosed:
    state_names = ("c",)
    input_names = impulse_names = ("dose",)
    priors = {"share": stats.norm(1, 0.3)}

    def initial_ensemble(self, members, rng):
        return np.zeros((members, 1))

    def forecast(self, ensemble, start, stop, rng, inputs, parameters):
        return ensemble + parameters["share"][:, None] * inputs["dose"]


class Named(Decay):
    def __init__(self, name):
        self.priors = {name: stats.lognorm(0.5, 0, 0.1)}

    def forecast(self, ensemble, start, stop, rng, parameters):
        return ensemble * np.exp(-next(iter(parameters.values())) * (stop - start))[:, None]


def summary(path):
    return json.loads(Path(path).read_text())


def test_a_subclass_of_a_built_in_model_has_its_observe_through_both_doors(vfp):
    keys = {"cycles": 4, "interval": 0.1, "variance": 1}
    result = twin_experiment(Squared(), **keys)
    assert np.abs(result["observations"][:, 0] - result["truth"][:, 0] ** 2).max() < 4
    words = "cycles=4 spinup=0 observations.interval=0.1 observations.variance=1"
    np.testing.assert_array_equal(vfp.run(f"{HERE}:Squared {words}")["mean"], result.mean)


def test_a_subclass_keeps_the_geometry_and_the_constraints_that_it_does_not_change():
    class Ring(Lorenz96):
        pass

    class Rods(vfp_cli.Pendulum):
        pass

    keys = {"cycles": 3, "interval": 0.05, "variance": 1, "members": 12}
    for subclass, chosen in ((Ring, LETKF(radius=3)), (Rods, vfp_cli.ETKFP())):
        ours, original = (
            twin_experiment(cls(), filter=chosen, **keys) for cls in (subclass, subclass.__base__)
        )
        np.testing.assert_array_equal(ours.ensemble, original.ensemble)


class WrongJacobian(Decay):
    def observe(self, ensemble):
        return ensemble**2

    def observation_jacobian(self, ensemble):
        return ensemble[:, None]


class Refusing(Decay):
    def check_forecast(self, ensemble, start, stop):
        raise ValueError("the step is too long")


@pytest.mark.parametrize("task", [infer, fit])
@pytest.mark.parametrize(("model", "cause"), [(WrongJacobian, "disagrees"), (Refusing, "too long")])
def test_every_task_checks_the_model(task, model, cause):
    with pytest.raises(InputError, match=cause):
        task(model(), [0, 1], [6, 5], variance=1)


def test_an_assimilator_warns_of_a_model_with_a_state_of_its_own():
    class Ticking(Walk):
        ticks = 0

        def forecast(self, ensemble, start, stop, rng):
            self.ticks += 1
            return ensemble + self.ticks

    live = Assimilator(Ticking(), variance=1).update(0, [5, 0])
    with pytest.warns(VfpWarning, match="keeps a state"):
        live.update(1, [5, 0])


def test_each_command_goes_on_from_an_inference_and_a_fit_with_all_their_subjects(vfp):
    PANEL.iloc[:-2].iloc[::-1].to_csv("panel.csv", index=False)  # the first subject is the shorter
    for line in (
        f"infer {DECAY} infer.draws=200 hydra.run.dir=inferred",
        f"fit {DECAY} hydra.run.dir=fitted",
        "infer --from inferred infer.draws=200 hydra.run.dir=inferred2",
        "infer --from fitted infer.draws=200 hydra.run.dir=inferred3",
        "fit --from inferred hydra.run.dir=fitted2",
        "fit --from fitted hydra.run.dir=fitted3",
    ):
        assert (outcome := vfp(line)).status == 0, outcome.err
    for again in "23":
        assert summary(f"inferred{again}/infer.json") == summary("inferred/infer.json")
        assert summary(f"fitted{again}/fit.json")["best"] == summary("fitted/fit.json")["best"]
    run = vfp.run("--from inferred")
    assert run.config["filter"]["name"] == "vfpdae" and run["mean"].shape == (6, 2)


@pytest.mark.parametrize("keys", [{"station": "B"}, {"select": {"station": "B"}}])
def test_observations_of_fields_are_chosen_by_station_or_by_value(keys):
    table = SHIPS.assign(station=np.resize(["A", "B"], len(SHIPS)))
    chosen, once = table[table["station"] == "B"], table[table["time"] == 0]
    in_loop = {"filter": LETKF(radius=3000), "members": 6}
    np.testing.assert_array_equal(
        assimilate(Ocean(), table, **in_loop, **keys).ensemble,
        assimilate(Ocean(), chosen, **in_loop).ensemble,
    )
    xr.testing.assert_equal(
        analyse(globe.ensemble(), once, radius=3000, **keys).ensemble,
        analyse(globe.ensemble(), once[once["station"] == "B"], radius=3000).ensemble,
    )


def test_an_impulse_beside_another_row_of_its_time_is_given_once(tmp_path):
    (path := tmp_path / "a.csv").write_text("time,c,dose\n0,,10\n0,0,\n1,8,\n")
    result = assimilate(Dosed(), path, variance=1, filter=Free(), priors={"share": 1})
    assert result.mean[-1, 0] == 10


def test_each_subject_gets_its_own_inputs():
    table = pd.DataFrame({"id": [*"aaabbb"], "time": [0, 1, 2] * 2, "c": [0, 8, 8, 0, 0, 8.0]})
    doses = pd.DataFrame({"id": ["a", "b"], "time": [0, 1], "dose": [10.0, 10.0]})
    keys = {"variance": 0.01, "inputs": doses, "subject_column": "id"}
    for subject, expected in (("a", [0, 10, 10]), ("b", [0, 0, 10])):
        fixed = {"priors": {"share": 1}, "filter": Free(), "subject": subject}
        assert assimilate(Dosed(), table, **keys, **fixed).mean[:, 0].tolist() == expected
    assert fit(Dosed(), table, **keys).best["share"] == pytest.approx(0.8, abs=1e-3)
    with pytest.warns(VfpWarning, match="no row for the subject 'b'"):
        assimilate(Dosed(), table, **keys | {"inputs": doses[:1]}, **fixed)


def test_a_forecast_after_an_inference_keeps_an_angle_on_one_arc():
    class Drifting(Compass):
        priors = {"drift": stats.norm(0, 0.1)}

        def forecast(self, ensemble, start, stop, rng, parameters):
            noise = rng.normal(0, 2, ensemble.shape)
            return (ensemble + parameters["drift"][:, None] + noise) % 360

    found = infer(Drifting(), range(6), [358, 1, 359, 0, 1, 359.5], variance=9, draws=200)
    ahead = found.forecast([6.0]).iloc[0]
    assert abs((ahead["heading_reading_mean"] + 180) % 360 - 180) < 2
    assert 3.5 < ahead["heading_reading_std"] < 5


def test_a_rejected_observation_still_costs_its_likelihood():
    values, model = np.random.default_rng(0).normal(size=100), Still(np.zeros((2, 1)))
    ranges = {"variance": (0.01, 100)}
    found = fit(model, range(100), values, ranges=ranges, reject=4, filter=ETKF(), members=2)
    assert found.best["variance"] == pytest.approx(np.mean(values**2), rel=0.02)


def test_an_outlier_moves_an_inferred_error_no_more_than_an_observation_at_the_threshold():
    class Unsure(Still):
        priors = {"error": stats.loguniform(0.001, 100)}

        def observation_deviation(self, predicted, parameters):
            return parameters["error"][:, None] + 0 * predicted

    values = np.append(np.random.default_rng(0).normal(size=99), 1000)
    found = infer(Unsure(np.zeros((2, 1))), range(100), values, reject=4, draws=400)
    expected = np.sqrt(np.sum(values[:-1] ** 2) / (100 - 4**2))
    assert found.draws["error"].mean() == pytest.approx(expected, rel=0.03)


def test_a_held_out_sensor_changes_no_total():
    table = pd.DataFrame({"time": [0, 1, 2], "spilt": [0, np.nan, 2], "level": [np.nan, 4, np.nan]})
    table = table.assign(rain=0.0, dose=0.0)
    held_out = assimilate(Tank(), table, variance=0.1, held_out="level")
    without = assimilate(Tank(), table.drop(columns="level"), variance=0.1)
    np.testing.assert_array_equal(held_out.ensemble, without.ensemble)


def test_the_loop_inflates_no_level_that_the_observations_cannot_reach():
    class Calm(Ocean):
        def forecast(self, ensemble, start, stop, rng):
            return ensemble

    surface = globe.readings(12).assign(variable="warmth", depth=0.0)
    table = pd.concat([surface.assign(time=day) for day in range(4)])
    chosen = LETKF(1.1, radius=3000, vertical_radius=30)
    spread = assimilate(Calm(), table, filter=chosen, members=6).to_fields()["warmth_spread"]
    prior = globe.ensemble()["warmth"].std("member", ddof=1)
    np.testing.assert_allclose(spread[-1].sel(depth=200), prior.sel(depth=200), rtol=1e-12)
    assert not np.allclose(spread[-1].sel(depth=50), prior.sel(depth=50), equal_nan=True)


def test_a_window_that_does_not_converge_says_so_and_counts_its_runs():
    class Folding(Still):
        times = []

        def forecast(self, ensemble, start, stop, rng):
            self.times.append(stop)
            return 5 * np.sin(3 * ensemble)

    model = Folding(np.random.default_rng(0).normal(0, 2, (20, 1)))
    with pytest.warns(VfpWarning, match="did not converge in cycle 2"):
        keys = {"variance": 1e-3, "filter": ETKF(window=1), "members": 20}
        result = assimilate(model, range(3), [np.nan, np.nan, 1], **keys)
    assert result["unconverged"][2] and result["model_runs"][2] == model.times.count(2)


def test_a_local_window_on_linear_fields_is_the_plain_filter():
    plain, windowed = (
        assimilate(Ocean(), SHIPS, filter=LETKF(radius=3000, window=window), members=6)
        for window in (0, 1)
    )
    np.testing.assert_allclose(windowed.ensemble, plain.ensemble, atol=1e-10)


def test_an_assimilator_takes_tables_of_fields():
    keys = {"filter": LETKF(radius=3000), "members": 6, "variance": {"warmth": 1, "height": 2}}
    table, live = SHIPS.drop(columns="deviation"), Assimilator(Ocean(), **keys)
    for time, rows in table.groupby("time"):
        live = pickle.loads(pickle.dumps(live.update(time, rows)))
    whole = assimilate(Ocean(), table, **keys)
    np.testing.assert_array_equal(live.ensemble, whole.ensemble[-1])
    assert live.scores["log_likelihood"] == pytest.approx(whole["log_likelihood"][-1])
    np.testing.assert_allclose(live.forecast(3), 0.9 * live.ensemble)


def test_a_program_gets_its_members_parameters():
    class Scaling(Program):
        priors = {"factor": stats.uniform(1, 1)}

        def initial_ensemble(self, members, rng):
            return np.ones((members, 1))

        def prepare(self, folder, state, start, stop, rng, inputs, parameters):
            return [sys.executable, "-Sc", f"print({state[0]} * {parameters['factor']})"]

        def collect(self, folder):
            return [float((folder / "output.txt").read_text())]

    result = assimilate(Scaling(), [0, 1], [np.nan] * 2, filter=Free(), members=3)
    np.testing.assert_allclose(*result.ensemble[-1].T)


@pytest.mark.parametrize(("name", "stored"), [("chain", "chain_"), ("=a", "_=a"), ("a/b", "a_b")])
def test_any_name_of_a_parameter_can_be_stored(vfp, name, stored):
    PANEL.to_csv("panel.csv", index=False)
    words = DECAY.replace("releases.models:Decay", "pipeline.test_cases:Named")
    outcome = vfp(
        f"infer {words} \"+model.params.name='{name}'\" infer.draws=100 hydra.run.dir=out"
    )
    assert outcome.status == 0 and Run(Path("out/run.h5")).status == "complete"
    with h5py.File("out/posterior.nc") as file:
        mean = summary("out/infer.json")["parameters"][name]["mean"]
        assert file["posterior"][stored][()].mean() == pytest.approx(mean)


def test_a_failed_write_of_an_analysis_is_one_line(vfp, monkeypatch):
    def fail(*arguments):
        raise RuntimeError("NetCDF: HDF error")

    globe.ensemble().to_netcdf("members.nc")
    globe.readings().to_csv("once.csv", index=False)
    monkeypatch.setattr("vfp_cli.tasks.offline.files.Writer.write", fail)
    words = "ensemble.path=members.nc observations.path=once.csv filter.radius=3000"
    outcome = vfp(f"analyse {words} hydra.run.dir=out")
    assert outcome.status == 1 and "error: out cannot be written: NetCDF" in outcome.err


def test_a_cut_file_of_a_check_is_one_line(vfp):
    vfp.run(
        "model=custom model.source=tests.releases.models:Walk cycles=3 spinup=0 check.budget=20"
    )
    Path("run1/check.npz").write_bytes(Path("run1/check.npz").read_bytes()[:300])
    outcome = vfp("plot run1")
    assert outcome.status == 2 and "check.npz is damaged" in outcome.err


@pytest.mark.parametrize("task", [assimilate, infer, fit])
def test_priors_as_a_list_are_refused(task):
    with pytest.raises(InputError, match=r"priors=.*a mapping"):
        task(Decay(), [0, 1], [6, 5], variance=1, priors=[stats.norm()])


def test_the_report_of_a_killed_inference_says_to_resume(vfp):
    Path("killed").mkdir()
    Path("killed/infer-plan.json").write_text("{}")
    assert "`vfp resume killed`" in vfp("report killed").err


def test_a_doubtful_mark_of_a_held_out_observation_is_refused():
    table = globe.readings(5).assign(held_out=["no", "yes", "maybe", "", "0"])
    with pytest.raises(InputError, match="row 3, column 'held_out'"):
        analyse(globe.ensemble(), table, radius=3000)
