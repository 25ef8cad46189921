"""Run a filter on a problem, and call the run right or wrong."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from vfp_cli.api.batch import assimilate
from vfp_cli.api.result import Result
from vfp_cli.cli.studies.trust.answers import Answer, solve
from vfp_cli.cli.studies.trust.problems import KINDS, Problem, draw_problem
from vfp_cli.support.errors import RunError, caught_warnings

RIGHT, WRONG = (0.4, 1.35), (0.6, 1.6)
"""Every variable of a right run is within this error and this factor of the spread. Some variable
of a wrong run is beyond one of them."""


@dataclass(frozen=True)
class Score:
    """The worst variable's `error`, and the worst `factor` by which a spread is off."""

    error: float
    factor: float
    warned: bool

    @classmethod
    def of(cls, ensembles: Any, answer: Answer, warned: bool = False) -> "Score":
        ours = Answer(ensembles.mean(axis=1), ensembles.std(axis=1, ddof=1))
        factor = np.exp(np.abs(np.log(answer.spreads(ours))).max())
        return cls(float(answer.errors(ours).max()), float(factor), warned)

    @property
    def right(self) -> bool:
        return self.error <= RIGHT[0] and self.factor <= RIGHT[1]

    @property
    def wrong(self) -> bool:
        return not (self.error <= WRONG[0] and self.factor <= WRONG[1])


def solved_problem(seed: int, number: int) -> tuple[Problem, Answer]:
    """Draw a problem and solve it.

    The kinds take turns, and one without an answer is drawn again.
    """
    rng, kind = np.random.default_rng([seed, number]), list(KINDS)[number % len(KINDS)]
    while True:
        problem = draw_problem(kind, rng)
        if (answer := solve(problem, rng)) is not None:
            return problem, answer


def run(problem: Problem, **settings: Any) -> Result:
    """Run a problem as a user would. The `settings` are those of `assimilate`."""
    counts, times = problem.deviations is None, np.arange(len(problem.readings))
    errors = {"likelihood": "poisson"} if counts else {"deviation": problem.deviations}
    return assimilate(problem.model, times, problem.readings, **errors, **settings)


def scored_run(problem: Problem, answer: Answer, **settings: Any) -> tuple[Score, Result | None]:
    """Run a problem and score it. A run that stops is wrong, with a warning, and has no result."""
    with caught_warnings() as warnings:
        try:
            result = run(problem, **settings)
        except RunError:
            return Score(np.inf, np.inf, warned=True), None
    return Score.of(result.ensemble, answer, bool(warnings)), result


def score(problem: Problem, answer: Answer, **settings: Any) -> Score:
    return scored_run(problem, answer, **settings)[0]
