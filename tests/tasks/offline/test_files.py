"""`vfp analyse`: the members' files come back as they came, but for their values."""

from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.tasks.offline import globe
from vfp_cli import analyse
from vfp_cli.tasks.offline.files import Writer

WORDS = "observations.path=buoys.csv filter.radius=3000 ensemble.tile_mb=0.005"
LINE = f"analyse 'ensemble.path=in/*.nc' {WORDS} hydra.run.dir=out"
ENCODING = {
    "warmth": {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -32767},
    "height": {"dtype": "f4", "_FillValue": 1e20, "zlib": True},
}


@pytest.fixture(autouse=True)
def _files(vfp):
    Path("in").mkdir()
    for number, member in enumerate(globe.ensemble().groupby("member")):
        own = (
            member[1]
            .squeeze("member", drop=True)
            .assign(step=number, bed=globe.ensemble()["lat"] * 1.0)
        )
        own.assign_attrs(history="kept").to_netcdf(f"in/m{number}.nc", encoding=ENCODING)
    globe.readings().to_csv("buoys.csv", index=False, sep=";", decimal=",")


def stacked(folder):
    return xr.concat(
        map(xr.load_dataset, sorted(Path(folder).glob("*.nc"))), "member", data_vars="all"
    )


@pytest.mark.parametrize(
    "more", ["", pytest.param("forecast.backend=dask", marks=pytest.mark.slow)]
)
def test_the_files_keep_all_but_their_values(vfp, more):
    before = Path("in/m1.nc").read_bytes()
    outcome = vfp(f"{LINE} {more}")
    assert outcome.status == 0, outcome.err
    right = analyse(stacked("in"), globe.readings(), radius=3000)
    xr.testing.assert_allclose(stacked("out/members"), right.ensemble, atol=6e-4)
    with netCDF4.Dataset("in/m1.nc") as old, netCDF4.Dataset("out/members/m1.nc") as new:
        assert str(old.variables) == str(new.variables) and new.history == "kept"
    assert Path("in/m1.nc").read_bytes() == before and vfp(LINE).status == 2
    xr.testing.assert_allclose(xr.load_dataset("out/statistics.nc"), right.statistics, atol=1e-6)
    readings = pd.read_csv("out/readings.csv")
    np.testing.assert_allclose(readings["analysis"], right.readings["analysis"], atol=1e-6)
    assert vfp("plot out").status == 0 and Path("out/figures/maps-height.png").exists()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["all.nc", "all.zarr"])
def test_one_file_or_store_of_all_members(vfp, name):
    members = globe.ensemble().transpose("depth", "member", ...)
    (members.to_zarr if name.endswith("zarr") else members.to_netcdf)(name)
    assert vfp(f"analyse ensemble.path={name} {WORDS} hydra.run.dir=out").status == 0
    right = analyse(members, globe.readings(), radius=3000).ensemble
    xr.testing.assert_allclose(xr.load_dataset(f"out/members/{name}"), right)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda member: member.assign_coords(lon=member["lon"] + 1), "its grid differs"),
        (lambda member: member.isel(lat=slice(1, None)), "the grid of"),
        (lambda member: member * np.nan, "the mask of"),
        (lambda member: member.drop_vars("height"), "no variable 'height'"),
    ],
)
def test_a_member_that_differs_is_named(vfp, change, words):
    change(xr.load_dataset("in/m3.nc")).to_netcdf("in/m3.nc")
    outcome = vfp(LINE)
    assert outcome.status == 2 and "in/m3.nc: " in outcome.err and words in outcome.err


def test_no_output_is_left_that_looks_complete(vfp, monkeypatch):
    assert "holds the input" in vfp(f"{LINE} hydra.run.dir=in").err

    def interrupted(self, made):
        raise KeyboardInterrupt

    monkeypatch.setattr(Writer, "write", interrupted)
    assert vfp(LINE).status == 130 and not list(Path().glob("out/[!.]*"))
