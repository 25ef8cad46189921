from functools import partial

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from tests.helpers import order
from vfp_cli import ETKF, KdV, Lorenz63, Lorenz96, Pendulum, Tracer, twin_experiment
from vfp_cli.models import kdv, pendulum
from vfp_cli.models.built_in import BuiltIn
from vfp_cli.numerics.constraints.system import Smooth
from vfp_cli.runs.registry import REGISTRY, build, lookup
from vfp_cli.support.streams import Streams, was_used

RNG = np.random.default_rng(0)
AT_ONE = [
    -0.99737657,
    -0.07238764,
    -0.18909606,
    2.60541685,
    -0.37361133,
    -0.85399938,
    -7.41026458,
    -3.15743664,
]


def test_pendulum_converges_to_the_reference_at_second_order():
    ends = [Pendulum(h).forecast(pendulum.REFERENCE[None], 0, 1, RNG) for h in (2e-3, 1e-3, 5e-4)]
    errors = [np.abs(end - AT_ONE).max() for end in ends]
    assert errors[-1] < 2e-4
    assert order(errors) == pytest.approx(2, abs=0.1)
    assert pytest.approx(56.1741, abs=1e-4) == pendulum.ENERGY


@pytest.mark.parametrize(
    "name", [n for n in REGISTRY["model"] if issubclass(lookup("model", n), BuiltIn)]
)
def test_a_model_is_marked_noisy_if_it_draws(name):
    small = {"nx": 8, "ny": 16, "warmup_days": 0} if name == "navier_stokes" else {}
    model, rng = build("model", {"name": name, **small}), Streams(0)("model", 0)
    model.forecast(model.initial_ensemble(3, RNG), 0, 0.01, rng)
    assert was_used(rng) == model.noisy


def test_a_subclass_that_adds_noise_follows_the_seed():
    class Shaken(Lorenz96):
        def forecast(self, ensemble, start, stop, rng):
            return super().forecast(ensemble, start, stop, rng) + rng.normal(size=ensemble.shape)

    run = partial(twin_experiment, Shaken(), cycles=3, interval=0.05, variance=1, filter=ETKF())
    np.testing.assert_array_equal(run().ensemble, run().ensemble)


def test_pendulum_stays_on_its_manifold():
    model = Pendulum()
    later = model.forecast(model.initial_ensemble(5, RNG), 0, 50, RNG)
    assert np.abs(model.constraints(later)).max() < 1e-12


def test_pendulum_steps_a_member_that_is_far_off_its_manifold():
    model = Pendulum()
    far = np.array([[-0.3805, 0.8796, -0.5589, -0.614, -0.8855, 1.7012, -0.3325, -0.8868]])
    later = model.forecast(far, 0, 0.01, RNG)
    assert np.abs(model.constraints(later)).max() < 1e-12
    assert np.abs(later - far).max() < 0.6


def test_pendulum_truth_ignores_the_ensemble_size_and_is_no_member():
    starts = [Pendulum().twin_start(n, np.random.default_rng(3), RNG) for n in (5, 30, 70)]
    for truth, ensemble in starts:
        np.testing.assert_array_equal(truth, starts[0][0])
        assert len(np.unique(np.vstack([truth, ensemble]), axis=0)) == len(ensemble) + 1


def test_kdv_reference_values():
    start = kdv.TWO_SOLITONS[None]
    np.testing.assert_allclose(kdv.invariants(start)[0], [12, 48, -211.3815], atol=1e-4)
    later = KdV(project=False).forecast(start, 0, 0.1, RNG)[0]
    assert (later.argmax(), later.max()) == (59, pytest.approx(7.46601335, abs=1e-7))


def test_kdv_keeps_its_invariants_only_when_projected():
    kept, drifted = (
        KdV(project=p).forecast(kdv.TWO_SOLITONS[None], 0, 1, RNG) for p in (True, False)
    )
    assert np.abs(KdV().constraints(kept)).max() < 1e-11
    assert np.abs(KdV().constraints(drifted)).max() > 0.01


def kdv_tendency(u):
    def central(v):
        return (np.roll(v, -1) - np.roll(v, 1)) / 0.4

    return -3 * central(u**2) - central((np.roll(u, -1) - 2 * u + np.roll(u, 1)) / 0.04)


def lorenz63_tendency(s):
    return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]


def lorenz96_tendency(x):
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8


@pytest.mark.parametrize(
    ("make", "tendency", "start", "step", "expected"),
    [
        (lambda h: KdV(h, False), kdv_tendency, kdv.TWO_SOLITONS, 5e-4, 2),
        (Lorenz63, lorenz63_tendency, np.array([1.5, -1.5, 25.0]), 5e-3, 4),
        (lambda h: Lorenz96(12, step=h), lorenz96_tendency, 3 * np.sin(np.arange(12.0)), 0.01, 4),
    ],
)
def test_order_against_scipy(make, tendency, start, step, expected):
    exact = solve_ivp(lambda t, x: tendency(x), (0, 0.1), start, "DOP853", rtol=1e-13, atol=1e-13)
    ends = [make(h).forecast(start[None], 0, 0.1, RNG)[0] for h in (step, step / 2)]
    assert order([np.abs(end - exact.y[:, -1]).max() for end in ends]) == pytest.approx(
        expected, abs=0.2
    )


def test_an_interval_that_is_no_multiple_of_the_step_ends_on_time():
    start = np.array([1.5, -1.5, 25.0])
    exact = solve_ivp(lambda t, x: lorenz63_tendency(x), (0, 0.125), start, rtol=1e-12, atol=1e-12)
    end = Lorenz63(0.01).forecast(start[None], 3, 3.125, RNG)[0]
    np.testing.assert_allclose(end, exact.y[:, -1], atol=1e-5)


@pytest.mark.parametrize("model", [Pendulum(), KdV(), Tracer()])
def test_constraint_jacobians(model):
    states = RNG.normal(size=(3, model.state_size))
    expected = Smooth(model.constraints).jacobian(states)
    np.testing.assert_allclose(model.constraint_jacobian(states), expected, atol=1e-5)


def test_tracer_stays_positive_and_sharp_and_keeps_its_mass():
    model = Tracer()
    field = model.initial_ensemble(4, RNG)
    for cycle in range(200):
        field = model.forecast(field, 0.02 * cycle, 0.02 * (cycle + 1), RNG)
    assert field.min() >= 0
    np.testing.assert_allclose(field.mean(axis=1), 1, rtol=1e-13)
    assert (field < 0.01).mean() > 0.3


def test_tracer_comes_round_in_the_time_that_the_wind_takes():
    model = Tracer(size=400, gust=0, step=1e-3)
    start = model.initial_ensemble(1, np.random.default_rng(1))
    lap = 1 / np.sqrt(1 - 0.2**2)  # ∫dx/(1 + 0.2 sin 2πx)
    assert np.abs(model.forecast(start, 0, lap, RNG) - start).mean() < 0.06
