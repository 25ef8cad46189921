"""Open NetCDF, classic or 4, and plain HDF5, as a Dataset."""

import warnings
from pathlib import Path

import netCDF4  # noqa: F401 (it loads once here, and not in each child process)
import xarray as xr
from scipy.io import netcdf_file

from vfp_cli.observations.tables.apart import read_apart
from vfp_cli.observations.tables.dataset import sheet_of_dataset
from vfp_cli.observations.tables.request import Request
from vfp_cli.observations.tables.sheet import Sheet
from vfp_cli.support.errors import InputError


def read_netcdf(request: Request) -> Sheet:
    return read_apart(lambda: _read(request), request, request.source.stat().st_size)


def _read(request: Request) -> Sheet:
    """Read the file. xarray unpacks the values, but not the times, which it would round."""
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            xr.open_dataset(
                request.source,
                engine="netcdf4",
                decode_times=False,
                decode_timedelta=False,
                create_default_indexes=False,
            ) as dataset,
        ):
            if is_cut_off(request.source, dataset):
                raise request.fail("this file is cut off: it is shorter than its header says.")
            return sheet_of_dataset(dataset, request)
    except InputError:
        raise
    except (RuntimeError, ValueError, TypeError, AttributeError, LookupError) as error:
        raise request.fail(f"this NetCDF or HDF5 file is damaged: {error}.") from None


def is_cut_off(path: Path, dataset: xr.Dataset) -> bool:
    """Tell whether a classic file is cut off.

    The rest would be read as zeros, but SciPy notices.
    """
    with path.open("rb") as file:
        kind = file.read(4)
    if kind == b"CDF\x05":
        stored = (
            variable.size * variable.encoding["dtype"].itemsize
            for variable in dataset.variables.values()
        )
        return sum(stored) > path.stat().st_size
    try:
        if kind in (b"CDF\x01", b"CDF\x02"):
            netcdf_file(path).close()
    except (ValueError, TypeError, IndexError):
        return True
    return False
