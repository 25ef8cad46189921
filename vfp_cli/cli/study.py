"""`vfp study`: reproduce the paper, or measure the filters' skill and how far to trust them."""

import importlib
from argparse import Namespace
from pathlib import Path

from vfp_cli.cli.main import DONE, FAILED
from vfp_cli.cli.studies.batch import Batch
from vfp_cli.cli.sweep import run_pending
from vfp_cli.reports.sweep import Sweep
from vfp_cli.runs.store.create import make_folder
from vfp_cli.support.errors import InputError

STUDIES = {
    "paper": ("paper", "claims.md"),
    "skill": ("skill", "skill.md"),
    "constraints": ("constraints", "constraints.md"),
    "trust": ("trust.study", "trust.md"),
    "check": ("trust.checks", "check.md"),
}
"""The module and the report of each. A module's `study` returns the report and its faults."""


def main(arguments: Namespace) -> int:
    module, file = STUDIES[arguments.name]
    words = [word.strip() for word in arguments.seeds.split(",") if arguments.seeds]
    if not all(word.isdecimal() for word in words):
        raise InputError(f"seeds={arguments.seeds}: use whole numbers and commas, as in 0,1,2.")
    seeds = list(dict.fromkeys(map(int, words)))
    options = {} if arguments.problems is None else {"problems": arguments.problems}
    if options and (not module.startswith("trust") or arguments.problems < 1):
        raise InputError(
            f"--problems {arguments.problems}: give `trust` or `check` a number above 0."
        )
    out = arguments.out or Path("outputs") / arguments.name
    make_folder(out, "--out")
    study = importlib.import_module(f"vfp_cli.cli.studies.{module}").study
    report, faults = study(Batch(out / "runs", execute), out, seeds, arguments.quick, **options)
    (out / file).write_text(report, encoding="utf-8")
    print(report, *faults, f"report: {out / file}", sep="\n")
    return FAILED if faults else DONE


def execute(sweep: Sweep) -> None:
    make_folder(sweep.folder, "--out")
    run_pending(sweep)
