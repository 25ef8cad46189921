import numpy as np
import pytest

from tests.helpers import Noisy, Still, kalman, quantiles
from vfp_cli import ETKF, VFP, Lorenz63, Particle, Pendulum, assimilate, twin_experiment


def test_a_noisy_linear_model_is_the_kalman_filter_within_sampling_error():
    model, members = Noisy(2), 20_000
    values = np.random.default_rng(0).normal(size=(12, 1))
    result = assimilate(
        model, range(12), values, observed="a", variance=0.5, filter=Particle(), members=members
    )
    mean, covariance, step, total = np.ones(2), np.eye(2), model.propagator(1), 0
    for cycle, row in enumerate(values):
        if cycle:
            mean, covariance = step @ mean, step @ covariance @ step.T + 0.09 * np.eye(2)
        total -= (
            (row[0] - mean[0]) ** 2 / (covariance[0, 0] + 0.5)
            + np.log(2 * np.pi * (covariance[0, 0] + 0.5))
        ) / 2
        mean, covariance = kalman(mean, covariance, np.eye(2)[:1], 0.5 * np.eye(1), row)
        np.testing.assert_allclose(result.mean[cycle], mean, atol=0.05)
        np.testing.assert_allclose(
            result.deviation[cycle], np.sqrt(covariance.diagonal()), rtol=0.05
        )
    assert result["log_likelihood"].sum() == pytest.approx(total, abs=0.2)


def test_a_constant_keeps_its_spread_through_many_readings():
    values = np.random.default_rng(0).normal(0.5, 1, 100)
    result = assimilate(
        Still(quantiles(0, 1, 1000)), range(100), values, variance=1, filter=Particle()
    )
    assert result.mean[-1, 0] == pytest.approx(values.sum() / 101, abs=0.04)
    assert result.deviation[-1, 0] == pytest.approx(101**-0.5, rel=0.2)


def test_it_reaches_the_known_limit_on_lorenz_63():
    result = twin_experiment(
        Lorenz63(), cycles=600, interval=0.25, variance=2, filter=Particle(), members=800
    )
    assert result["mean_error"][64:].mean() < 0.32
    assert 0 < result["effective_sample_size"].min() <= result["effective_sample_size"].max() <= 800


def test_its_members_and_its_smoothed_ones_stay_feasible():
    result = twin_experiment(
        Pendulum(), cycles=20, interval=0.1, variance=0.1, filter=Particle(), members=200, lag=2
    )
    assert max(result["violation"].max(), result["smoothed_violation"].max()) < 1e-12


def test_degenerate_weights_are_reported(vfp):
    vfp.run("model=lorenz96 filter=particle members=50 cycles=30 observations.interval=1")
    assert (
        vfp.last.err.count("weights are degenerate") == 1 and "degenerate weights" in vfp.last.out
    )
    assert vfp("plot").status == 0


@pytest.mark.parametrize("one", [ETKF(rotate=True), VFP(samples=0), Particle()])
def test_very_many_members_need_no_matrix_of_members_by_members(one):
    result = twin_experiment(
        Lorenz63(), cycles=3, interval=0.25, variance=2, filter=one, members=100_000
    )
    assert result["mean_error"][-1] < 2
