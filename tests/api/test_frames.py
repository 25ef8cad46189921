"""pandas and xarray go in, and labelled results come out."""

import pickle
import warnings
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize

from tests.tasks.inference import exact
from vfp_cli import (
    ETKF,
    VFPDAE,
    Assimilator,
    InputError,
    Lorenz63,
    Particle,
    VfpWarning,
    assimilate,
    fit,
    infer,
    open_run,
    twin_experiment,
)

RNG = np.random.default_rng(0)
DATES = pd.date_range("2024-03-10", periods=12, freq="12h", name="date")
FRAME = pd.DataFrame({"level": RNG.normal(size=12), "flow": RNG.normal(size=12)}, DATES)
FRAME.iloc[3, 0] = np.nan
LONG = FRAME.reset_index().melt("date").dropna()
RIVER = "model=custom model.source=tests.api.test_frames:River observations.variance=0.5"


class River:
    state_names = ("level", "flow")

    def initial_ensemble(self, members, rng):
        return rng.normal(size=(members, 1)) + 0.3 * rng.normal(size=(members, 2))

    def forecast(self, ensemble, start, stop, rng):
        return ensemble + rng.normal(0, (stop - start) ** 0.5, (len(ensemble), 1))


def run(*data, **keys):
    return assimilate(River(), *data, **{"variance": 0.5} | keys)


FORMS = {
    "wide": FRAME,
    "a column of dates": FRAME.reset_index(),
    "shuffled": FRAME.reset_index()[["flow", "date", "level"]],
    "rows in any order": FRAME.reset_index().sample(frac=1, random_state=1),
    "an unnamed index": FRAME.rename_axis(None),
    "long": LONG,
    "long, with categories": LONG.astype({"variable": "category"}),
    "stacked": LONG.set_index(["date", "variable"])["value"],
    "text": FRAME.map(repr).reset_index().astype(str),
    "nullable": FRAME.convert_dtypes(),
    "Arrow's types": FRAME.reset_index().convert_dtypes(dtype_backend="pyarrow"),
    "periods": FRAME.to_period("h"),
    "a Dataset": FRAME[["flow", "level"]].to_xarray(),
    "a Dataset with a depth": FRAME.to_xarray().expand_dims(depth=[2.0]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_run_of_the_file(vfp, form):
    FRAME.to_csv("data.csv")
    stored, result = vfp.run(f"{RIVER} observations.path=data.csv"), run(FORMS[form])
    for name in ("time", "ensemble", "log_likelihood"):
        np.testing.assert_array_equal(result[name], stored[name])
    assert result.to_pandas().index.equals(DATES)


def test_files_of_other_kinds_give_it_too(vfp):
    FRAME[["flow", "level"]].to_parquet("data.parquet")
    FRAME.to_xarray().to_netcdf("data.nc")
    for path in ("data.parquet", "data.nc"):
        stored = vfp.run(f"{RIVER} observations.path={path}")
        assert "12 rows, from 2024-03-10 00:00:00 to 2024-03-15 12:00:00" in vfp.last.out
        np.testing.assert_array_equal(stored["ensemble"], run(FRAME).ensemble)
        np.testing.assert_array_equal(stored["ensemble"], run(Path(path)).ensemble)


@pytest.mark.parametrize("times", [DATES, DATES.values, list(DATES), DATES.astype(str)])
def test_times_and_values_go_by_dates_and_names(times):
    np.testing.assert_array_equal(
        run(times, FRAME[["flow", "level"]]).ensemble, run(FRAME).ensemble
    )
    np.testing.assert_array_equal(run(times, FRAME["flow"]).mean, run(FRAME["flow"]).mean)
    assert run(times=times, values=FRAME.to_numpy(), time_unit="hour")["time"][1] == 12


def test_columns_of_unknown_names_go_by_position_with_a_warning():
    with pytest.warns(VfpWarning, match="'a' as level, 'b' as flow") as caught:
        result = run(DATES, FRAME.set_axis(["a", "b"], axis=1))
    assert caught[0].filename == __file__ and "by position" in result.warnings[0]
    np.testing.assert_array_equal(result.ensemble, run(FRAME).ensemble)
    with warnings.catch_warnings(action="error"):
        assert not run(FRAME).warnings


def test_an_assimilator_takes_dates_and_names():
    live = Assimilator(River(), variance=0.5)
    for when, row in FRAME[["flow", "level"]].iterrows():
        live.update(when, row.dropna())
    whole = run(FRAME)
    np.testing.assert_array_equal(live.ensemble, whole.ensemble[-1])
    later = date(2024, 3, 20)
    np.testing.assert_array_equal(live.forecast(later), whole.forecast([later]).ensemble[0])
    assert live.date == "2024-03-15 12:00:00" and live.time == 5.5


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (FRAME.reset_index(drop=True), "time column"),
        (pd.concat([FRAME, FRAME["flow"]], axis=1), "stands twice"),
        (FRAME.assign(flow=[1, "high"] * 6), "row 2, column 'flow': 'high' is not"),
        (FRAME.set_axis([pd.NaT, *DATES[1:]]), "row 1, column 'time': the time is missing"),
        (FRAME.assign(flow=DATES), "dates or durations"),
        (FRAME.iloc[:0], "no rows"),
        (FRAME.to_xarray().expand_dims(depth=[1, 2]), "select.depth to one of: 1, 2"),
        ([1, 2], "give a DataFrame"),
    ],
)
def test_a_bad_frame_gets_a_files_message(data, words):
    with pytest.raises(InputError, match=words):
        run(data)


@pytest.mark.parametrize("keys", [{}, {"lag": 2, "filter": VFPDAE(window=2)}])
def test_a_saved_result_is_one_of_the_commands(vfp, keys):
    result = run(FRAME.tz_localize("Europe/Oslo"), **keys)
    result.save("kept")
    assert vfp("export kept --csv out.csv").status == vfp("plot kept").status == 0
    exported = pd.read_csv("out.csv", index_col="date", parse_dates=True)
    np.testing.assert_allclose(result.to_pandas()[exported.columns], exported, rtol=1e-14)
    assert (result.to_pandas().index == exported.index).all()
    xr.testing.assert_equal(open_run("kept").to_xarray(), result.to_xarray())
    assert repr(open_run("kept")) == repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert len(repr(result)) < 600 and "vfpdae" in vfp("report kept").out
    assert "saved from Python" in vfp("forecast kept --for 1 --csv ahead.csv").err
    assert result.forecast("2024-03-17").index[0] == pd.Timestamp("2024-03-17", tz="Europe/Oslo")
    with pytest.raises(InputError, match="already holds"):
        result.save("kept")


def test_an_opened_run_forecasts_as_the_command_does(vfp):
    FRAME.to_csv("data.csv")
    path = vfp.run(f"{RIVER} observations.path=data.csv output.every=5").path
    assert vfp(f"forecast {path} --for 1 --csv ahead.csv").status == 0
    right = pd.read_csv("ahead.csv", index_col="date", parse_dates=True)
    for result in (open_run(path), run(FRAME)):
        ahead = result.forecast(right.index)
        np.testing.assert_allclose(ahead[right.columns], right, rtol=1e-14)
        assert result.plot(ahead)._repr_png_().startswith(b"\x89PNG")
    whole = open_run(path).to_xarray()
    assert whole["mean"].sel(state="flow", snapshot=DATES[5]) == run(FRAME).mean[5, 1]
    assert whole["observations"].sel(observation="flow", time=DATES[1]) == FRAME["flow"].iloc[1]
    assert open_run(path).check(5).verdict == "verified"


def test_a_twin_is_labelled_and_drawn_too(tmp_path):
    result = twin_experiment(Lorenz63(), cycles=5, interval=0.1, variance=1, filter=ETKF())
    assert result.to_xarray()["truth"].dims == ("time", "state") and result.plot("ranks").axes
    assert open_run(result.save(tmp_path)).scores == result.scores


def test_held_out_sensors_are_scored_and_never_assimilated(vfp):
    FRAME.to_csv("data.csv")
    stored = vfp.run(f"{RIVER} observations.path=data.csv observations.held_out=[flow]")
    alone, held = run(FRAME[["level"]]), run(FRAME, held_out="flow")
    np.testing.assert_array_equal(stored["ensemble"], alone.ensemble)
    error = np.sqrt(np.mean(np.square(FRAME["flow"] - alone.mean[:, 1])))
    assert held.scores["held_out_rmse"] == pytest.approx(error)
    assert held.scores["log_likelihood"] == alone.scores["log_likelihood"]
    assert f"Held out, flow: an error of {error:.3g}" in vfp.last.out
    for names, words in ((["flo"], "Did you mean 'flow'"), (["flow", "level"], "nothing is left")):
        with pytest.raises(InputError, match=words):
            run(FRAME, held_out=names)


def test_fit_and_infer_take_a_series():
    class Walk:
        def __init__(self, noise=1.0):
            self.noise = noise

        initial_ensemble = exact.Memory.initial_ensemble

        def forecast(self, ensemble, start, stop, rng):
            return rng.normal(0.5 * ensemble, self.noise)

    readings = exact.autoregression(np.random.default_rng(0), 15, 0.5, 1.5, 0.5)
    series = pd.Series(readings, pd.date_range("2024", periods=15))
    best = optimize.minimize_scalar(lambda at: -exact.kalman(readings, 0.5, at, 0.5), (1, 2)).x
    keys = {"variance": 0.25, "priors": {"memory": 0.5}}
    declared = fit(exact.Memory(), series, **keys)
    ranged = fit(
        Walk, series, variance=0.25, ranges={"noise": (0.1, 9)}, filter=ETKF(), members=400
    )
    for found in (declared, ranged):
        assert found.best["noise"] == pytest.approx(best, rel=0.15) and found.plot().axes
        assert found.result.to_pandas().index.equals(series.index)
    assert isinstance(declared.result.filter, Particle)
    ahead = infer(exact.Memory(), series, **keys, draws=200).forecast(["2024-01-16"])
    assert ahead["x0_mean"].item() == pytest.approx(readings[-1] / 2, abs=0.4)
    with pytest.raises(InputError, match="give the model's class"):
        fit(Walk(), series, variance=1, ranges={"noise": (0.1, 9)})
