"""`vfp study`: reproduce the paper, or measure the filters' skill."""

from argparse import Namespace
from pathlib import Path

from vfp_cli.cli.job import make_folder
from vfp_cli.cli.main import DONE, FAILED
from vfp_cli.cli.sweep import run_pending
from vfp_cli.errors import InputError
from vfp_cli.results.sweep import Sweep
from vfp_cli.studies import paper, skill
from vfp_cli.studies.batch import Batch

STUDIES = {"paper": (paper.study, "claims.md"), "skill": (skill.study, "skill.md")}


def main(arguments: Namespace) -> int:
    study, file = STUDIES[arguments.name]
    words = [word.strip() for word in arguments.seeds.split(",") if arguments.seeds]
    if not all(word.isdecimal() for word in words):
        raise InputError(f"seeds={arguments.seeds}: use whole numbers and commas, as in 0,1,2.")
    seeds = list(dict.fromkeys(map(int, words)))
    out = arguments.out or Path("outputs") / arguments.name
    report, jobs = study(Batch(out / "runs", execute), out, seeds, arguments.quick)
    (out / file).write_text(report, encoding="utf-8")
    print(f"{report}\nreport and figures: {out / file}")
    failed = [job for job in jobs if job.status != "complete"]
    for job in failed:
        print(f"{job.settings['model']} {job.settings['filter']} failed: {job.cause}")
    return FAILED if failed else DONE


def execute(sweep: Sweep) -> None:
    make_folder(sweep.folder, "--out")
    run_pending(sweep)
