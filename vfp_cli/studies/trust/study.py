"""Run each filter, with its defaults, on each problem of the trust study."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from vfp_cli.api import assimilate
from vfp_cli.experiment.monitor import NOTICES
from vfp_cli.filters.presets.base import Free
from vfp_cli.filters.presets.flows import VFP, VFPDAE, VFPSTAB
from vfp_cli.filters.presets.kalman import ETKF, ETKFA, ETKFP
from vfp_cli.studies.batch import Batch, listed, markdown
from vfp_cli.studies.trust import moving, still
from vfp_cli.studies.trust.problem import Moments, Problem
from vfp_cli.support.errors import RunError, log

SEEDS = tuple(range(10, 20))
FILTERS = {one.__name__: one() for one in (VFPDAE, VFPSTAB, VFP, ETKFP, ETKFA, ETKF)}
DEFAULT, BASELINE = "VFPDAE", "ETKF"
MOST_ERROR = 0.5
MOST_RATIO = 1.5
CLEARLY = 0.2
RULE = (
    "A cell gives the error of the mean, in posterior deviations, and then the spread over the "
    "posterior's: root mean squares over the scored quantities and times, and medians over the "
    f"seeds. It is wrong (✗) past an error of {MOST_ERROR} or a factor of {MOST_RATIO} in spread. "
    "A ! marks a warning or a stop in most of the seeds. One filter is clearly worse than another "
    f"if its error, or the logarithm of its factor, is larger by {CLEARLY}."
)


@dataclass(frozen=True)
class Score:
    """`factor` is the typical ratio of the two spreads, and is above 1 if ours is the wider."""

    error: float
    factor: float
    warned: bool

    @property
    def distortion(self) -> float:
        return abs(np.log(self.factor))

    @property
    def wrong(self) -> bool:
        return not (self.error <= MOST_ERROR and self.distortion <= np.log(MOST_RATIO))

    def clearly_worse_than(self, other: "Score") -> bool:
        return self.error > other.error + CLEARLY or self.distortion > other.distortion + CLEARLY

    def __str__(self) -> str:
        return f"{self.error:.2f}, {self.factor:.2f}" + " ✗" * self.wrong + " !" * self.warned


def problems() -> list[Problem]:
    return still.problems() + moving.problems()


def study(batch: Batch, out: Path, seeds: Sequence[int], quick: bool) -> tuple[str, list[str]]:
    """The report, and the problems on which the default cannot be trusted.

    A `quick` study leaves out the moving models, and takes three seeds and two filters.
    """
    chosen = still.problems() if quick else problems()
    seeds = seeds or SEEDS[: 3 if quick else None]
    filters = {name: FILTERS[name] for name in ((DEFAULT, BASELINE) if quick else FILTERS)}
    table = Parallel(n_jobs=-1)(delayed(judge)(problem, filters, seeds) for problem in chosen)
    rows, faults = [], []
    for problem, scores in zip(chosen, table, strict=True):
        rows.append([problem.name, problem.origin, *scores.values()])
        if scores[DEFAULT].wrong and not scores[DEFAULT].warned:
            faults.append(f"{problem.name}: {DEFAULT} is wrong without a warning.")
        if scores[DEFAULT].clearly_worse_than(scores[BASELINE]):
            faults.append(f"{problem.name}: {DEFAULT} is clearly worse than {BASELINE}.")
    rows.append(["**Wrong**", "", *(sum(own[name].wrong for own in table) for name in filters)])
    verdict = f"{DEFAULT} is never wrong without a warning, nor clearly worse than {BASELINE}."
    report = (
        f"# Trust\n\n{len(chosen)} problems, with seeds {listed(seeds)}. {RULE}\n\n"
        + markdown(["Problem", "Origin", *filters], rows)
        + ("" if faults else f"\n{verdict}\n")
    )
    return report, faults


def judge(problem: Problem, filters: Mapping[str, Free], seeds: Sequence[int]) -> dict[str, Score]:
    """Each filter's median score over the seeds."""
    answer, medians = problem.answer(problem), {}
    for name, one in filters.items():
        scores = [score(problem, answer, one, seed) for seed in seeds]
        middle = sorted(scores, key=lambda own: own.distortion)[len(scores) // 2]
        error = float(np.median([own.error for own in scores]))
        warned = 2 * sum(own.warned for own in scores) > len(scores)
        medians[name] = Score(error, middle.factor, warned)
    return medians


def score(problem: Problem, answer: Moments, one: Free, seed: int) -> Score:
    table, (mean, deviation) = problem.table, answer
    try:
        with _without_notices():
            result = assimilate(
                problem.model,
                np.arange(len(table)),
                table,
                variance=np.square(problem.deviation),
                filter=one,
                members=problem.members,
                seed=seed,
            )
    except RunError:
        return Score(np.inf, np.inf, warned=True)
    values = np.array([problem.quantities(ensemble) for ensemble in result.ensemble[-len(mean) :]])
    errors = (values.mean(axis=1) - mean) / deviation
    # Too wide in one quantity and too narrow in another must not cancel.
    logarithms = np.log(np.maximum(values.std(axis=1, ddof=1) / deviation, 1e-99))
    factor = np.exp(np.copysign(np.sqrt(np.square(logarithms).mean()), logarithms.sum()))
    warned = any(result[name].any() for name in NOTICES if name in result.datasets)
    return Score(float(np.sqrt(np.square(errors).mean())), float(factor), bool(warned))


@contextmanager
def _without_notices() -> Iterator[None]:
    """The table shows the warnings."""
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)
