"""Forms that are easily misread in silence."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

from tests.helpers import read_table
from tests.observations.tables.test_forms import DATES, HOURS, VALUES, assert_is_the_record, netcdf
from vfp_cli import InputError
from vfp_cli.observations.tables.request import Request
from vfp_cli.support.clock import Clock
from vfp_cli.support.names import Names


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def read(path):
    def read(text=None, source=path, **settings):
        if text is not None:
            path.write_text(text)
        request = Request(source, Names(("level", "flow")), clock=Clock(unit="hour"), **settings)
        return read_table(request)

    return read


def rows(form):
    pairs = enumerate(zip(DATES, VALUES, strict=True), 1)
    return "".join(form.format(n=n, d=d, a=a, b=b) + "\n" for n, (d, (a, b)) in pairs)


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("yr maand day hr min level flow", "{d:%Y %m %d %H %M} {a} {b}"),
        ("Day,Month,Year,Time,level,flow", "{d:%d,%b,%Y,%H:%M},{a},{b}"),
        ("bottle,date,level,flow", "#{n},{d},{a},{b}"),
        ('"date";"level";"flow"', '"{n}";{d};{a};{b}'),
        ("date level flow", "{n} {d} {a} {b}"),
        ("note,date,level,flow", '"two\nlines",{d},{a},{b}'),
        ('"date\n(local)",level,flow', "{d},{a},{b}"),
        ("date,level,flow", "{d} GMT +05:30,{a},{b}"),
        ("date,timezone,level,flow", "{d},Asia/Tokyo,{a},{b}"),
        ("rep,date,level,flow", "{n},{d},{a},{b}"),
    ],
)
def test_each_gives_the_record(read, header, form):
    assert_is_the_record(read(f"{header}\n{rows(form)}"))


@pytest.mark.parametrize("zone", ["2024-03-09 19:00,EST", "2024-03-10 05:30,+05:30"])
def test_a_zone_in_a_column_counts_even_if_it_never_changes(read, zone):
    clock = read(f"date,tz,level\n{zone},1\n").clock
    assert clock.time("", "2024-03-10T00:00Z") == 0


def test_a_table_without_names_or_with_its_times_across(read):
    text = "# This is what the gauge at the weir read\n" + rows("{d:%Y-%m-%dT%H:%M} {a} {b}")
    assert_is_the_record(read(text, header=["date", "level", "flow"]))
    for above in ("", "# mean level downstream\n# per day\n", "the level here\n"):
        with pytest.raises(InputError, match="no line names the 3 columns"):
            read(above + text)
    lines = zip(("name,unit", "level,m", "flow,l/s"), (DATES, *VALUES.T), strict=True)
    assert_is_the_record(read("\n".join(",".join(map(str, [a, *b])) for a, b in lines)))


def test_a_row_that_is_commented_out_is_left_out_aloud(read, caplog):
    assert len(read("sample,t,level\nS1,0,1\n#S2,1,2\nS3,2,3\n").times) == 2
    assert "line 3: this row is marked as a comment" in caplog.text


@pytest.mark.parametrize(
    ("text", "column", "chosen"),
    [
        ("ID,t,level\n1,0,5\n2,0.5,7\n1,1,6\n2,1.5,8", "ID", 1),
        ("mouse,t,level\nA,0,5\nA,1,6\nB,0,7\nB,1,8", "mouse", "a"),
        ("t,depth,level\n0,0.5,5\n0,10,7\n1,0.50,6\n1,10,8", "depth", 0.5),
    ],
)
def test_several_series_are_never_sorted_into_one(read, text, column, chosen):
    with pytest.raises(InputError, match=f"select.{column}="):
        read(text)
    assert read(select={column: chosen}).values.ravel().tolist() == [5, 6]


def test_markers_are_named_and_can_be_listed_by_column(read, caplog):
    text = "t,level,flow\n0,10,97\n1,11,99\n2,99,92\n3,12,9999\n"
    read(text)
    assert [one.getMessage().split(": ")[1].split()[0] for one in caplog.records] == ["99", "9999"]
    table = read(missing={"level": [99], "flow": 9999})
    np.testing.assert_array_equal(table.values.T, [[10, 11, np.nan, 12], [97, 99, 92, np.nan]])
    with pytest.raises(InputError, match="Did you mean 'level'"):
        read(missing={"levl": [99]})


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("attributes", "keys"),
    [
        ({"missing_value": -999.9}, {}),
        ({"valid_range": [-1.1, 9.9]}, {}),
        ({}, {"missing": [-999.9]}),
    ],
)
def test_a_marker_in_another_precision(read, path, attributes, keys):
    with netcdf(path, units="h since 2024-02-28") as file:
        file.createVariable("level", "f4", "time")[:] = -1.1, -999.9, 9.9, 3
        file["level"].setncatts(attributes)
    for source in (path, xr.load_dataset(path, engine="netcdf4")):
        table = read(source=source, **keys)
        np.testing.assert_allclose(table.values.ravel(), [-1.1, np.nan, 9.9, 3], rtol=1e-7)
        np.testing.assert_array_equal(table.times, HOURS)


def test_seconds_of_32_bits_and_a_file_that_is_cut_short(read, path):
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("time", None)
        file.createVariable("time", "i4", "time")[:] = -1_800_000_000, 1_800_000_000
        file["time"].units = "seconds since 1970-01-01"
        file.createVariable("level", "f8", "time")[:] = 1, 2
    assert read().times.tolist() == [0, 1e6]
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(InputError, match="cut off"):
        read()


def test_a_station_is_chosen_along_one_dimension_only(read, path):
    values = np.arange(16.0).reshape(2, 2, 4)
    coordinates = {"time": DATES, "depth": [0.0, 5.5]}
    xr.Dataset({"level": (("depth", "buoy", "time"), values)}, coordinates).to_netcdf(path)
    with pytest.raises(InputError, match=r"select.depth to one of: 0, 5.5"):
        read(station=1)
    assert read(station=0, select={"depth": 5.5}).values.ravel().tolist() == [8, 9, 10, 11]
