"""`vfp export`: one run's estimate as CSV."""

from argparse import Namespace

from vfp_cli.cli.latest import latest
from vfp_cli.cli.main import DONE
from vfp_cli.results.export import ESTIMATE, estimate_rows, write_csv
from vfp_cli.results.reader import one_run


def main(arguments: Namespace) -> int:
    write_csv(arguments.csv, estimate_rows(one_run(arguments.path or latest())), ESTIMATE)
    print(arguments.csv)
    return DONE
