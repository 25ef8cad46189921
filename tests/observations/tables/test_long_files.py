"""Long files are split and parsed by Arrow. That must give what Python gives, cell by cell."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import read_table
from vfp_cli import InputError
from vfp_cli.observations.tables.cells import cells_of, plain_numbers
from vfp_cli.observations.tables.layout import split
from vfp_cli.observations.tables.regular import split_regular
from vfp_cli.observations.tables.request import Request
from vfp_cli.support.clock import Clock
from vfp_cli.support.names import Names

START, ROWS = datetime(2024, 2, 28, 22), 30_000
VALUES = np.random.default_rng(0).normal(size=(ROWS, 2))
VALUES[7000, 0] = np.nan


@pytest.fixture
def read(tmp_path):
    def read(lines):
        (path := tmp_path / "data").write_text("\n".join(lines))
        return read_table(Request(path, Names(("level", "flow")), clock=Clock(unit="hour")))

    return read


def lines_of(row):
    dated = ((START + timedelta(hours=n), pair) for n, pair in enumerate(VALUES.tolist()))
    return [row.format(d=date, a=a, b=b) for date, (a, b) in dated]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("date,level,flow", "{d},{a},{b}"),
        ("date,level,flow", '"{d:%d/%m/%Y %H:%M}", {a} ,{b}'),
        ("date,level,remark,flow", '{d:%Y/%m/%d %H:%M:%S},{a},"calm, 5% cloud",{b}'),
        ("yy mm dd hh level flow", " {d:%Y %m  %d %H}\t{a} {b}"),
    ],
)
def test_a_long_file_is_read_as_a_short_one_is(read, header, row):
    lines = lines_of(row)
    lines[20_000] += f"\n\n# restarted\n{header}"
    table = read([header, *lines, "end of file"])
    np.testing.assert_array_equal(table.values, VALUES)
    np.testing.assert_array_equal(table.times, np.arange(ROWS))
    assert table.lines[-1, 0] == ROWS + 4


def test_decimal_commas_and_limits_deep_in_a_file(read):
    lines = [line.replace(".", ",") for line in lines_of("{d};{a};{b}")]
    lines[15_000] = f"{START + timedelta(hours=15_000)};<0,5;1.200,5"
    table, expected = read(["date;level;flow", *lines]), VALUES.copy()
    expected[15_000] = 0.5, 1200.5
    np.testing.assert_array_equal(table.values, expected)
    assert np.argwhere(table.sides).tolist() == [[15_000, 0]]


@pytest.mark.parametrize(
    ("line", "column"),
    [
        ("2025-02-30 10:00:00,1,1", "date"),
        ("2025-02-03 1O:00:00,1,1", "date"),
        ("2025-02-03 10:00:00,1_0,1", "level"),
        ("2025-02-03 10:00:00,1,1.5\0\0", "flow"),
        ("2025-02-03 10:00:00,1,inf", "flow"),
    ],
)
def test_a_fault_deep_in_a_file_is_named(read, line, column):
    lines = lines_of("{d},{a},{b}")
    lines[15_000] = line
    with pytest.raises(InputError, match=f"line 15002, column '{column}'"):
        read(["date,level,flow", *lines])


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S.%f%z", "%d.%m.%Y %H:%M%z"])
def test_the_offset_changes_with_summer_time(read, form):
    instants = [START.replace(tzinfo=UTC) + timedelta(hours=n) for n in range(6)]
    zones = [timezone(timedelta(hours=1 + (n > 2))) for n in range(6)]
    lines = [f"{one.astimezone(zone):{form}},1" for one, zone in zip(instants, zones, strict=True)]
    table = read(["date,level", *lines])
    assert table.times.tolist() == list(range(6))
    assert table.clock.origin == "2024-02-28 23:00:00+01:00"


@settings(max_examples=500)
@given(
    st.lists(st.lists(st.text('a1. \t",é', max_size=4), min_size=2, max_size=2), max_size=3),
    st.sampled_from(",\t "),
    st.sampled_from(["{}", '"{}"', ' "{}" ']),
)
def test_splitting_at_once_equals_splitting_each_line(rows, delimiter, form):
    lines = [delimiter.join(map(form.format, row)) for row in rows]
    columns = split_regular("\n".join(lines).encode(), delimiter, 2)
    if columns is not None and all(lines):
        ours = zip(*(one.to_pylist() for one in columns), strict=True)
        assert list(map(list, ours)) == [split(line, delimiter) for line in lines]


@settings(max_examples=300)
@given(st.lists(st.text("0123456789.-+e", max_size=15) | st.floats(-1e4, 1e4).map("{:.7f}".format)))
def test_numbers_are_pythons_bit_for_bit(words):
    def by_python(word):
        try:
            return float(word)
        except ValueError:
            return np.nan

    expected = [repr(by_python(word)) for word in words]
    for mark in ".,":
        cells = cells_of([word.replace(".", mark) for word in words])
        assert list(map(repr, plain_numbers(cells, mark).tolist())) == expected


def test_quoted_and_padded_lines_are_regular():
    columns = split_regular(b'"a,b", 1 \n"",2', ",", 2)
    assert [one.to_pylist() for one in columns] == [["a,b", ""], ["1", "2"]]
