"""Observations that are repeated, very accurate or out of reach must leave the right spread."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import Linear, Still, kalman, moments
from vfp_cli import ETKF, LETKF, VFPDAE, Localized, Sample, Shrinkage, assimilate
from vfp_cli.numerics.constraints.system import Smooth

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("size", [2, 60])
@pytest.mark.parametrize(
    "covariance", [Shrinkage(), Sample(), Shrinkage(0.3), Shrinkage(0.3, "trace"), Localized(0.7)]
)
def test_fifty_readings_of_a_sum(covariance, size):
    rng = np.random.default_rng(size)
    model = Still(
        rng.normal(size=(40, size)),
        observe=lambda x: x[:, :1] + x[:, 1:2],
        coordinates=np.arange(size),
        observation_coordinates=[0.5],
    )
    readings = 0.7 + 0.01 * rng.normal(size=50)
    one = VFPDAE(covariance=covariance)
    sums = model.observe(
        assimilate(model, range(50), readings, variance=1e-4, filter=one).ensemble[-1]
    )
    assert sums.mean() == pytest.approx(readings.mean(), abs=1e-4)
    assert sums.std(ddof=1) == pytest.approx(0.01 / np.sqrt(50), rel=0.05)


@given(st.integers(0, 99), st.integers(4, 30), st.integers(-12, 2))
def test_the_default_is_the_exact_kalman_filter(seed, members, power):
    model, rng, variance = Linear(), np.random.default_rng(seed), 10.0**power
    values = rng.normal(size=2)
    result = assimilate(
        model, [0, 0.5], values, observed=["b"], variance=variance, members=members, seed=seed
    )
    state, step = moments(model.initial_ensemble(members, None)), model.propagator(0.5)
    for value, ensemble in zip(values, result.ensemble, strict=True):
        state = kalman(*state, np.eye(3)[1:2], variance, value)
        for got, expected in zip(moments(ensemble), state, strict=True):
            np.testing.assert_allclose(got, expected, rtol=1e-7, atol=1e-8)
        state = step @ state[0], step @ state[1] @ step.T


@pytest.mark.parametrize("one", [LETKF(1.1, radius=1.0), VFPDAE(1.1, covariance=Localized(1.0))])
def test_a_variable_beyond_every_sensor_is_not_inflated(one):
    model = Still(RNG.normal(size=(20, 2)), coordinates=[0, 50])
    result = assimilate(
        model, range(50), np.zeros(50), observed=[0], variance=1, filter=one, members=20
    )
    assert result.deviation[-1, 1] == pytest.approx(model.ensemble[:, 1].std(ddof=1))


@pytest.mark.parametrize("variance", [1e-14, 0.0])
@pytest.mark.parametrize("one", [ETKF(), LETKF(radius=1e9), VFPDAE()])
def test_an_exact_or_very_accurate_reading(one, variance):
    model = Still(RNG.normal(size=(20, 3)), coordinates=[0, 1, 2])
    result = assimilate(model, [0], [0.4], observed=[1], variance=variance, filter=one, members=20)
    expected = kalman(*moments(model.ensemble), np.eye(3)[1:2], variance, 0.4)
    for got, right in zip(moments(result.ensemble[0]), expected, strict=True):
        np.testing.assert_allclose(got, right, atol=1e-7)


def test_differences_follow_the_spread_and_stay_within_the_bounds():
    points = 5e6 + np.array([[10, 5], [11, 4], [9, 6.0]])
    distance = Smooth(lambda x: np.linalg.norm(x - 5e6, axis=1, keepdims=True))
    assert distance.jacobian(points)[0, 0, 0] == pytest.approx(2 / np.sqrt(5), rel=1e-5)
    power = Smooth(lambda x: x**1.5, bounds=(np.zeros(1), np.full(1, np.inf)))
    np.testing.assert_allclose(power.jacobian(np.array([[0.0], [4]])).ravel(), [0, 3], atol=0.01)


@pytest.mark.parametrize("samples", [0, 1000])
def test_observe_is_never_asked_outside_a_bound_that_members_lie_on(samples):
    def power(ensemble):
        assert ensemble.min() >= 0
        return ensemble**1.5

    model = Still(RNG.normal(size=(40, 1)).clip(0), bounds=(0, None), observe=power)
    result = assimilate(model, range(3), [0.2] * 3, variance=0.04, filter=VFPDAE(samples=samples))
    assert 0 < result.mean[-1, 0] < 0.5
