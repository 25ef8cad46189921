"""`vfp export`: one run's estimate as CSV or NetCDF."""

from argparse import Namespace
from pathlib import Path

from vfp_cli.cli.latest import latest
from vfp_cli.cli.main import DONE
from vfp_cli.reports.export import ESTIMATE, estimate_rows, write_csv
from vfp_cli.runs.store.run import Run, one_run
from vfp_cli.support.errors import InputError


def main(arguments: Namespace) -> int:
    run = one_run(arguments.path or latest())
    if arguments.csv is not None:
        write_csv(arguments.csv, estimate_rows(run), ESTIMATE)
    else:
        _write_netcdf(arguments.netcdf, run)
    print(arguments.csv or arguments.netcdf)
    return DONE


def _write_netcdf(path: Path, run: Run) -> None:
    """Write the run as NetCDF, with dates in UTC as the CF conventions have them."""
    from vfp_cli.reports.labelled import dataset_of, gridded_dataset  # pandas is slow to import

    if path.exists():
        raise InputError(f"{path} exists. Choose another name.")
    dataset = gridded_dataset(run) if "fields" in run else dataset_of(run)
    zoned = {name: index for name, index in dataset.indexes.items() if getattr(index, "tz", None)}
    dataset = dataset.assign_coords({name: index.tz_convert(None) for name, index in zoned.items()})
    path.parent.mkdir(parents=True, exist_ok=True)
    dataset.to_netcdf(draft := path.with_name(f".{path.name}.part"), engine="netcdf4")
    draft.rename(path)
