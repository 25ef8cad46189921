"""Problems on which a small ensemble is easily wrong without a sign, with the right values."""

import numpy as np
import pytest

from tests.trust.problem import SmallModel, gaussian, simulated
from vfp_cli import ETKF, ETKFP, VFPDAE, assimilate
from vfp_cli.cli.studies.trust.answers import Answer, kalman
from vfp_cli.cli.studies.trust.judge import run
from vfp_cli.cli.studies.trust.problems import draw_problem
from vfp_cli.filters.tempering.sampler import ROWS_PER_POINT


def first(states):
    return states[:, :1]


def moments_of(ensembles):
    return Answer(ensembles.mean(axis=1), ensembles.std(axis=1, ddof=1))


def scalar_filters(readings, memory, noise, error):
    """Kalman filters of x′ = memory·x + noise·ε from N(0, 1): the log-likelihood after each row."""
    mean, variance, total, totals = 0.0 * memory, 1.0 + 0 * memory, 0.0, []
    for cycle, value in enumerate(readings):
        if cycle:
            mean, variance = memory * mean, memory**2 * variance + noise**2
        width = variance + error**2
        total = total - ((value - mean) ** 2 / width + np.log(2 * np.pi * width)) / 2
        mean, variance = mean + variance / width * (value - mean), variance * error**2 / width
        totals.append(total)
    return np.array(totals)


@pytest.mark.parametrize("smooth", [False, True], ids=["filter", "whole-record smoother"])
def test_random_linear_records_with_noise_and_constants(smooth):
    errors, factors = [], []
    for seed in range(7):
        problem = draw_problem("linear", np.random.default_rng([7, seed]), cycles=200)
        result, right = run(problem, lag=199 * smooth), kalman(problem, smooth)
        ours = moments_of(result["smoothed_ensemble" if smooth else "ensemble"])
        errors.append(right.errors(ours).max())
        factors.append(np.exp(np.abs(np.log(right.spreads(ours))).max()))
    assert np.median(errors) < 0.3 and np.median(factors) < 1.2


@pytest.mark.parametrize("one", [VFPDAE(), ETKF(decorrelate=True)])
def test_a_constant_that_nothing_reads_keeps_its_spread(one):
    model = SmallModel(
        gaussian([0, 0], 1), lambda x, t, rng: x + [1, 0] * rng.normal(size=x.shape), observe=first
    )
    result = assimilate(model, range(300), simulated(model, 1, 300), variance=1, filter=one)
    assert result.deviation[-1, 1] == pytest.approx(result.deviation[0, 1], rel=0.05)


def test_an_unknown_coefficient():
    def step(states, time, rng):
        value, coefficient = states.T
        return np.column_stack([coefficient * value + rng.normal(size=len(value)), coefficient])

    model = SmallModel(gaussian([0, 0.5], [1, 0.3]), step, observe=first)
    readings = simulated(SmallModel(gaussian([0, 0.8], [1, 0]), step, observe=first), 0.5, 200)
    grid = np.linspace(-1, 2, 1501)
    logarithms = scalar_filters(readings[:, 0], grid, 1, 0.5) - ((grid - 0.5) / 0.3) ** 2 / 2
    weights = np.exp(logarithms - logarithms.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    mean = weights @ grid
    right = Answer(mean, np.sqrt(weights @ grid**2 - mean**2))
    runs = [assimilate(model, range(200), readings, variance=0.25, seed=s) for s in range(3)]
    ours = [moments_of(result.ensemble[..., 1]) for result in runs]
    assert np.median([right.errors(one) for one in ours]) < 0.4
    assert 0.8 < np.median([one.deviations[-1] / right.deviations[-1] for one in ours]) < 1.25


@pytest.mark.parametrize("noise", [0.5, 1.0])
def test_the_log_likelihood_of_a_model_with_too_little_noise(noise):
    def model(size):
        def step(x, time, rng):
            return 0.9 * x + 1e-4 * np.sin(x) + size * rng.normal(size=x.shape)

        return SmallModel(gaussian([0], 1), step)

    readings = simulated(model(1.0), 0.5, 200)
    result = assimilate(model(noise), range(200), readings, variance=0.25, members=400)
    exact = scalar_filters(readings[:, 0], 0.9, noise, 0.5)[-1]
    assert result["log_likelihood"].sum() == pytest.approx(exact, abs=3)


def test_an_adaptive_inflation_does_not_see_the_reading_that_it_is_scored_on():
    model = SmallModel(gaussian([0], 1), lambda x, time, rng: x + np.sin(x))
    one = ETKF(inflation="adaptive")
    near, far = (assimilate(model, range(3), [0, 0, y], variance=1, filter=one) for y in (0, 9))
    np.testing.assert_array_equal(near["innovation_spread"], far["innovation_spread"])


@pytest.mark.parametrize("others", [0, 1, 4])
def test_two_modes_are_found_beside_other_variables(others):
    def draw(members, rng):
        modes = rng.normal(2 * rng.choice([-1, 1], (members, 1)), 0.3)
        return np.hstack([modes, rng.normal(size=(members, others))])

    model = SmallModel(draw, observe=first)
    runs = [assimilate(model, [0], [1], variance=0.5, seed=seed) for seed in range(7)]
    assert np.median([one.mean[0, 0] for one in runs]) == pytest.approx(1.84, abs=0.08)
    assert np.median([one.deviation[0, 0] for one in runs]) == pytest.approx(0.30, rel=0.2)


@pytest.mark.parametrize("one", [VFPDAE(), ETKFP()])
def test_a_bound_of_a_variable_that_hardly_matters(one):
    model = SmallModel(
        lambda count, rng: np.column_stack([rng.normal(0, 10, count), rng.random(count)]),
        bounds=([-np.inf, 0], None),
        observe=lambda x: x @ [[1], [0.01]],
    )
    runs = [assimilate(model, [0], [10], variance=1, filter=one, seed=seed) for seed in range(9)]
    np.testing.assert_allclose([result.mean[0, 1] for result in runs], 0.5, atol=0.2)
    np.testing.assert_allclose([result.deviation[0, 1] for result in runs], 0.29, atol=0.07)


@pytest.mark.parametrize("twins", [False, True])
def test_two_equal_members_do_not_pass_for_a_spanned_state(twins):
    def draw(members, rng):
        ensemble = rng.normal(size=(members, 500))
        return np.vstack([ensemble[:-1], ensemble[0]]) if twins else ensemble

    model = SmallModel(draw, observe=lambda x: x[:, :100])
    result = assimilate(model, [0], simulated(model, 1, 1), variance=1)
    assert result.deviation[0, 100:].mean() == pytest.approx(0.97, abs=0.04)
    assert result["taper_variables"][0] < 5


@pytest.mark.parametrize("size", [3, 8, 20])
def test_the_constraints_of_a_sphere_are_called_within_the_budget(size):
    rows = []

    def length(states):
        rows.append(len(states))
        return np.square(states).sum(axis=1, keepdims=True) - 1

    def draw(members, rng):
        points = rng.normal(size=(members, size))
        return points / np.linalg.norm(points, axis=1, keepdims=True)

    model = SmallModel(draw, constraints=length, observe=first)
    result = assimilate(model, [0], [0.6], variance=0.01)
    assert sum(rows) < 1.2 * ROWS_PER_POINT * VFPDAE().samples
    assert result["function_rows"][0] > sum(rows) / 3
    grid = np.linspace(-1, 1, 2001)
    weights = (1 - grid**2) ** ((size - 3) / 2) * np.exp(-((grid - 0.6) ** 2) / 0.02)
    assert result.mean[0, 0] == pytest.approx(np.average(grid, weights=weights), abs=0.05)
    assert result["violation"][0] < 1e-12
