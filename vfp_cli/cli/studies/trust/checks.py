"""`vfp study check`: whether the check tells right runs from wrong, and how `auto` does."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from vfp_cli.cli.studies.batch import Batch, listed, markdown
from vfp_cli.cli.studies.trust.judge import Score, scored_run, solved_problem
from vfp_cli.cli.studies.trust.study import FILTERS, PROBLEMS, QUICK_PROBLEMS, RULE
from vfp_cli.filters.presets.others import Auto

SEEDS = (400,)
"""Not those on which the check was developed, which are 0, 100, 200 and 300."""
BUDGET, QUICK_BUDGET = 15.0, 2.0
SMALL = 6
VERDICTS = ("verified", "doubtful", "unchecked")


@dataclass(frozen=True)
class Judged:
    """One filter on one problem of `size` variables: what is so, and what its check said."""

    size: int
    score: Score
    seconds: float
    verdict: str
    check_seconds: float


def study(
    batch: Batch, out: Path, seeds: Sequence[int], quick: bool, problems: int | None = None
) -> tuple[str, list[str]]:
    """Return the report, and its failures. The `seeds` share the problems between them."""
    seeds, count = seeds or SEEDS, problems or (QUICK_PROBLEMS if quick else PROBLEMS)
    budget = QUICK_BUDGET if quick else BUDGET
    jobs = (delayed(_judged)(seeds[n % len(seeds)], n, budget) for n in range(count))
    results = Parallel(n_jobs=-1)(jobs)
    report = (
        f"# The check\n\n{count} problems, from the seeds {listed(seeds)}. {RULE} Each check has "
        f"{budget:g} s.\n\n{_verdict_table(results)}\n{_auto_table(results)}"
    )
    failures = [
        f"problem {number}: a wrong run of {name} was verified"
        for number, by_filter in enumerate(results)
        for name, judged in by_filter.items()
        if judged.score.wrong and judged.verdict == "verified"
    ]
    return report, failures


def _judged(seed: int, number: int, budget: float) -> dict[str, Judged]:
    """Judge each filter on one problem.

    `auto` is judged by its own verdict, which its user sees.
    """
    problem, answer = solved_problem(seed, number)
    judged = {}
    for name, preset in (FILTERS | {"auto": Auto()}).items():
        began = time.monotonic()
        score, result = scored_run(problem, answer, filter=preset)
        seconds, verdict, spent = time.monotonic() - began, "doubtful", 0.0
        if result is not None:
            check = result.choice or result.check(budget)
            verdict, spent = check.verdict, check.seconds
        judged[name] = Judged(problem.size, score, seconds, verdict, spent)
    return judged


def _verdict_table(results: Sequence[dict[str, Judged]]) -> str:
    truths: dict[str, Callable[[Score], bool]] = {
        "right": lambda score: score.right,
        "between": lambda score: not (score.right or score.wrong),
        "wrong": lambda score: score.wrong,
    }
    rows: list[list[object]] = []
    for name in results[0]:
        for truth, holds in truths.items():
            if runs := [result[name] for result in results if holds(result[name].score)]:
                counts = (sum(run.verdict == verdict for run in runs) for verdict in VERDICTS)
                small = sum(run.verdict == "unchecked" and run.size <= SMALL for run in runs)
                median = np.median([run.check_seconds for run in runs])
                rows.append([name, truth, *counts, small, f"{median:.2g}"])
    header = ["Filter", "The run is", *map(str.capitalize, VERDICTS)]
    return markdown([*header, f"Of those, up to {SMALL} variables", "Median seconds"], rows)


def _auto_table(results: Sequence[dict[str, Judged]]) -> str:
    rows = []
    for label, small in ((f"up to {SMALL}", True), ("more", False)):
        if of_size := [result for result in results if (result["auto"].size <= SMALL) == small]:
            scores = [result["auto"].score for result in of_size]
            silent = sum(not (score.right or score.warned) for score in scores)
            cost = np.median(
                [result["auto"].seconds / result["the default"].seconds for result in of_size]
            )
            rows.append(
                [label, len(of_size), sum(score.right for score in scores), silent, f"{cost:.2g}"]
            )
    header = ["Variables", "Problems", "auto is right", "Is not, with no warning"]
    return markdown([*header, "Median cost over the default's"], rows)
