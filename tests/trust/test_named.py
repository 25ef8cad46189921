"""The default on 35 named problems. Most were in view when it was designed."""

import numpy as np
import pytest

from tests.trust import moving, still
from vfp_cli import assimilate

PROBLEMS = {problem.name: problem for problem in still.problems() + moving.problems()}


def judged(problem, answer, seed, **keys):
    """The RMS error in posterior deviations, the factor of the spread, and the result."""
    table, (mean, deviation) = problem.table, answer
    result = assimilate(
        problem.model,
        np.arange(len(table)),
        table,
        variance=np.square(problem.deviation),
        members=problem.members,
        seed=seed,
        **keys,
    )
    values = np.array([problem.quantities(ensemble) for ensemble in result.ensemble[-len(mean) :]])
    errors = (values.mean(axis=1) - mean) / deviation
    logarithms = np.log(np.maximum(values.std(axis=1, ddof=1) / deviation, 1e-99))
    return np.sqrt(np.square(errors).mean()), np.exp(np.sqrt(np.square(logarithms).mean())), result


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_default_is_right(name):
    problem = PROBLEMS[name]
    answer = problem.answer(problem)
    runs = [judged(problem, answer, seed) for seed in range(10, 13)]
    if max(error for error, _, _ in runs) > 0.4:  # a close call gets more seeds
        runs += [judged(problem, answer, seed) for seed in range(13, 30)]
    errors, factors, _ = zip(*runs, strict=True)
    assert np.median(errors) <= 0.5 and np.median(factors) <= 1.5
