import re
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import Still, read_table
from vfp_cli import InputError
from vfp_cli.models.as_model import as_model
from vfp_cli.observations.tables.request import Request

OFFERED = as_model(Still(np.eye(2), state_names=("level", "Größe")), 2).observables
CLEAN = "t,level,Größe\n0,1.5,2\n0.5,,-3.25\n2,,\n"
VALUES = [[1.5, 2], [np.nan, -3.25], [np.nan, np.nan]]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "data.csv"

    def read(text, encoded="utf-8", **settings):
        path.write_bytes(text.encode(encoded))
        return read_table(Request(path, OFFERED, **settings))

    return read


@given(
    rows=st.lists(
        st.lists(st.none() | st.floats(-1e9, 1e9), min_size=2, max_size=2), min_size=1, max_size=6
    ),
    style=st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("  ", ".")]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252", "mac_roman"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from([[], ["Gauge 7, spring survey", ""], ["# units: m; s"], ["", ""]]),
    case=st.sampled_from([str, str.lower, str.title]),
    wrap=st.sampled_from(["{}", '"{}"', " {} "]),
    gap=st.sampled_from(["NaN", "NA", "n/a"]),
)
def test_any_spelling_gives_the_clean_table(
    read, rows, style, encoding, newline, title, case, wrap, gap
):
    separator, mark = style
    cells = [[case(name) for name in ("t", "level", "Größe")]]
    for time, row in enumerate(rows):
        cells.append([gap if x is None else repr(x).replace(".", mark) for x in (time / 4, *row)])
    lines = [separator.join(map(wrap.format, row)) for row in cells]
    table = read(newline.join([*title, *lines, "", ""]), encoding)
    np.testing.assert_array_equal(table.values, np.array(rows, float))
    np.testing.assert_array_equal(table.times, np.arange(len(rows)) / 4)
    assert table.indices == [0, 1]


@given(
    st.dates(datetime(1970, 1, 1).date(), datetime(2060, 1, 1).date()),
    st.lists(st.integers(1, 40), max_size=4),
    st.sampled_from(
        [
            "%Y-%m-%d",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%d %b %Y",
            '"%B %d, %Y"',
            "%Y/%m/%d",
            "%Y%m%d",
            "%d-%b-%y",
            "%Y-%m-%dT%H:%M:%SZ",
        ]
    ),
)
def test_dates_are_read_right_or_called_ambiguous(read, first, gaps, form):
    days = np.cumsum([0, *gaps])
    text = "date,level\n" + "".join(f"{first + timedelta(int(day)):{form}},1\n" for day in days)
    try:
        np.testing.assert_array_equal(read(text).times, days)
    except InputError as error:
        assert "ambiguous" in str(error) and form[:2] in ("%d", "%m") and "%b" not in form
        np.testing.assert_array_equal(read(text, date_format=form).times, days)


@given(st.text('t,;level\t 019.-"#\n', max_size=40))
def test_noise_is_read_or_refused_but_never_crashes(read, noise):
    try:
        table = read("t,level\n" + noise)
    except InputError as error:
        assert "data.csv" in str(error)
    else:
        assert (np.diff(table.times) >= 0).all() and not np.isinf(table.values).any()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,level\n0,1\n1,high\n", "line 3, column 'level': 'high' is not a finite number"),
        ("t,level\n0,1\n1,inf\n", "line 3, column 'level'"),
        ("t,level\n2024-01-01,1\n2024-01-3x,2\n", "line 3, column 't': '2024-01-3x' is not"),
        ("t,level\n23:00,1\n01:00,2\n00:30,1\n", "line 3, column 't': the time is ambiguous"),
        ("t,level\n2024031000,1\n", "ambiguous: a date or a number"),
        ("year,month,day,level\n2023,2,29,1\n", "line 2, column 'day': there is no such day"),
        ("t,Level (m),Level (ft)\n0,1,3\n", "ambiguous beside 'Level (m)'"),
        ("t,name,a,b\n0,level,1,2\n", "Set observations.value_column to 'a' or 'b'"),
        ("t,name,value\n0,level,1\n1,levl,2\n", "Did you mean 'level'"),
        ("t,site,level\n0,A,1\n0,B,2\n", "Choose one, as in observations.station=A"),
        ("t,level\n1,1\n,2\n", "line 3, column 't': the time is missing"),
        (
            "t,levle\n1,1\n",
            "line 1, column 'levle': the model has no such name. Did you mean 'level'",
        ),
        (
            "t,level\n01/02/2024,1\n02/02/2024,1\n",
            "line 2, column 't': the date '01/02/2024' is ambiguous",
        ),
        ('t,level\n0,"1,234"\n', "line 2, column 'level': '1,234' is ambiguous"),
        ("t,level\n0,1,5\n", "line 2: 3 cells under a header of 2"),
        ("t level Größe\n0 1 2\n1 3\n", "line 3: 2 cells under a header of 3"),
        ("t,level,level\n0,1,2\n", "stands twice"),
        ("t,level\n", "no rows"),
        ("0,1\n1,2\n", "no header"),
    ],
)
def test_a_fault_is_named_with_its_place(read, text, words):
    with pytest.raises(InputError, match=re.escape(words)):
        read(text)


def test_the_settings(read):
    text = "h;note;when\n1.234;a;0\n-99;b;1\n"
    table = read(text, columns={"H": "level"}, time_column="When", decimal=",", missing=[-99])
    np.testing.assert_array_equal(table.values, [[1234], [np.nan]])
    np.testing.assert_array_equal(read(CLEAN).values, VALUES)


def test_a_spreadsheets_dates_in_the_last_column(read):
    table = read("level,Date\n1,45302\n2,45303.5\n")
    assert (table.times.tolist(), table.clock.origin) == ([0, 1.5], "2024-01-11 00:00:00")
