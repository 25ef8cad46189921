"""The default filter where the posterior is far from Gaussian. The right values are from grids."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import Still
from tests.trust.problem import SmallModel, gaussian
from tests.trust.still import norm
from vfp_cli import ETKF, VFPDAE, Euler, assimilate
from vfp_cli.filters.rotation import random_rotation
from vfp_cli.filters.weights import systematic_sample

CASES = {
    "distance": (([10, 5], 2), norm, 12, 0.01, 10.57, 0.95),
    "far out": (([1], 1), np.exp, 100, 100, 4.550, 0.109),
    "wide prior": (([1], 2), np.exp, 20, 20, 2.867, 0.298),
    "two modes": (([0.5], 1), np.square, 4, 0.25, 1.962, 0.129),
}


def first_variable(case, members, seed, **keys):
    prior, observe, value, variance, *_ = CASES[case]
    model = SmallModel(gaussian(*prior), observe=observe)
    result = assimilate(model, [0], [value], variance=variance, members=members, seed=seed, **keys)
    return result.ensemble[0, :, 0]


@pytest.mark.parametrize("case", CASES)
def test_one_nonlinear_reading(case):
    sizes = np.abs([first_variable(case, 200, seed) for seed in range(10)])
    mean, deviation = CASES[case][-2:]
    assert np.median(np.abs(sizes.mean(axis=1) - mean)) < 0.3 * deviation
    assert 0.8 < np.median(sizes.std(axis=1, ddof=1)) / deviation < 1.25


@pytest.mark.parametrize("case", CASES)
def test_few_members_never_run_away(case):
    sizes = np.abs([first_variable(case, 40, seed) for seed in range(30)])
    mean, deviation = CASES[case][-2:]
    assert np.abs(sizes.mean(axis=1) - mean).max() < 2 * deviation
    assert sizes.std(axis=1).max() < 2 * deviation


def test_each_mode_gets_its_share_and_a_kalman_filter_loses_them():
    shares = [(first_variable("two modes", 200, seed) > 0).mean() for seed in range(10)]
    assert np.median(shares) == pytest.approx(0.88, abs=0.05)
    assert np.abs(first_variable("two modes", 200, 0, filter=ETKF())).std() > 0.4


@settings(max_examples=10)
@given(st.integers(-9, 9), st.sampled_from([0.0, 5e6]))
def test_neither_units_nor_an_origin_matter(power, origin):
    def mean(unit, origin):
        model = SmallModel(
            gaussian([(10 + origin) * unit, 5], [2 * unit, 2]),
            observe=lambda x: norm(x / [unit, 1] - [origin, 0]),
        )
        return assimilate(model, [0], [12], variance=0.01).mean[0, 0] / unit - origin

    assert mean(10.0**power, origin) == pytest.approx(mean(1.0, 0.0), abs=0.1)


def test_the_smoother_follows_a_sampled_analysis():
    model = SmallModel(gaussian([1], 1), observe=np.exp)
    result = assimilate(model, [0, 1], [np.nan, 100], variance=100, members=200, lag=1)
    smoothed = result["smoothed_ensemble"][0]
    assert (smoothed.mean(), smoothed.std()) == pytest.approx((4.55, 0.109), abs=0.03)


def test_too_few_steps_warn_once_and_hand_on_a_kalman_update(caplog):
    model, one = SmallModel(gaussian([1], 1), observe=np.exp), VFPDAE(integrator=Euler(max_steps=1))
    ours = assimilate(model, [0, 1], [100, 100], variance=100, filter=one)
    assert ours["unconverged"][0] and caplog.text.count("did not converge") == 1
    assert "cycle 0" in caplog.text and "integrator.max_steps" in caplog.text
    kalman = assimilate(model, [0], [100], variance=100, filter=ETKF())
    assert abs(ours.mean[0, 0] - 4.55) < 1.5 * abs(kalman.mean[0, 0] - 4.55)


@given(st.integers(0, 99), st.sampled_from([3, 12, 150]), st.integers(1, 5))
def test_a_rotation_keeps_the_mean_and_the_covariance(seed, members, size):
    rng = np.random.default_rng(seed)
    ensemble = rng.normal(size=(members, size))
    mixed = random_rotation(ensemble, rng)(ensemble)
    assert not np.allclose(mixed, ensemble)
    np.testing.assert_allclose(mixed.mean(axis=0), ensemble.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(np.cov(mixed.T), np.cov(ensemble.T), atol=1e-12)


@given(st.integers(0, 99), st.integers(1, 50))
def test_resampling_is_within_one_copy_of_the_weights(seed, count):
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.ones(7))
    copies = np.bincount(systematic_sample(weights, count, rng), minlength=7)
    assert np.abs(copies - count * weights).max() < 1


@pytest.mark.parametrize("seed", range(4))
def test_two_modes_are_found_beside_ten_variables_that_the_sensor_barely_feels(seed):
    rng, weights = np.random.default_rng(seed), np.append(1, np.full(10, 0.02))
    prior = rng.normal(size=(100, 11))
    prior[:, 0] = np.tile([-3, 3], 50) + 0.3 * prior[:, 0]
    model = Still(prior, observe=lambda states: (states @ weights)[:, None])
    result = assimilate(model, [0], [1.8], variance=1, members=100)
    # The nearer mode takes all the weight, and is updated as a Gaussian.
    assert result.mean[0, 0] == pytest.approx(3 - 1.2 * 0.09 / 1.094, abs=0.1)
    assert result.deviation[0, 0] == pytest.approx(0.287, rel=0.3)
