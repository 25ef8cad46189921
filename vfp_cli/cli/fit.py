"""`vfp fit`: find the values of some keys that explain the readings best."""

import json
import signal
import sys
from argparse import Namespace
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from vfp_cli.cli import job, latest
from vfp_cli.cli.console import at_most_every, print_result, print_table
from vfp_cli.cli.main import DONE
from vfp_cli.cli.signals import catching_signals
from vfp_cli.config.compose import Composed, compose_jobs
from vfp_cli.config.overrides import Interval, split_intervals, with_values
from vfp_cli.config.relevance import warn_idle
from vfp_cli.config.rerun import as_root_file, changed
from vfp_cli.fitting.fit import fit
from vfp_cli.fitting.problem import Problem, Range, files_digest
from vfp_cli.fitting.trials import Trials
from vfp_cli.results.layout import FILE_NAME, FIT_PLAN
from vfp_cli.results.lock import holding
from vfp_cli.results.reader import Run, one_run
from vfp_cli.support.errors import InputError, RunError, log
from vfp_cli.support.text import write_text
from vfp_cli.support.threads import cores

RESULT, JOURNAL, BEST = "fit.json", "trials.jsonl", "best"
MOST_STARTS = 8


def main(arguments: Namespace) -> int:
    words, intervals = split_intervals(arguments.overrides)
    composed = _compose(arguments, words, intervals)
    warn_idle("check", "in a fit. Use `vfp check` on its result", composed.typed)
    composed.config.pop("check", None)
    problem, folder = Problem.checked(composed.config, intervals, composed.typed), composed.folder
    plan = {
        "config": problem.config,
        "ranges": [asdict(one) for one in problem.ranges],
        "digest": files_digest(problem.config),
    }
    if (folder / FIT_PLAN).exists() and not (folder / RESULT).exists():
        stored = _load_plan(folder)
        if {key: stored.get(key) for key in plan} == json.loads(json.dumps(plan)):
            return finish(folder)
    job.require_unused(folder, "hydra.run.dir", RESULT, JOURNAL, f"{BEST}.yaml")
    job.make_folder(folder)
    write_text(folder / FIT_PLAN, json.dumps(plan | {"starts": min(max(cores(), 2), MOST_STARTS)}))
    return finish(folder)


def _compose(arguments: Namespace, words: list[str], intervals: list[Interval]) -> Composed:
    """The run that the words describe; or a stored one, with the words' values set in it."""
    if arguments.stored is None:
        if any(f"${{{one.key}}}" in word for one in intervals for word in words):
            raise InputError("a setting cannot refer to a key that is fitted.")
        plan = compose_jobs(words, False, arguments.folders, arguments.config_name)
        if plan.hydra:
            raise InputError("a fit is no sweep. Leave hydra.mode out.")
        return plan.jobs[0]
    return changed(one_run(arguments.stored).config, words)


def finish(folder: Path) -> int:
    """Carry out the fit that is planned in `folder`, from where its journal ends."""
    if (folder / RESULT).exists():
        print(f"{folder} is complete already; nothing was changed.")
        return DONE
    plan, path = _load_plan(folder), folder / FILE_NAME
    problem = Problem(plan["config"], [Range(**one) for one in plan["ranges"]])
    if files_digest(problem.config) != plan["digest"]:
        raise InputError(f"{folder} cannot go on: a file of the model or the data has changed.")
    trials, found = _search(problem, folder, plan["starts"])
    best = with_values(problem.config, found["best"])
    write_text(folder / f"{BEST}.yaml", as_root_file(best, BEST))
    if not path.exists():
        created = partial(latest.remember, folder, Path.cwd())
        job.start(best | {"check": {"budget": 0}}, folder, "the best run", True, created=created)
    elif Run(path).status != "complete":
        job.proceed(path, "the best run", alone=True)
    from vfp_cli.fitting.figure import draw_objective  # Matplotlib is slow to import

    draw_objective(trials, found, folder / "objective.png")
    write_text(folder / RESULT, json.dumps(found, indent=1))
    print_result(path)
    _print_fit(found)
    print(f"fit: {folder / RESULT}")
    return DONE


def _search(problem: Problem, folder: Path, starts: int) -> tuple[Trials, dict[str, Any]]:
    threads = problem.config.get("threads", "auto")
    workers = cores() if threads == "auto" else threads
    with holding(folder), catching_signals(signal.default_int_handler):
        trials = Trials(problem, folder / JOURNAL, workers)

        def report(count: int) -> None:
            best = "".join(f", best {_score(problem, one.loss)}" for one in trials.successes()[:1])
            print(f"fit: {count} trials{best}", file=sys.stderr, flush=True)

        report(len(trials.done))
        tick = at_most_every(2.0, report)
        trials.report = lambda: tick(len(trials.done))
        try:
            return trials, fit(trials, starts, workers)
        except KeyboardInterrupt:
            raise KeyboardInterrupt(f"`vfp resume {folder}` goes on with the fit.") from None
        except (InputError, RunError):
            for name in (FIT_PLAN, JOURNAL):  # no result, so the folder can be used again
                (folder / name).unlink(missing_ok=True)
            raise


def _score(problem: Problem, loss: Any) -> str:
    return f"CRPS {loss:.4g}" if problem.has_truth else f"log-likelihood {-loss:.2f}"


def _rounded(value: float) -> str:
    """Four digits, with no exponent below a million."""
    return f"{float(f'{value:.4g}'):g}"


def _print_fit(found: dict[str, Any]) -> None:
    rows = []
    for key, value in found["best"].items():
        rows.append({"key": key, "best": _rounded(value)})
        if "intervals" in found:
            rows[-1]["95% interval"] = " to ".join(map(_rounded, found["intervals"][key]))
    print()
    print_table(rows)
    fresh = ", ".join(
        "failed" if own is None else f"{own:.5g}" for own in found["fresh_seeds"].values()
    )
    print(
        f"{found['objective']} {found['score']:.5g}; on fresh seeds {fresh}. "
        f"{found['trials']} trials, of which {found['failed_trials']} failed."
    )
    for warning in found["warnings"]:
        log.warning(warning)


def _load_plan(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / FIT_PLAN).read_text(encoding="utf-8")))
    except (OSError, ValueError) as error:
        raise InputError(f"{folder / FIT_PLAN} is damaged: {error}") from None
