"""Read an observation file of any supported kind."""

import h5py
import numpy as np

from vfp_cli.errors import log
from vfp_cli.tables.delimited import read_delimited
from vfp_cli.tables.hdf import read_hdf
from vfp_cli.tables.request import Request, Table

MOST_BYTES = 2 * 10**9
_SENTINELS = (-999.0, -9999.0, -999.9, -99999.0)
_FOREIGN = {
    b"PK\x03\x04": "a spreadsheet or an archive. Save the sheet as CSV.",
    b"\xd0\xcf\x11\xe0": "a spreadsheet. Save the sheet as CSV.",
    b"\x1f\x8b": "compressed. Unpack it first.",
    b"CDF\x01": "NetCDF-3. Convert it with `nccopy -k nc4`.",
    b"CDF\x02": "NetCDF-3. Convert it with `nccopy -k nc4`.",
}


def read_table(request: Request) -> Table:
    try:
        table = _read(request)
    except OSError as error:
        reason = error.strerror or str(error)
        raise request.fail(f"observations.path cannot be read: {reason}.") from None
    if not len(table.times):
        raise request.fail("there are no rows below the header.")
    for value in request.missing:
        if not isinstance(value, str):
            table.values[table.values == value] = np.nan
    for value in _SENTINELS:
        if (table.values == value).any():
            log.warning(
                f"{request.path}: {value:g} is read as a measurement. If it marks a missing "
                f"value, set observations.missing=[{value:g}]."
            )
    return table


def _read(request: Request) -> Table:
    with request.path.open("rb") as file:
        start = file.read(4)
    if h5py.is_hdf5(request.path):
        return read_hdf(request)
    for magic, kind in _FOREIGN.items():
        if start.startswith(magic):
            raise request.fail(f"this file is {kind}")
    if request.path.stat().st_size > MOST_BYTES:
        raise request.fail(f"past the limit of {MOST_BYTES / 1e9:g} GB for text. Use HDF5.")
    return read_delimited(request)
