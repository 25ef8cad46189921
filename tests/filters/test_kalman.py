import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import sqrtm

from tests.helpers import Still, analyse, kalman, moments
from vfp_cli import ETKF, ETKFA, LETKF, LETKFA, KdV, Lorenz96, NavierStokes, StudentT
from vfp_cli.models.as_model import as_model
from vfp_cli.numerics.covariance.taper import gaspari_cohn

RNG = np.random.default_rng(0)


@given(st.integers(0, 999), st.integers(2, 9), st.integers(1, 6), st.booleans(), st.booleans())
def test_the_etkf_is_the_kalman_update(seed, members, count, correlated, rotate):
    rng = np.random.default_rng(seed)
    forecast, indices, values = (
        rng.normal(size=(members, 5)),
        rng.integers(5, size=count),
        rng.normal(size=count),
    )
    root = rng.normal(size=(count, count)) * correlated
    errors = root @ root.T + np.diag(rng.uniform(0.1, 2, count))
    variance = errors if correlated else np.diag(errors)
    ours = analyse(ETKF(rotate=rotate), forecast, indices, variance, values).ensemble
    for got, expected in zip(
        moments(ours), kalman(*moments(forecast), np.eye(5)[indices], errors, values), strict=True
    ):
        np.testing.assert_allclose(got, expected, atol=1e-10)


def test_pseudo_observations_are_kalman_observations_of_the_constraint():
    forecast = RNG.normal(size=(8, 3))
    model = Still(forecast, constraints=lambda x: x.sum(axis=1, keepdims=True) - 2)
    ours = analyse(ETKFA(constraint_variance=0.01), forecast, [0], [0.5], [1], model).ensemble
    rows = np.array([[1.0, 0, 0], [1, 1, 1]])
    expected = kalman(*moments(forecast), rows, np.diag([0.5, 0.01]), np.array([1, 2]))
    np.testing.assert_allclose(ours.mean(axis=0), expected[0], atol=1e-12)


def point_by_point(model, forecast, indices, errors, values, radius):
    """Hunt, Kostelich and Szunyogh (2007), one variable at a time."""
    geometry, members = model.geometry, len(forecast)
    mean = forecast.mean(axis=0)
    anomalies, out = forecast - mean, np.empty_like(forecast)
    for variable, point in enumerate(geometry.coordinates):
        gap = np.abs(geometry.coordinates[indices] - point)
        if geometry.period is not None:
            gap = np.minimum(gap, geometry.period - gap)
        taper = gaspari_cohn(np.linalg.norm(gap, axis=1), radius)
        near = taper > 0
        seen, root = anomalies[:, indices[near]], np.sqrt(taper[near])
        weighted = seen @ (np.outer(root, root) * np.linalg.inv(errors[np.ix_(near, near)]))
        inverse = np.linalg.inv((members - 1) * np.eye(members) + weighted @ seen.T)
        weights = inverse @ weighted @ (values - mean[indices])[near]
        transform = weights + sqrtm((members - 1) * inverse).real
        out[:, variable] = mean[variable] + transform @ anomalies[:, variable]
    return out


@pytest.mark.parametrize(
    ("model", "radius", "members", "variance", "correlation"),
    [
        (KdV(), 0.3, 10, 0.2, 0),
        (KdV(), 3.0, 2, 1e-5, 0),
        (Lorenz96(600), 2.0, 3, 1.0, 0),
        (Lorenz96(20), 3.0, 25, 1.0, 0.4),
        (NavierStokes(8, 13, sensors=4), 0.3, 6, 0.5, 0),
    ],
)
def test_the_batched_letkf_equals_a_plain_one(model, radius, members, variance, correlation):
    forecast, indices = (
        RNG.normal(size=(members, model.state_size)),
        as_model(model, 2).default_network(),
    )
    errors = variance * (np.eye(len(indices)) + correlation)
    values, given = RNG.normal(size=len(indices)), errors if correlation else np.diag(errors)
    ours = analyse(LETKF(radius=radius), forecast, indices, given, values, model).ensemble
    expected = point_by_point(model, forecast, indices, errors, values, radius)
    np.testing.assert_allclose(ours, expected, atol=1e-8)


@pytest.mark.parametrize(("local", "whole"), [(LETKF, ETKF), (LETKFA, ETKFA)])
def test_a_huge_radius_gives_the_etkf(local, whole):
    model = KdV()
    forecast = model.initial_ensemble(10, RNG) + 0.01 * RNG.normal(size=(10, 100))
    values = np.where(np.arange(25) % 7, RNG.normal(size=25), np.nan)
    problem = forecast, as_model(model, 2).default_network(), np.full(25, 0.2), values, model
    ours, expected = analyse(local(radius=1e8), *problem), analyse(whole(), *problem)
    np.testing.assert_allclose(ours.ensemble, expected.ensemble, atol=1e-9)


def test_a_robust_likelihood_reweights_as_documented():
    forecast = RNG.normal(size=(9, 2))
    mean, covariance = moments(forecast)
    surprise = (12 - mean[0]) ** 2 / (0.5 + covariance[0, 0])
    expected = kalman(mean, covariance, np.eye(2)[:1], np.array([[0.5 * (4 + surprise) / 5]]), 12)
    ours = analyse(ETKF(), forecast, [0], [0.5], [12], likelihood=StudentT(4))
    np.testing.assert_allclose(ours.ensemble.mean(axis=0), expected[0], atol=1e-12)
