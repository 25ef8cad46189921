"""`vfp report`: the table of scores."""

from argparse import Namespace

from vfp_cli.cli.console import print_scores
from vfp_cli.cli.latest import latest
from vfp_cli.cli.main import DONE
from vfp_cli.reports.export import write_csv
from vfp_cli.reports.report import report_rows
from vfp_cli.reports.summary import group
from vfp_cli.reports.sweep import find_jobs


def main(arguments: Namespace) -> int:
    jobs = find_jobs(arguments.paths or [latest()])
    if arguments.csv:
        rows = report_rows(group(jobs), for_reading=False)
        table = [list(rows[0]), *(list(row.values()) for row in rows)]
        write_csv(arguments.csv, table, signature="projection_failures,status")
    print_scores(jobs)
    return DONE
