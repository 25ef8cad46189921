"""A model with `fields`, on observations that never stand still."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from tests.tasks.offline import globe
from vfp_cli import ETKF, LETKF, analyse, assimilate, open_run

MEMBERS = globe.ensemble()
DAYS = pd.date_range("2024-01-01", periods=3)
TABLE = pd.concat(
    [globe.readings(10 + 5 * n, seed=n).assign(time=day) for n, day in enumerate(DAYS)],
    ignore_index=True,
)
WORDS = (
    "model=custom model.source=tests.runs.test_fields:Ocean observations.path=ships.csv members=6"
)


class Ocean:
    fields = MEMBERS.isel(member=0)
    bounds = {"height": (-9, None)}

    def initial_ensemble(self, members, rng):
        whole = np.hstack(
            [one.values.reshape(members, -1) for one in globe.ensemble(members).values()]
        )
        return whole[:, ~np.isnan(whole[0])]

    def forecast(self, ensemble, start, stop, rng):
        return 0.9 * ensemble


def test_each_cycle_is_one_analysis():
    keys = {"radius": {"warmth": 2000, "height": 5000}, "vertical_radius": 60, "relaxation": 0.3}
    result, members = assimilate(Ocean(), TABLE, filter=LETKF(**keys), members=6, reject=2), MEMBERS
    for day in DAYS:
        found = analyse(members, TABLE[TABLE["time"] == day], reject=2, **keys)
        ours = result.to_fields().sel(time=day, drop=True)
        xr.testing.assert_allclose(ours[["warmth", "height"]], found.ensemble, rtol=0, atol=1e-10)
        members = 0.9 * found.ensemble
    assert result["rejected"][-1] == (found.readings["status"] == "rejected").sum() > 0
    assert np.isfinite(result["log_likelihood"]).all() and "on land" in result.warnings[0]


@pytest.mark.parametrize(
    "chosen", ["filter=letkfp filter.radius=3000", "covariance=localized covariance.radius=3000"]
)
def test_it_updates_exports_forecasts_and_draws(vfp, chosen):
    TABLE.assign(held_out=TABLE.index % 7 == 0).to_csv("ships.csv", index=False)
    whole, early = vfp.run(f"{WORDS} {chosen}"), vfp.run(f"{WORDS} {chosen} cycles=2")
    prior = Ocean().initial_ensemble(6, None).var(axis=0, ddof=1).mean() ** 0.5
    assert "held_out_rmse" in vfp.last.out and whole["spread"][0] < 0.99 * prior
    assert vfp(f"update {early.path} --out later").status == 0
    np.testing.assert_allclose(open_run("later").ensemble, whole["ensemble"], atol=1e-12)
    for line in (
        "export later --netcdf out.nc",
        "plot later",
        "forecast later --for 1 --csv a.csv",
    ):
        assert vfp(line).status == 0
    exported = xr.load_dataset("out.nc")
    assert (exported["warmth_mean"].isnull() == Ocean.fields["warmth"].isnull()).all()
    assert exported.indexes["time"].equals(DAYS) and list(Path("later/figures").glob("state-*"))


def test_an_outlier_of_any_model_can_be_rejected():
    class Level:
        forecast = Ocean.forecast

        def initial_ensemble(self, members, rng):
            return rng.normal(size=(members, 2))

    spoilt, clean = (
        assimilate(Level(), [0, 1], [[0, 1], [value, 0.5]], variance=1, filter=ETKF(), reject=4)
        for value in (99, np.nan)
    )
    np.testing.assert_array_equal(spoilt.ensemble, clean.ensemble)
    deviation = spoilt["innovation_spread"][1, 0]
    distance = (99 - 0.9 * spoilt.mean[0, 0]) / deviation
    tail = stats.norm.logpdf(4) - np.log(deviation) - 4**2 * np.log(distance / 4)
    np.testing.assert_allclose(spoilt["log_likelihood"] - clean["log_likelihood"], [0, tail])
