"""`vfp study trust`: how often the filters are right on problems drawn at random."""

from collections.abc import Sequence
from pathlib import Path

from joblib import Parallel, delayed

from vfp_cli.cli.studies.batch import Batch, listed, markdown
from vfp_cli.cli.studies.trust.judge import RIGHT, WRONG, Score, score, solved_problem
from vfp_cli.cli.studies.trust.large import large_report
from vfp_cli.cli.studies.trust.problems import KINDS
from vfp_cli.filters.presets.flows import VFPDAE
from vfp_cli.filters.presets.kalman import ETKF

SEEDS = (300,)
"""Not those on which the filters were developed, which are 0, 100 and 200."""
PROBLEMS, QUICK_PROBLEMS = 200, 4
SMALL_PER_LARGE = 5
FILTERS = {"the default": VFPDAE(), "ETKF": ETKF()}
RULE = (
    f"A run is right if every variable's mean is within {RIGHT[0]} posterior deviations and its "
    f"spread within {RIGHT[1]} times, and wrong if one is beyond {WRONG[0]} or {WRONG[1]} times."
)


def study(
    batch: Batch, out: Path, seeds: Sequence[int], quick: bool, problems: int | None = None
) -> tuple[str, list[str]]:
    """Return the report. The `seeds` share the problems between them, and the kinds take turns."""
    seeds, count = seeds or SEEDS, problems or (QUICK_PROBLEMS if quick else PROBLEMS)
    jobs = (delayed(_judged)(seeds[number % len(seeds)], number) for number in range(count))
    results = Parallel(n_jobs=-1)(jobs)
    report = f"# Trust\n\n{count} problems, from the seeds {listed(seeds)}. {RULE}\n"
    for name in FILTERS:
        by_kind = {
            kind: [by_filter[name] for its, by_filter in results if its == kind] for kind in KINDS
        }
        by_kind["**All**"] = [by_filter[name] for _, by_filter in results]
        rows = [[kind, *_shares(scores)] for kind, scores in by_kind.items() if scores]
        header = ["Kind", "Problems", "Right", "Wrong, with a warning", "Wrong, without one"]
        report += f"\n## With {name}\n\n{markdown(header, rows)}"
    large = max(count // SMALL_PER_LARGE, 1)
    return report + large_report(seeds, large, quick or count < PROBLEMS), []


def _judged(seed: int, number: int) -> tuple[str, dict[str, Score]]:
    problem, answer = solved_problem(seed, number)
    return problem.kind, {
        name: score(problem, answer, filter=preset) for name, preset in FILTERS.items()
    }


def _shares(scores: Sequence[Score]) -> list[object]:
    counts = (
        sum(score.right for score in scores),
        sum(score.wrong and score.warned for score in scores),
        sum(score.wrong and not score.warned for score in scores),
    )
    return [len(scores), *(f"{count / len(scores):.0%}" for count in counts)]
