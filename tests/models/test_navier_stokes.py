import numpy as np
import pytest
from scipy import fft, ndimage

from tests.helpers import order
from tests.plain_navier_stokes import Plain
from vfp_cli import NavierStokes
from vfp_cli.models.navier_stokes.model import DAY
from vfp_cli.models.navier_stokes.stepper import Physics, euler_stage
from vfp_cli.numerics.constraints.manifold import Manifold
from vfp_cli.numerics.constraints.system import Smooth

RNG = np.random.default_rng(0)


def reference_stream(model):
    y, x = np.meshgrid(*model.basin.axes, indexing="ij")
    return np.sin(np.pi * x) * np.sin(np.pi * y) + np.sin(2 * np.pi * x) * np.cos(np.pi * y / 2) / 2


def test_reference_values():
    model = NavierStokes()
    start = model.basin.states(reference_stream(model))
    assert start.shape == (1, 16512)
    np.testing.assert_allclose(model.invariants(start)[0], [7.35302161, 600.866146], rtol=1e-8)
    later = model.forecast(start, 0, DAY, RNG)
    np.testing.assert_allclose(model.invariants(later)[0], [9.36050814, 795.832299], rtol=1e-8)
    assert len(set(model.default_network())) == 512
    assert Manifold(model.feasible_set, start).violations(later).shape == (1, 8258)


@pytest.mark.parametrize(("nx", "ny"), [(8, 13), (9, 12), (16, 33), (4, 4), (40, 5), (5, 60)])
def test_the_kernels_equal_plain_numpy(nx, ny):
    model = NavierStokes(nx, ny)
    stream = RNG.normal(size=(ny, nx))
    expected = model.basin.states(Plain(nx, ny).advance(stream, 3, model.step))
    ours = model.forecast(model.basin.states(stream), 0, 3 * model.step, RNG)
    np.testing.assert_allclose(ours, expected, atol=1e-9)


def test_the_jacobian_conserves_energy_and_enstrophy():
    stream, vorticity = (np.pad(RNG.normal(size=(13, 8)), 1) for _ in range(2))
    stepped = np.zeros_like(stream)
    euler_stage(stream, 0.0, vorticity, stream, 1.0, Physics(0.1, 0.2, 0, 0, np.zeros(15)), stepped)
    jacobian = stepped - vorticity
    assert np.abs(jacobian).max() > 1
    assert abs(np.vdot(stream, jacobian)) < 1e-11
    assert abs(np.vdot(vorticity, jacobian)) < 1e-11


def test_third_order():
    small = NavierStokes(16, 33)
    start = small.basin.states(reference_stream(small))
    ends = [NavierStokes(16, 33, DAY / n).forecast(start, 0, DAY, RNG) for n in (20, 40, 640)]
    assert order([np.abs(end - ends[-1]).max() for end in ends[:2]]) == pytest.approx(3, abs=0.1)


@pytest.mark.slow
def test_the_long_mean_has_four_gyres():
    model = NavierStokes(warmup_days=200)
    state, total = model.twin_start(2, np.random.default_rng(0), RNG)[0][None], 0
    for _ in range(300):
        state = model.forecast(state, 0, 5 * DAY, RNG)
        total += state
    stream = model.basin.of(total).reshape(model.basin.shape)
    strong = 0.15 * np.abs(stream).max()
    assert [ndimage.label(sign * stream > strong)[1] for sign in (1, -1)] == [2, 2]


def test_invariant_gradients():
    model, states = NavierStokes(6, 7), RNG.normal(size=(2, 84))
    expected = Smooth(model.invariants).jacobian(states)
    np.testing.assert_allclose(model.invariant_gradients(states), expected, atol=1e-7)


def test_the_structured_projection_equals_a_dense_newton_solve():
    model = NavierStokes(6, 9)
    basin = model.basin
    forecast = basin.states(RNG.normal(size=(3, 54)))
    analysis = forecast + 0.3 * RNG.normal(size=forecast.shape)
    ours = Manifold(model.feasible_set, forecast).project(analysis)
    divergence = basin.residual(np.eye(108)).T
    for member, target in enumerate(model.invariants(forecast)):

        def jacobian(x):
            return np.vstack([divergence, model.invariant_gradients(x[None])[0]])

        # The divergence goes first, and the directions are taken there.
        x = analysis[member] - np.linalg.pinv(divergence) @ divergence @ analysis[member]
        directions = jacobian(x).T
        for _ in range(20):
            residual = np.append(divergence @ x, model.invariants(x[None])[0] - target)
            x = x - directions @ np.linalg.solve(jacobian(x) @ directions, residual)
        np.testing.assert_allclose(ours.ensemble[member], x, atol=1e-10)
    assert not ours.failed.any()


@pytest.mark.parametrize(("nx", "ny"), [(4, 4), (6, 9), (7, 8), (7, 9), (41, 5)])
def test_the_divergence_is_removed_as_by_least_squares(nx, ny):
    basin, vectors = NavierStokes(nx, ny).basin, RNG.normal(size=(3, 2 * nx * ny))
    divergence = basin.residual(np.eye(2 * nx * ny))
    expected = vectors - vectors @ divergence @ np.linalg.pinv(divergence, rcond=1e-10)
    np.testing.assert_allclose(basin.project(vectors), expected, atol=1e-12)


@pytest.mark.parametrize("length", [0.0, 0.4])
def test_a_filter_equals_scipys_sine_transform(length):
    basin, fields = NavierStokes(16, 33).basin, RNG.normal(size=(2, 33, 16))
    response = np.exp(-(length**2) * basin.eigenvalues) * RNG.uniform(1, 2, basin.shape)
    expected = fft.idstn(fft.dstn(fields, 1, axes=(1, 2)) * response, 1, axes=(1, 2))
    ours = basin.filter(fields.reshape(2, -1), response)
    np.testing.assert_allclose(ours, expected.reshape(2, -1), atol=1e-13)


def test_a_restart_has_no_divergence_and_loses_nothing_of_the_forecast():
    model = NavierStokes(8, 13)
    forecast = model.basin.states(RNG.normal(size=(2, 104)))
    np.testing.assert_array_equal(model.restart(forecast, forecast), forecast)
    restarted = model.restart(forecast + RNG.normal(size=forecast.shape), forecast)
    assert np.abs(model.basin.residual(restarted)).max() < 1e-11


def test_a_member_too_fast_for_the_step_takes_shorter_ones():
    model = NavierStokes(16, 33, DAY / 10)
    states = model.basin.states(reference_stream(model) * np.array([1, 30])[:, None, None])
    slow, fast = model.forecast(states, 0, DAY, RNG)
    for ours, scale, steps in ((slow, 1, 10), (fast, 30, 20)):
        stream = Plain(16, 33).advance(scale * reference_stream(model), steps, DAY / steps)
        np.testing.assert_allclose(ours, model.basin.states(stream)[0], atol=1e-7)
