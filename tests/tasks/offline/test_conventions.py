"""One physical field gives one analysis, in whichever convention its files are written."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from vfp_cli import InputError, analyse
from vfp_cli.filters import local_fields

PROJECTION = pyproj.CRS("+proj=laea +lat_0=60 +lon_0=5 +R=6371000")
X, Y, DEPTHS = np.linspace(-4e5, 4e5, 9), np.linspace(-3e5, 3e5, 7), np.array([5.0, 20, 60, 150])
DIMENSIONS = ("member", "level", "y", "x")


def unprojected(x, y):
    return pyproj.Transformer.from_crs(
        PROJECTION, PROJECTION.geodetic_crs, always_xy=True
    ).transform(x, y)


def sea(seed=0, members=6):
    """The members in degrees Celsius, with land in a corner, and some observations."""
    rng, (lon, lat) = np.random.default_rng(seed), unprojected(*np.meshgrid(X, Y))
    values = 10 + rng.normal(size=(members, 1, 1, 1)) + rng.normal(0, 0.5, (members, 4, 7, 9))
    values[..., :2, :2] = np.nan
    coordinates = {"level": ("level", DEPTHS, {"units": "m", "positive": "down"})}
    coordinates |= {"lon": (("y", "x"), lon), "lat": (("y", "x"), lat)}
    places = unprojected(rng.uniform(-4e5, 4e5, 25), rng.uniform(-3e5, 3e5, 25))
    table = {"lon": places[0], "lat": places[1], "depth": rng.uniform(5, 150, 25)}
    table |= {"variable": "temp", "value": rng.normal(11, 0.5, 25), "deviation": 0.5}
    return xr.Dataset({"temp": (DIMENSIONS, values, {"units": "degC"})}, coordinates), pd.DataFrame(
        table
    )


def with_levels(members, values, **stated):
    return members.assign_coords(level=("level", values, stated))


def by_formula(members):
    terms = {
        "standard_name": "ocean_sigma_coordinate",
        "formula_terms": "sigma: level eta: zeta depth: h",
    }
    even = xr.ones_like(members["lon"]).drop_vars(["lon", "lat"])
    return with_levels(members, -(DEPTHS + 1) / 201, **terms).assign(zeta=even, h=200 * even)


def as_roms(members):
    numbers = {
        "Vtransform": 2,
        "hc": 50.0,
        "Cs_r": ("s_rho", (0.4 * 50 - DEPTHS * 250 / 200) / 200),
    }
    members = members.drop_vars("level").rename(level="s_rho").assign_coords(s_rho=np.full(4, -0.4))
    return members.assign(h=(("y", "x"), np.full((7, 9), 200.0)), **numbers)


def as_wrf(members):
    edges = -9.81 * np.array([0.0, 10, 30, 90, 210])[:, None, None] * np.ones((7, 9))
    members, staggered = (
        members.drop_vars("level").rename(level="bottom_top"),
        ("bottom_top_stag", "y", "x"),
    )
    return members.assign(PH=(staggered, 0.1 * edges), PHB=(staggered, 0.9 * edges))


def only_projected(members):
    axes = {
        name: (
            name,
            values / 1e3,
            {"standard_name": f"projection_{name}_coordinate", "units": "km"},
        )
        for name, values in (("x", X), ("y", Y))
    }
    members = (
        members.drop_vars(["lon", "lat"])
        .assign_coords(axes)
        .assign(crs=((), 0, PROJECTION.to_cf()))
    )
    return members.assign(temp=members["temp"].assign_attrs(grid_mapping="crs"))


LEVELS = [
    lambda members: members,
    lambda members: with_levels(members, 100 * DEPTHS, units="centimeters", positive="down"),
    lambda members: with_levels(members, -DEPTHS / 1e3, units="km", positive="up"),
    lambda members: members.drop_vars("level").assign_coords(
        z_rho=(DIMENSIONS[1:], -DEPTHS[:, None, None] * np.ones((7, 9)))
    ),
    by_formula,
    as_roms,
    as_wrf,
]
PLACES = [
    lambda members: members,
    lambda members: members.assign_coords(lon=members["lon"] % 360),
    lambda members: members.assign_coords(
        {name: np.radians(members[name]).assign_attrs(units="radians") for name in ("lon", "lat")}
    ),
    only_projected,
]
LAND = [
    lambda members: members,
    lambda members: members.fillna(0).assign(
        mask_rho=(
            ("y", "x"),
            members["temp"].notnull().any(set(members["temp"].dims) - {"y", "x"}).values * 1.0,
        )
    ),
    lambda members: members.fillna(1e20),
]
TABLES = [
    lambda table: table,
    lambda table: table.assign(depth=-table["depth"]).rename(columns={"depth": "height"}),
    lambda table: table.assign(value=table["value"] + 273.15, units="K"),
    lambda table: (
        table.assign(value=table["value"] * 1.8 + 32, deviation=0.9)
        .drop(columns="variable")
        .rename(columns={"value": "temp (degF)"})
    ),
]


@given(st.integers(0, 99), *map(st.sampled_from, (LEVELS, PLACES, LAND, TABLES)), st.booleans())
def test_every_convention_gives_the_same_analysis(seed, levels, places, land, tabled, turned):
    members, table = sea(seed)
    keys = {"radius": 150, "vertical_radius": 40}
    right = analyse(members, table, **keys)
    written = land(places(levels(members)))
    written = written.isel(y=slice(None, None, -1)).transpose("x", ...) if turned else written
    found = analyse(written, tabled(table), **keys)
    analysed = found.ensemble["temp"].transpose("member", ..., "y", "x").values
    analysed = analysed[..., ::-1, :] if turned else analysed
    wet = right.ensemble["temp"].notnull().values
    np.testing.assert_allclose(analysed[wet], right.ensemble["temp"].values[wet], atol=1e-7)
    assert list(found.readings["status"]) == list(right.readings["status"])


def test_levels_that_follow_the_floor_place_both_the_observations_and_the_taper():
    members, table = sea()
    members = by_formula(members).assign(h=(("y", "x"), np.linspace(100, 900, 9) * np.ones((7, 1))))
    depths = -members["zeta"] - members["level"] * (members["h"] + members["zeta"])
    offsets = xr.DataArray(np.linspace(-1, 1, 6), dims="member")
    members["temp"] = (offsets + depths / 100).transpose(*DIMENSIONS)
    found = analyse(members, table.assign(depth=70.0, value=1.0), radius=300, vertical_radius=20)
    np.testing.assert_allclose(found.readings["background"], 0.7, atol=1e-9)
    moved = found.statistics["temp_increment"] != 0
    assert (moved == (abs(depths - 70) < 40)).all()


def test_a_pressure_in_the_sea_is_a_depth():
    """UNESCO's check value is 9712.653 m, for 10,000 dbar at 30°."""
    coordinates = {"depth": [0.0, 11_000], "lat": [29.0, 31], "lon": [0.0, 1]}
    values = np.array([-1.0, 1])[:, None, None, None] + np.array([0, 11_000])[
        :, None, None
    ] * np.ones((2, 2))
    members = xr.Dataset({"z0": (("member", *coordinates), values)}, coordinates)
    table = pd.DataFrame({"lon": [0.5], "lat": 30, "pressure (dbar)": 10_000, "z0": 9700})
    found = analyse(members, table, radius=100, variance=100)
    assert found.readings["background"][0] == pytest.approx(9712.653, abs=8)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda members: members.drop_vars("level"), "only numbered by level"),
        (lambda members: with_levels(members, DEPTHS, units="hPa"), "Give the column 'pressure'"),
        (
            lambda members: members.drop_vars(["lon", "lat"]).rename(x="xi_rho"),
            "only numbers the points",
        ),
        (
            lambda members: members.assign(temp=members["temp"].assign_attrs(units="m/s")),
            "do not match",
        ),
    ],
)
def test_what_cannot_be_placed_or_converted_is_refused_by_name(change, words):
    members, table = sea()
    with pytest.raises(InputError, match=words):
        analyse(change(members), table.assign(units="K"), radius=100)


def test_a_single_level_serves_no_far_observation_and_a_grid_may_come_apart():
    members, table = sea()
    grid, table = (
        members[["lon", "lat"]].reset_coords(),
        table[:2].assign(lon=6, lat=61, depth=[3, 3000]),
    )
    found = analyse(members.isel(level=0).drop_vars(["lon", "lat"]), table, radius=100, grid=grid)
    assert list(found.readings["status"]) == ["used", "outside"]


@pytest.mark.parametrize("location", ["node", "face"])
def test_a_mesh_has_distances_and_a_hole(location):
    x, y = np.indices((6, 6), float).reshape(2, -1) * 100
    corners = [[n, n + 1, n + 7, n + 6] for n in range(30) if n % 6 < 5 and n != 14]
    topology = {
        "cf_role": "mesh_topology",
        "node_coordinates": "east north",
        "face_node_connectivity": "corners",
    }
    along = x if location == "node" else x[corners].mean(axis=1)
    members = xr.Dataset(
        {
            "head": (("member", location), np.array([-1.0, 0, 1])[:, None] + along),
            "mesh": ((), 0, topology),
            "corners": (("face", "corner"), np.array(corners) + 1, {"start_index": 1}),
            "east": ("node", x),
            "north": ("node", y),
        }
    )
    table = pd.DataFrame({"x": [120, 250], "y": [130, 250], "head": 121})
    found = analyse(members, table, radius=60, variance=1)
    assert list(found.readings["status"]) == ["used", "outside"]
    assert found.readings["background"][0] == pytest.approx(120)
    assert not found.statistics["head_increment"][along > 240].any()


@pytest.mark.parametrize("shape", [(-1,), (20, 40)])
def test_a_globe_has_cells_at_its_poles(shape):
    lon, lat = np.meshgrid(np.arange(0.0, 360, 9), np.linspace(-85, 85, 20))
    dimensions, heights = (
        ("j", "i")[: len(shape)],
        np.cos(np.radians(lat)) * np.cos(np.radians(lon)),
    )
    values = np.add.outer([-1, 1], heights.reshape(shape))
    members = xr.Dataset(
        {"a": (("member", *dimensions), values)},
        {"lon": (dimensions, lon.reshape(shape)), "lat": (dimensions, lat.reshape(shape))},
    )
    table = pd.DataFrame({"lon": [0, 77, 200], "lat": [90, 88, -87], "a": 0})
    found = analyse(members, table, radius=1000, variance=1).readings
    right = np.cos(np.radians(table["lat"])) * np.cos(np.radians(table["lon"]))
    np.testing.assert_allclose(found["background"], right, atol=1e-3)


def test_files_flags_and_a_window_screen_the_observations(tmp_path):
    members, table = sea()
    members = members.assign_coords(time=np.datetime64("2005-01-01T12"))
    times = pd.to_datetime(
        ["2005-01-01 10:00", "1999-01-01 00:00", "2005-01-01 13:00", "2005-01-01 12:00"]
    )
    table = table[:4].assign(lon=6, lat=61, time=times, flag=[1, 1, 4, 2])
    for number in range(4):
        table[number : number + 1].to_csv(tmp_path / f"ship{number}.csv", index=False)
    keys = {"radius": 100, "select": {"flag": [1, 2]}}
    found = analyse(members, tmp_path / "ship*.csv", window="3h", **keys)
    assert list(found.readings["status"]) == ["used", "outside_window", "unselected", "used"]
    xr.testing.assert_allclose(
        found.ensemble, analyse(members, table.iloc[[0, 3]], **keys).ensemble
    )
    assert any(
        "days from the members' time" in words for words in analyse(members, table, **keys).warnings
    )


def test_kelvin_without_units_is_warned_of_and_a_field_may_only_be_observed():
    members, table = sea()
    members["salt"] = 2 * members["temp"]
    found = analyse(members, table.assign(value=table["value"] + 273.15), radius=100)
    assert any("'temp'" in words and "kelvin" in words for words in found.warnings)
    both, salt = (
        analyse(members, table, radius=100, variables=names) for names in (None, ["salt"])
    )
    xr.testing.assert_identical(salt.ensemble, both.ensemble.assign(temp=members["temp"]))


def test_a_cell_that_is_dry_in_one_member_and_a_point_with_no_place_stay_as_they_came():
    members, table = sea()
    members["temp"][2, :, 4, 4] = members["lon"][5, 7] = np.nan
    found = analyse(members, table, radius=300)
    changed = (abs(found.ensemble["temp"] - members["temp"]) > 0).any(["member", "level"])
    assert not (changed[4, 4] or changed[5, 7]) and changed.sum() == 63 - 4 - 2
    assert any("dry or missing" in words for words in found.warnings)


@pytest.mark.parametrize("store", ["nc", "unsigned", "zarr"])
@pytest.mark.parametrize("rise", [3, 30])
def test_packed_values_are_packed_anew_and_the_table_tells_what_was_written(vfp, store, rise):
    members, table = sea()
    low, high = float(members["temp"].min()), float(members["temp"].max())
    packing = {
        "dtype": "int16",
        "scale_factor": (high - low) / 65_000,
        "add_offset": (low + high) / 2,
        "_FillValue": -32768,
    }
    if store == "unsigned":
        packing |= {"add_offset": low, "_Unsigned": "true", "_FillValue": -1}
    name = "members.zarr" if store == "zarr" else "members.nc"
    if store == "zarr":
        pytest.importorskip("zarr")
        members.to_zarr(name, encoding={"temp": packing}, zarr_format=2)
    else:
        members.to_netcdf(name, encoding={"temp": packing})
    (table := table.assign(value=high + rise, deviation=0.1)).to_csv("table.csv", index=False)
    words = f"analyse ensemble.path={name} observations.path=table.csv filter.radius=60"
    assert vfp(f"{words} ensemble.tile_mb=0.003 hydra.run.dir=out").status == 0
    written, right = xr.load_dataset(Path("out/members") / name), analyse(members, table, radius=60)
    assert written["temp"].max() > high + 1 and written["temp"].encoding["dtype"] == "int16"
    np.testing.assert_allclose(written["temp"], right.ensemble["temp"], atol=0.02)
    np.testing.assert_allclose(
        pd.read_csv("out/readings.csv")["analysis"], right.readings["analysis"], atol=0.02
    )


class Layers:
    def column_constraints(self, columns):
        return np.nansum(columns["temp"], axis=1) - columns["total"]

    def column_inequalities(self, columns):
        return np.diff(columns["temp"], axis=1)


def test_each_column_keeps_its_constraints_and_bounds_by_place_in_any_tiling():
    members, table = sea()
    members["total"] = (("y", "x"), 40 + np.arange(63.0).reshape(7, 9) / 50)
    ordered = members["temp"].copy(data=-np.sort(-members["temp"].values, axis=1))
    members["temp"] = ordered + (members["total"] - ordered.sum("level")) / 4
    (model := Layers()).bounds = {
        "temp": (None, highest := members["temp"].max(["member", "level"]))
    }
    whole, tiled = (
        analyse(members, table, radius=60, vertical_radius=20, model=model, tile_mb=size).ensemble[
            "temp"
        ]
        for size in (64, 0.003)
    )
    xr.testing.assert_allclose(whole, tiled, atol=1e-6)
    assert abs(whole.sum("level", skipna=False) - members["total"]).max() < 1e-11
    assert whole.diff("level").max() < 1e-11 and (whole - highest).max() <= 0
    free = analyse(members, table, radius=60, vertical_radius=20).ensemble["temp"]
    assert free.diff("level").max() > 0.01 and (free - highest).max() > 0
    xr.testing.assert_equal(
        whole.where(still := (free == members["temp"]).all("level")), free.where(still)
    )


def test_the_observations_space_gives_the_members_spaces_analysis(monkeypatch):
    members, table = sea(members=70)
    keys = {"radius": 150, "vertical_radius": 40, "inflation": 1.1}
    quick = analyse(members, table, **keys).ensemble
    monkeypatch.setattr(local_fields, "MEMBERS_PER_OBSERVATION", 1000)
    xr.testing.assert_allclose(quick, analyse(members, table, **keys).ensemble, atol=1e-11)


def test_a_valid_range_in_real_numbers_is_that_of_the_unpacked_values(vfp):
    members, table = sea()
    highest = float(members["temp"].max()) + 0.5
    members["temp"].attrs |= {"valid_min": -5.0, "valid_max": highest}
    packing = {"dtype": "int16", "scale_factor": 1e-3, "_FillValue": -32768}
    members.to_netcdf("members.nc", encoding={"temp": packing})
    words = "analyse ensemble.path=members.nc observations.path=table.csv filter.radius=60"
    table.assign(deviation=50.0).to_csv("table.csv", index=False)
    assert "were cut" not in vfp(f"{words} hydra.run.dir=within").err
    table.assign(value=highest + 9, deviation=0.01).to_csv("table.csv", index=False)
    outcome = vfp(f"{words} hydra.run.dir=out")
    assert outcome.status == 0 and "were cut" in outcome.err
    assert (pd.read_csv("out/readings.csv")["status"] == "used").sum() > 20
    written = xr.load_dataset("out/members/members.nc")["temp"]
    assert written.max() == pytest.approx(highest, abs=1e-3)


def test_a_unit_may_be_in_wide_brackets_and_a_spreadsheets_error_is_no_comment(tmp_path):
    (members, table), path = sea(), tmp_path / "table.csv"
    right = analyse(members, table, radius=60).readings["analysis"]
    table = table.assign(depth=100 * table["depth"]).rename(
        columns={"depth": "depth\uff08cm\uff09"}
    )
    table.to_csv(path, index=False)
    np.testing.assert_allclose(analyse(members, path, radius=60).readings["analysis"], right)
    table.assign(lon=["#DIV/0!", *table["lon"][1:]]).to_csv(path, index=False)
    with pytest.raises(InputError, match="line 2, column 'lon'"):
        analyse(members, path, radius=60)
