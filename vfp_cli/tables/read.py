"""Read a file of any supported kind. A library is imported only when its kind is met."""

import gzip
import zlib

import h5py

from vfp_cli.support.arrays import keep_freed_memory
from vfp_cli.support.text import as_utf8
from vfp_cli.tables.assemble import assemble
from vfp_cli.tables.delimited import layout_of, split_text
from vfp_cli.tables.request import Request, Table
from vfp_cli.tables.sheet import Sheet

MOST_BYTES = 2 * 10**9
MOST_UNPACKED = 10**9
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_GZIP = b"\x1f\x8b"


def read_table(request: Request) -> Table:
    """The one series of a file without subjects."""
    return read_subjects(request)[""]


def read_subjects(request: Request) -> dict[str, Table]:
    keep_freed_memory()
    try:
        sheet = _sheet(request)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or str(error)
        raise request.fail(f"{request.group}.path cannot be read: {reason}.") from None
    return assemble(sheet)


def _sheet(request: Request) -> Sheet:
    with request.path.open("rb") as file:
        start = file.read(4)
    if start.startswith(_WORKBOOKS):
        from vfp_cli.tables.workbook import read_workbook

        return read_workbook(request)
    if request.sheet is not None:
        raise request.fail(f"{request.group}.sheet is set, but this file is no workbook.")
    if start.startswith(_NETCDF) or h5py.is_hdf5(request.path):
        from vfp_cli.tables.netcdf import read_netcdf

        return read_netcdf(request)
    if request.path.stat().st_size > MOST_BYTES:
        raise request.fail(f"past the limit of {MOST_BYTES / 1e9:g} GB for text. Use NetCDF.")
    content = _unpacked(request) if start.startswith(_GZIP) else _content(request)
    text = as_utf8(content, request.encoding, request.expected_words())
    return split_text(text, request, layout_of(text, request))


def _content(request: Request) -> bytearray:
    content = bytearray(request.path.stat().st_size)
    with request.path.open("rb") as file:
        del content[file.readinto(content) :]
    return content


def _unpacked(request: Request) -> bytearray:
    """Its size is found first, without keeping any of it."""
    with gzip.open(request.path) as file:
        while file.read(2**24):
            if file.tell() > MOST_UNPACKED:
                limit = f"{MOST_UNPACKED / 1e9:g} GB"
                raise request.fail(
                    f"it unpacks past the limit of {limit}. Split it, or use NetCDF."
                )
        file.seek(0)
        content = bytearray(file.read())
    if content.startswith((*_WORKBOOKS, *_NETCDF, b"\x89HDF", _GZIP)):
        raise request.fail("only a text table can be read compressed. Unpack it first.")
    return content
