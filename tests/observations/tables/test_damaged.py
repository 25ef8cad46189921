"""A file on which a library hangs or crashes is an input error like any other."""

import os
import signal

import openpyxl
import pytest

from tests.helpers import read_table
from tests.observations.tables.test_forms import netcdf
from vfp_cli import InputError
from vfp_cli.observations.tables.apart import read_apart
from vfp_cli.observations.tables.request import Request
from vfp_cli.support.names import Names


@pytest.fixture
def asked(tmp_path, monkeypatch):
    monkeypatch.setattr("vfp_cli.observations.tables.apart.MIN_SECONDS", 0.5)
    return Request(tmp_path / "data", Names(("level",)))


def spin():
    while True:
        pass


@pytest.mark.parametrize("read", [spin, lambda: os.kill(os.getpid(), signal.SIGKILL)])
def test_a_hang_or_a_crash(asked, read):
    with pytest.raises(InputError, match="data: this file is damaged"):
        read_apart(read, asked, 0)


def test_a_netcdf_header_that_claims_millions_of_dimensions(asked):
    with netcdf(asked.source, "NETCDF3_CLASSIC") as file:
        file.createVariable("level", "f8", "time")[:] = 1
    content = bytearray(asked.source.read_bytes())
    content[12:16] = (4_500_000).to_bytes(4)
    asked.source.write_bytes(content[:16] + content[4:])
    with pytest.raises(InputError, match=r"damaged|cannot be read"):
        read_table(asked)


def test_a_stray_cell_in_the_far_corner_of_a_sheet(asked):
    book = openpyxl.Workbook()
    for row in (["time", "level"], [0, 1.5]):
        book.active.append(row)
    book.active["XFD1048576"] = "x"
    book.save(asked.source)
    with pytest.raises(InputError, match=r"limit exceeded|too large for the memory"):
        read_table(asked)
