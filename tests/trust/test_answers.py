"""The generator's three ways to a posterior agree where two of them apply."""

import numpy as np
import pytest

from vfp_cli.cli.studies.trust.answers import bootstrap, kalman, on_grid
from vfp_cli.cli.studies.trust.problems import draw_problem
from vfp_cli.support.statistics import is_correlated, is_not_normal


@pytest.mark.parametrize(
    ("kind", "exact"), [("linear", kalman), ("no noise", lambda problem: on_grid(problem, 401))]
)
def test_particles_agree_with_an_exact_answer(kind, exact):
    rng = np.random.default_rng(5)
    problem = draw_problem(kind, rng, cycles=10)
    right, ours = exact(problem), bootstrap(problem, rng)
    assert right.errors(ours).max() < 0.05
    np.testing.assert_allclose(right.spreads(ours), 1, atol=0.05)


def test_the_policys_tests_raise_false_alarms_at_their_stated_rate():
    rng = np.random.default_rng(0)
    normal, others = rng.normal(size=(40, 20_000)), rng.normal(size=(40, 3))
    assert is_not_normal(normal, 0.01).mean() == pytest.approx(0.01, abs=0.003)
    assert is_correlated(normal, others, 0.01).mean() == pytest.approx(0.01, abs=0.003)
    assert is_not_normal(np.sign(normal) + 0.2 * normal, 0.01).all()
