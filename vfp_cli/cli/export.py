"""`vfp export`: one run's estimate as CSV."""

from argparse import Namespace

from vfp_cli.cli.latest import latest
from vfp_cli.cli.main import DONE
from vfp_cli.results.export import estimate_rows, write_csv
from vfp_cli.results.reader import Run, find_results
from vfp_cli.support.errors import InputError


def main(arguments: Namespace) -> int:
    path = arguments.path or latest()
    files = find_results([path])
    if len(files) > 1:
        raise InputError(f"{path} holds {len(files)} runs. Name one, such as {files[0].parent}.")
    write_csv(arguments.csv, estimate_rows(Run(files[0])), signature="_q95")
    print(arguments.csv)
    return DONE
