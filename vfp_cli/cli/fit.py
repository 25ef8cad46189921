"""`vfp fit`: find the values of some keys that explain the readings best."""

import json
import signal
from argparse import Namespace
from contextlib import closing
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from vfp_cli.cli import infer, job, latest
from vfp_cli.cli.console import print_result, print_table, rounded, status_lines
from vfp_cli.cli.main import DONE
from vfp_cli.cli.plan import compose_one, load_plan, save_plan
from vfp_cli.cli.signals import catching_signals
from vfp_cli.config.build import normalise, with_filter, with_subject
from vfp_cli.config.overrides import split_intervals, with_values
from vfp_cli.config.ranges import checked_ranges, problem_of
from vfp_cli.config.rerun import as_root_file
from vfp_cli.config.sources import declares_priors
from vfp_cli.filters.presets.others import Particle
from vfp_cli.fitting.declared import fit_declared
from vfp_cli.fitting.findings import Trail
from vfp_cli.fitting.fit import fit
from vfp_cli.fitting.problem import Problem, Range
from vfp_cli.fitting.trials import Trials
from vfp_cli.inference.conditional import Conditional
from vfp_cli.results.layout import FILE_NAME, FIT_PLAN
from vfp_cli.results.lock import holding
from vfp_cli.results.reader import Run
from vfp_cli.support.environment import with_variables
from vfp_cli.support.errors import InputError, RunError, log
from vfp_cli.support.journal import Journal
from vfp_cli.support.text import write_text
from vfp_cli.support.threads import cores

RESULT, JOURNAL, BEST = "fit.json", "trials.jsonl", "best"
MOST_STARTS = 8

Fitted = tuple[dict[str, Any], Trail, dict[str, Any]]
"""What `fit.json` holds, the trials, and the config of the best run."""


def main(arguments: Namespace) -> int:
    words, intervals = split_intervals(arguments.overrides)
    if any(f"${{{one.key}}}" in word for one in intervals for word in words):
        raise InputError("a setting cannot refer to a key that is fitted.")
    composed, further = compose_one(arguments, words), {}
    if intervals or not declares_priors(composed.config):
        config, ranges = checked_ranges(composed.config, intervals, composed.typed)
        plan = {"config": config, "ranges": [asdict(one) for one in ranges]}
    else:
        plan = {"config": normalise(composed.config, composed.typed), "ranges": []}
        further["keeps_filter"] = any(
            key.startswith(("filter", "members")) for key in composed.typed
        )
    results = RESULT, JOURNAL, infer.JOURNAL, f"{BEST}.yaml"
    starts = min(max(cores(), 2), MOST_STARTS)
    save_plan(composed.folder / FIT_PLAN, plan, results, starts=starts, **further)
    return finish(composed.folder)


@catching_signals(signal.default_int_handler)
def finish(folder: Path) -> int:
    """Carry out the fit that is planned in `folder`, from where its journal ends."""
    if (folder / RESULT).exists():
        print(f"{folder} is complete already; nothing was changed.")
        return DONE
    plan, path = load_plan(folder / FIT_PLAN), folder / FILE_NAME
    found, trail, best = (_within_ranges if plan["ranges"] else _of_parameters)(plan, folder)
    write_text(folder / f"{BEST}.yaml", as_root_file(best, BEST))
    if not path.exists():
        created = partial(latest.remember, folder, Path.cwd())
        job.start(best | {"check": {"budget": 0}}, folder, "the best run", True, created=created)
    elif Run(path).status != "complete":
        job.proceed(path, "the best run", alone=True)
    from vfp_cli.fitting.figure import objective  # Matplotlib is slow to import
    from vfp_cli.results.figures.style import save

    save(objective(trail, found), folder / "objective.png")
    write_text(folder / RESULT, json.dumps(found, indent=1))
    (folder / infer.JOURNAL).unlink(missing_ok=True)
    print_result(path)
    _print_fit(found)
    print(f"fit: {folder / RESULT}")
    return DONE


def _within_ranges(plan: dict[str, Any], folder: Path) -> Fitted:
    config = plan["config"]
    problem = problem_of(config, [Range(**one) for one in plan["ranges"]])
    variables = with_variables(config.get("job", {}).get("env_set", {}))
    threads, show = config.get("threads", "auto"), status_lines("fit")
    with holding(folder), variables:
        trials = Trials(
            problem, Journal(folder / JOURNAL), cores() if threads == "auto" else threads
        )

        def report() -> None:
            best = "".join(f", best {_score(problem, one.loss)}" for one in trials.successes()[:1])
            show(f"{len(trials.done)} trials{best}")

        trials.report = report
        try:
            with closing(trials.pool):
                report()
                found, trail = fit(trials, plan["starts"])
        except KeyboardInterrupt:
            raise KeyboardInterrupt(f"`vfp resume {folder}` goes on with the fit.") from None
        except (InputError, RunError):
            for name in (FIT_PLAN, JOURNAL):  # no result, so the folder can be used again
                (folder / name).unlink(missing_ok=True)
            raise
    best = with_values(config, found["best"] | {"members": found["members"]})
    return found, trail, with_subject(best, trials.successes()[0].subject)


def _of_parameters(plan: dict[str, Any], folder: Path) -> Fitted:
    """The best run has the particles of the search, unless the user has chosen a filter."""
    config = plan["config"]
    plain = with_filter(config | {"smoother": {}}, Conditional(), 40)
    with infer.weighing(plain, folder, FIT_PLAN) as (built, likelihood):
        found, trail, estimator = fit_declared(likelihood, status_lines("fit"))
    if not (plan["keeps_filter"] or estimator.kalman):
        config = with_filter(config, Particle(jitter=0.0), max(estimator.particles, 40))
    best = config | {"priors": config.get("priors", {}) | found["best"]}
    return found, trail, with_subject(best, next(iter(built.subjects)))


def _score(problem: Problem, loss: Any) -> str:
    return f"CRPS {loss:.4g}" if problem.has_truth else f"log-likelihood {-loss:.2f}"


def _print_fit(found: dict[str, Any]) -> None:
    rows = []
    for key, value in found["best"].items():
        rows.append({"key": key, "best": rounded(value)})
        if "intervals" in found:
            rows[-1]["95% interval"] = " to ".join(map(rounded, found["intervals"][key]))
    print()
    print_table(rows)
    fresh = ", ".join(
        "failed" if own is None else f"{own:.5g}" for own in found["fresh_seeds"].values()
    )
    print(
        f"{found['objective']} {found['score'] or float('nan'):.5g}; on fresh seeds {fresh}. "
        f"{found['trials']} trials, of which {found['failed_trials']} failed. "
        f"The last had {found['members']} members."
    )
    for warning in found["warnings"]:
        log.warning(warning)
