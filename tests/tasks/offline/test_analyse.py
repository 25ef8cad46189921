"""`analyse`, beside a plain LETKF and plain interpolation."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from tests.tasks.offline import globe
from vfp_cli import InputError, analyse

MEMBERS, READINGS = globe.ensemble(), globe.readings()


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"radius": 3000}, (3000,)),
        (
            {"radius": {"warmth": 2000, "height": 5000}, "vertical_radius": 60, "relaxation": 0.5},
            ({"warmth": 2000, "height": 5000}, 60, 0.5),
        ),
    ],
)
def test_it_is_the_plain_letkf_tiled_or_not(ours, theirs):
    right = globe.plain_letkf(MEMBERS, READINGS, *theirs)
    for given_, more in (
        (MEMBERS, {}),
        (MEMBERS, {"tile_mb": 0.005}),
        (MEMBERS.chunk(lon=5), {"tile_mb": 0.01}),
    ):
        found = analyse(given_, READINGS, **ours, **more)
        assert bool(found.ensemble.chunks) == bool(given_.chunks)
        xr.testing.assert_allclose(found.ensemble, right, rtol=0, atol=1e-10)
        np.testing.assert_allclose(
            found.statistics["warmth_spread"], right["warmth"].std("member", ddof=1)
        )
        for name, members in (("background", MEMBERS), ("analysis", right)):
            expected = globe.interpolated(members, READINGS).mean(axis=1)
            np.testing.assert_allclose(found.readings[name], expected, atol=1e-10)
    assert found.readings["status"][3] == "outside" and "on land" in found.warnings[0]
    xr.testing.assert_identical(MEMBERS, globe.ensemble())


def test_very_accurate_readings_are_met():
    few = READINGS[:2].assign(deviation=1e-9, lon=[30.0, 180], lat=[-45.0, 45], variable="height")
    found = analyse(MEMBERS, few, radius=1000).readings
    np.testing.assert_allclose(found["analysis"], few["value"], atol=1e-7)


def test_the_order_and_the_range_of_the_axes_do_not_matter():
    turned = MEMBERS.assign_coords(lon=(globe.LON + 180) % 360 - 180).sortby(["lon", "lat"])
    found = analyse(turned.transpose("lon", "member", ...), READINGS, radius=3000).ensemble
    back = (
        found.assign_coords(lon=found["lon"] % 360)
        .reindex_like(MEMBERS)
        .transpose("member", "depth", "lat", "lon")
    )
    xr.testing.assert_allclose(back, analyse(MEMBERS, READINGS, radius=3000).ensemble, atol=1e-12)


@pytest.mark.parametrize("kind", ["curvilinear", "mesh"])
@given(lon=st.floats(150, 210), lat=st.floats(-40, 40))
def test_a_linear_field_is_read_exactly_across_the_date_line(kind, lon, lat):
    row, column = np.mgrid[-6:7, -6:7]
    east, north = 180 + 8.0 * column + row + 0.1 * row * column, 9.0 * row - column
    values = (east + 2 * north) * np.array([1, 3])[:, None, None]
    places = {"lon": (("j", "i"), (east + 180) % 360 - 180), "lat": (("j", "i"), north)}
    members = xr.Dataset({"a": (("member", "j", "i"), values)}, places)
    if kind == "mesh":
        members = members.stack(node=("j", "i"), create_index=False)
    table = pd.DataFrame({"lon": [lon, 0], "lat": lat, "a": 0.0})
    found = analyse(members, table, radius=900, variance=1).readings
    assert found["background"][0] == pytest.approx(2 * (lon + 2 * lat), abs=1e-3)
    assert found["status"].tolist() == ["used", "outside"]


def test_a_reading_is_compared_at_its_own_time():
    days = pd.date_range("2024-01-01", periods=2)
    members = xr.concat([MEMBERS, MEMBERS + 8], pd.Index(days, name="time"))
    times = days[0] + pd.to_timedelta([6, 30], "h")
    found = analyse(members, READINGS[:2].assign(time=times), radius=3000)
    plain = analyse(MEMBERS, READINGS[:1].assign(value=READINGS["value"][0] - 2), radius=3000)
    xr.testing.assert_allclose(found.ensemble.isel(time=0, drop=True), plain.ensemble)
    assert found.readings["status"].tolist() == ["used", "outside"]


def test_rejected_and_held_out_readings_leave_no_trace():
    table = READINGS.assign(
        station=[f"s{row}" for row in READINGS.index], held_out=READINGS.index == 2
    )
    table.loc[0, "value"] = 50
    found = analyse(MEMBERS, table, radius=3000, reject=5, held_out=["s1"])
    assert found.readings["status"][:3].tolist() == ["rejected", "held_out", "held_out"]
    xr.testing.assert_equal(found.ensemble, analyse(MEMBERS, READINGS[3:], radius=3000).ensemble)


def test_a_gridded_dataset_with_gaps_and_a_function_of_ones_own():
    seen = MEMBERS["height"].isel(member=0, drop=True).where(MEMBERS["lat"] > 50)
    table = seen.to_dataframe("value").dropna().reset_index().assign(variable="height", deviation=2)
    right = analyse(MEMBERS, table, radius=3000).ensemble
    xr.testing.assert_allclose(analyse(MEMBERS, seen, radius=3000, variance=4).ensemble, right)

    def twice(member, rows):
        return 2 * member["height"].sel(
            lon=xr.DataArray(rows["lon"]), lat=xr.DataArray(rows["lat"])
        )

    doubled = table.assign(variable="echo", value=2 * table["value"], deviation=4)
    xr.testing.assert_allclose(
        analyse(MEMBERS, doubled, radius=3000, observe=twice).ensemble, right
    )


def test_a_tracer_keeps_its_sign_and_its_mass_where_clipping_does_not():
    members = np.exp(MEMBERS[["height"]])
    members /= members.sum(["lat", "lon"])
    table = READINGS.query("variable == 'height'").assign(value=0.0, deviation=1e-4)

    class Positive:
        bounds = {"height": (0, None)}

    class Conserved(Positive):
        def constraints(self, ensemble):
            return ensemble.sum(axis=1, keepdims=True) - 1

    plain, clipped, kept = (
        analyse(members, table, radius=4000, model=model, tile_mb=0.002).ensemble["height"]
        for model in (None, Positive(), Conserved())
    )
    assert plain.min() < 0 == clipped.min() and kept.min() >= 0
    assert (
        abs(kept.sum(["lat", "lon"]) - 1).max()
        < 1e-14
        < 1e-3
        < abs(clipped.sum(["lat", "lon"]) - 1).max()
    )


@pytest.mark.parametrize(
    ("members", "table", "keys", "words"),
    [
        (MEMBERS, READINGS, {"radius": "wide"}, "radius=wide"),
        (MEMBERS, READINGS, {"radius": {"warmth": 1}}, "add one for 'height'"),
        (MEMBERS, READINGS.assign(lat=91), {}, "row 1, column 'lat': this latitude is past 90"),
        (MEMBERS, READINGS.assign(variable="wramth"), {}, "Did you mean 'warmth'"),
        (MEMBERS, READINGS.drop(columns="depth"), {}, "needs its 'depth'"),
        (MEMBERS, READINGS.drop(columns="deviation"), {}, "needs an error"),
        (MEMBERS, READINGS, {"variables": ["hieght"]}, "Did you mean 'height'"),
        (MEMBERS.where(MEMBERS["member"] != 2), READINGS, {}, "member 2: the mask of"),
        (MEMBERS.isel(member=0), READINGS, {}, "two members or more"),
    ],
)
def test_bad_input_is_named(members, table, keys, words):
    with pytest.raises(InputError, match=words):
        analyse(members, table, **{"radius": 500} | keys)


def test_a_radius_that_reaches_nothing_gets_a_warning():
    assert "reach no point" in analyse(MEMBERS, READINGS, radius=5).warnings[-1]


def test_without_a_radius_it_does_as_well_as_with_the_best_and_in_any_tiles():
    rng, axis = np.random.default_rng(0), np.arange(40.0)
    draws = gaussian_filter(rng.normal(size=(29, 40, 40)), (0, 2.5, 2.5), mode="wrap")
    draws /= draws.std()
    members = xr.Dataset({"head": (("member", "y", "x"), draws[:25])}, {"x": axis, "y": axis})
    rows, columns = rng.integers(40, size=(2, 120))
    places = pd.DataFrame({"x": axis[columns], "y": axis[rows], "variable": "head"})
    tables = [places.assign(value=rng.normal(truth[rows, columns], 0.2)) for truth in draws[25:]]

    def error(radius):
        found = [analyse(members, table, radius=radius, variance=0.04) for table in tables]
        means = [analysis.statistics["head_mean"] for analysis in found]
        return np.sqrt(np.mean(np.square(means - draws[25:])))

    assert error(None) < 1.03 * min(map(error, (3, 4.5, 6, 8, 11, 16)))
    whole, tiled = (analyse(members, tables[0], variance=0.04, tile_mb=mb) for mb in (64, 0.03))
    assert whole.radius == tiled.radius and list(whole.radius) == ["head"]


def test_an_estimated_radius_reaches_the_grid_and_bears_exact_observations():
    few = READINGS[:2].assign(deviation=1e-9, variable="height")
    found = analyse(MEMBERS, few)
    assert not found.warnings
    np.testing.assert_allclose(found.readings["analysis"], few["value"], atol=0.5)
