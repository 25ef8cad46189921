from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from vfp_cli import NavierStokes, Pendulum
from vfp_cli.numerics.constraints.manifold import Manifold
from vfp_cli.numerics.constraints.metric import Metric
from vfp_cli.numerics.constraints.newton import newton_step
from vfp_cli.numerics.constraints.system import Constraints, Smooth

seeds = st.integers(0, 10**6)


def sphere(states):
    return np.square(states).sum(axis=1, keepdims=True) - 1


def affine(rows, offsets):
    return Smooth(lambda x: x @ rows.T - offsets, lambda x: np.tile(rows, (len(x), 1, 1)))


@given(seeds, st.floats(1e-3, 1e3))
def test_a_sphere_is_reached_along_the_radius(seed, scale):
    states = scale * np.random.default_rng(seed).normal(size=(5, 4))
    ours = Manifold(Constraints(Smooth(sphere, lambda x: 2 * x[:, None])), states).project(states)
    assert not ours.failed.any()
    np.testing.assert_allclose(
        ours.ensemble, states / np.linalg.norm(states, axis=1)[:, None], atol=1e-12
    )


@given(seeds)
def test_the_compiled_step_equals_a_dense_solve(seed):
    rng = np.random.default_rng(seed)
    rows, residual = rng.normal(size=(3, 4, 9)), rng.normal(size=(3, 4))
    directions = rows * rng.uniform(0.1, 10, 9)
    expected = [
        d.T @ np.linalg.solve(g @ d.T, r)
        for g, d, r in zip(rows, directions, residual, strict=True)
    ]
    np.testing.assert_allclose(newton_step(rows, directions, residual), expected, atol=1e-10)


@given(seeds, st.sampled_from([0.01, 0.3, 1.0]))
def test_every_pendulum_member_ends_feasible_even_if_its_projection_fails(seed, noise):
    model, rng = Pendulum(), np.random.default_rng(seed)
    forecast = model.forecast(model.initial_ensemble(10, rng), 0, 1, rng)
    ours = Manifold(model.feasible_set, forecast).project(
        forecast + noise * rng.normal(size=(10, 8))
    )
    assert np.abs(model.constraints(ours.ensemble)).max() < 1e-10
    assert noise > 0.5 or not ours.failed.any()


@given(seeds, st.sampled_from([Pendulum(), NavierStokes(7, 9, warmup_days=0)]))
def test_a_models_own_solver_equals_the_general_one(seed, model):
    rng, constraints = np.random.default_rng(seed), model.feasible_set
    forecast = model.forecast(model.initial_ensemble(10, rng), 0, 0.01, rng)
    analysis = forecast + 0.01 * rng.normal(size=forecast.shape)
    general = Manifold(replace(constraints, solver=None), forecast).project(analysis)
    targets = constraints.equalities.values(forecast)
    np.testing.assert_allclose(constraints.solver(analysis, targets), general.ensemble, atol=1e-11)
    assert constraints.solver(0 * analysis, targets) is None


def test_redundant_constraints_get_a_least_squares_solve():
    rows = np.array([[1.0, 1, 1], [2, 2, 2], [0, 0, 0]])
    states = np.random.default_rng(0).normal(size=(4, 3))
    ours = Manifold(Constraints(affine(rows, np.array([3.0, 6, 0]))), states).project(states)
    np.testing.assert_allclose(ours.ensemble, states - states.mean(axis=1)[:, None] + 1, atol=1e-13)


def test_a_member_that_cannot_converge_goes_back_and_is_counted():
    forecast = np.eye(2)
    manifold = Manifold(Constraints(Smooth(sphere, lambda x: 2 * x[:, None])), forecast)
    ours = manifold.project(np.array([[0.0, 0.0], [0.0, 3.0]]))  # no gradient at the origin
    assert ours.failed.tolist() == [True, False]
    np.testing.assert_allclose(ours.ensemble, forecast)


def test_per_member_targets_come_from_the_forecast():
    forecast = np.array([[2.0, 0], [0, 5]])
    manifold = Manifold(Constraints(Smooth(sphere), per_member=True), forecast)
    ours = manifold.project(forecast + 0.5).ensemble
    np.testing.assert_allclose(np.linalg.norm(ours, axis=1), [2, 5], rtol=1e-14)


def by_scipy(origin, weights, constraints, start):
    conditions = [{"type": "eq", "fun": lambda x: constraints.equalities.values(x[None])[0]}]
    conditions.append(
        {"type": "ineq", "fun": lambda x: -constraints.inequalities.values(x[None])[0]}
    )
    return minimize(
        lambda x: np.square(x - origin) @ (0.5 / weights),
        start,
        jac=lambda x: (x - origin) / weights,
        method="SLSQP",
        bounds=np.transpose(constraints.bounds),
        constraints=conditions,
        options={"ftol": 1e-14, "maxiter": 500},
    ).x


@pytest.mark.parametrize("kind", ["plain", "repeated", "vertex", "curved"])
@pytest.mark.parametrize("seed", range(12))
def test_the_active_set_equals_scipy(seed, kind):
    rng = np.random.default_rng(seed)
    inside, weights = rng.uniform(0.1, 0.9, 6), rng.uniform(0.3, 3, 6)
    rows, walls = rng.normal(size=(2, 6)), rng.normal(size=(4, 6))
    offsets = walls @ inside + rng.uniform(0, 0.3, 4)
    if kind == "repeated":  # one wall twice, and another that repeats a bound
        walls, offsets = (
            np.vstack([walls, 2 * walls[0], -np.eye(6)[0]]),
            [*offsets, 2 * offsets[0], 0],
        )
    if kind == "vertex":  # more walls through one point than there are free dimensions
        walls = rng.normal(size=(7, 6))
        offsets = walls @ inside
    inequalities = affine(walls, np.array(offsets))
    if kind == "curved":
        inequalities = Smooth(lambda x: np.square(x - inside).sum(axis=1, keepdims=True) - 0.5)
    constraints = Constraints(
        affine(rows, rows @ inside), inequalities=inequalities, bounds=(np.zeros(6), np.ones(6))
    )
    origins = inside + rng.normal(size=(4, 6))
    manifold = Manifold(constraints, np.tile(inside, (4, 1)))
    ours = manifold.project(origins, Metric(weights))
    assert not ours.failed.any()
    assert ours.ensemble.min() >= 0 and ours.ensemble.max() <= 1
    assert np.abs(manifold.violations(ours.ensemble)).max() < 1e-12
    expected = [by_scipy(origin, weights, constraints, inside) for origin in origins]
    np.testing.assert_allclose(ours.ensemble, expected, atol=2e-6)


@given(seeds)
def test_the_simplex_projection_equals_its_closed_form(seed):
    origins = 2 * np.random.default_rng(seed).normal(size=(3, 20))
    simplex = Constraints(affine(np.ones((1, 20)), 1.0), bounds=(np.zeros(20), np.full(20, np.inf)))
    ordered = -np.sort(-origins)
    level = ((ordered.cumsum(axis=1) - 1) / np.arange(1, 21)).max(axis=1, keepdims=True)
    ours = Manifold(simplex, origins).project(origins).ensemble
    np.testing.assert_allclose(ours, np.maximum(origins - level, 0), atol=1e-13)


def test_only_the_violated_part_of_a_one_sided_constraint_counts():
    constraints = Constraints(inequalities=Smooth(sphere), bounds=(np.zeros(2), np.full(2, np.inf)))
    states = np.array([[0.5, 0.5], [-2.0, 0.0]])
    np.testing.assert_allclose(
        Manifold(constraints, states).violations(states), [[0, 0, 0], [3, -2, 0]]
    )
