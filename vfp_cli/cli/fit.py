"""`vfp fit`: find the values of some keys that explain the observations best."""

import json
import signal
from argparse import Namespace
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from vfp_cli.cli import infer, job, latest
from vfp_cli.cli.config.overrides import split_intervals
from vfp_cli.cli.config.rerun import as_root_file
from vfp_cli.cli.console import print_result, print_table, rounded, status_lines
from vfp_cli.cli.main import DONE
from vfp_cli.cli.plan import carrying_out, compose_one, load_plan, save_plan
from vfp_cli.cli.signals import catching_signals
from vfp_cli.runs.spec import as_plain
from vfp_cli.runs.store.layout import FILE_NAME, FIT_PLAN
from vfp_cli.runs.store.run import Run
from vfp_cli.support.errors import InputError, log
from vfp_cli.support.text import write_text
from vfp_cli.support.threads import cores
from vfp_cli.tasks.fitting.fit import fit
from vfp_cli.tasks.fitting.ranges import Range, spec_of_fit

RESULT, JOURNAL, BEST = "fit.json", "trials.jsonl", "best"
MAX_STARTS = 8


def main(arguments: Namespace) -> int:
    words, ranges = split_intervals(arguments.overrides)
    if any(f"${{{span.key}}}" in word for span in ranges for word in words):
        raise InputError("a setting cannot refer to a key that is fitted.")
    composed = compose_one(arguments, words, free_parameters=not ranges)
    spec, ranges = spec_of_fit(composed.config, ranges, composed.typed)
    plan = {"config": spec.config, "ranges": [asdict(span) for span in ranges]}
    results = RESULT, JOURNAL, infer.JOURNAL, f"{BEST}.yaml"
    starts = min(max(cores(), 2), MAX_STARTS)
    save_plan(composed.folder / FIT_PLAN, plan, results, starts=starts, given=spec.given)
    return finish(composed.folder)


@catching_signals(signal.default_int_handler)
def finish(folder: Path) -> int:
    """Carry out the fit that is planned in `folder`, from where its journal ends."""
    if (folder / RESULT).exists():
        print(f"{folder} is complete already; nothing was changed.")
        return DONE
    (spec, plan), path = load_plan(folder / FIT_PLAN, "fit"), folder / FILE_NAME
    ranges, show = [Range(**span) for span in plan["ranges"]], status_lines("fit")
    with carrying_out(
        folder / FIT_PLAN, JOURNAL if ranges else infer.JOURNAL, not ranges
    ) as journal:
        fitted = fit(spec, ranges, show, journal, plan["starts"], folder, infer.announce)
    best = {key: value for key, value in as_plain(fitted.best.config).items() if key != "check"}
    write_text(folder / f"{BEST}.yaml", as_root_file(best, BEST))
    if not path.exists():
        job.start(fitted.best, folder, "the best run", partial(latest.remember, folder, Path.cwd()))
    elif Run(path).status != "complete":
        job.proceed(path, "the best run")
    from vfp_cli.reports.figures.fit import objective  # Matplotlib is slow to import
    from vfp_cli.reports.figures.style import save

    save(objective(fitted.history, fitted.summary), folder / "objective.png")
    write_text(folder / RESULT, json.dumps(fitted.summary, indent=1))
    (folder / infer.JOURNAL).unlink(missing_ok=True)
    print_result(path)
    _print_fit(fitted.summary)
    print(f"fit: {folder / RESULT}")
    return DONE


def _print_fit(found: dict[str, Any]) -> None:
    rows = []
    for key, value in found["best"].items():
        rows.append({"key": key, "best": rounded(value)})
        if "intervals" in found:
            rows[-1]["95% interval"] = " to ".join(map(rounded, found["intervals"][key]))
    print()
    print_table(rows)
    fresh = ", ".join(
        "failed" if score is None else f"{score:.5g}" for score in found["fresh_seeds"].values()
    )
    print(
        f"{found['objective']} {found['score'] or float('nan'):.5g}; on fresh seeds {fresh}. "
        f"{found['trials']} trials, of which {found['failed_trials']} failed. "
        f"The last had {found['members']} members."
    )
    for warning in found["warnings"]:
        log.warning(warning)
