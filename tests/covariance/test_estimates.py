import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vfp_cli import KdV, Laplacian, Localized, Lorenz96, NavierStokes, Sample, Shrinkage
from vfp_cli.covariance.chebyshev import matrix_function
from vfp_cli.covariance.taper import gaspari_cohn

RNG = np.random.default_rng(0)
RING, BASIN = Lorenz96(12), NavierStokes(6, 8)


def dense(estimator, model, ensemble):
    return estimator.bind(model.geometry)(ensemble).apply(np.eye(model.state_size))


@given(st.floats(0, 3))
def test_gaspari_cohn_equals_the_published_polynomials(z):
    if z <= 1:
        expected = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    else:
        expected = (z < 2) * (np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * z))
    assert gaspari_cohn(np.array(2.5 * z), 2.5) == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize("members", [5, 30])
@pytest.mark.parametrize("target", ["diagonal", "trace", "identity"])
def test_shrinkage(members, target):
    ensemble = RNG.normal(size=(members, 12)) * np.arange(1, 13)
    sample = np.cov(ensemble.T)
    diagonal = {"diagonal": np.diag(sample), "trace": np.trace(sample) / 12, "identity": 1}[target]
    expected = 0.7 * sample + 0.3 * diagonal * np.eye(12)
    np.testing.assert_allclose(dense(Shrinkage(0.3, target), RING, ensemble), expected, atol=1e-11)


def test_the_rao_blackwell_weight_is_near_the_best_one():
    truth = 0.8 ** np.abs(np.arange(12)[:, None] - np.arange(12))
    ensembles = RNG.multivariate_normal(np.zeros(12), truth, (200, 8))

    def loss(weight):
        return np.mean(
            [np.square(dense(Shrinkage(weight, "trace"), RING, e) - truth) for e in ensembles]
        )

    assert loss("rblw") < 1.2 * min(map(loss, (0.2, 0.3, 0.4, 0.5))) < loss(0.0)


@pytest.mark.parametrize("model", [KdV(), Lorenz96(300)])
def test_the_laplacian_precision_is_divided_by_the_largest_variance(model):
    ensemble, unit = RNG.normal(size=(6, model.state_size)), np.eye(model.state_size)
    operator = (
        2 * unit - np.roll(unit, 1, 0) - np.roll(unit, -1, 0)
    ) / model.geometry.grid.spacing**2
    expected = (
        np.linalg.matrix_power(operator + 1e-3 * unit, 2) / ensemble.var(axis=0, ddof=1).max()
    )
    np.testing.assert_allclose(
        Laplacian().bind(model.geometry)(ensemble).solve(unit), expected, atol=1e-8
    )


@pytest.mark.parametrize("stencil", ["physical", "unit"])
def test_the_basin_laplacian_solves_by_its_stencil_what_it_applies_in_modes(stencil):
    shape, vectors = Laplacian(stencil).shape(BASIN.geometry), RNG.normal(size=(3, 96))
    np.testing.assert_allclose(shape.solve(shape.apply(vectors)), vectors, atol=1e-11)


@pytest.mark.parametrize("size", [12, 130])
def test_localisation_wraps_and_blends(size):
    ensemble, gap = RNG.normal(size=(5, size)), np.abs(np.arange(size)[:, None] - np.arange(size))
    sample = np.cov(ensemble.T)
    tapered = gaspari_cohn(np.minimum(gap, size - gap), 2) * sample
    expected = 0.7 * tapered + 0.3 * np.trace(sample) / size * np.eye(size)
    ours = dense(Localized(2.0, 0.3, nugget=1), Lorenz96(size), ensemble)
    np.testing.assert_allclose(ours, expected, atol=1e-13)


def test_localisation_in_the_streamfunction_has_no_divergence():
    streams, basin = RNG.normal(size=(5, 48)), BASIN.basin
    taper = np.kron(*(gaspari_cohn(axis[:, None] - axis, 0.3) for axis in basin.axes))
    velocity = basin.states(np.eye(48))
    expected = velocity.T @ (taper * np.cov(streams.T)) @ velocity
    ours = dense(Localized(0.3), BASIN, basin.states(streams))
    assert np.abs(ours - expected).max() < 5e-3 * np.abs(expected).max()
    assert np.abs(basin.residual(ours)).max() < 1e-10


@pytest.mark.parametrize(
    ("estimator", "model"),
    [
        (Sample(), RING),
        (Shrinkage(0.2), RING),
        (Shrinkage(0.5, "smooth", 2.0), RING),
        (Laplacian("unit"), BASIN),
        (Localized(2.0), RING),
        (Localized(2.0, 0.5), RING),
        (Localized(2.0, 0.5), Lorenz96(130)),
        (Localized(0.5, 0.3, 0.1), BASIN),
    ],
)
def test_blocks_solves_and_draws_agree_with_the_product(estimator, model):
    covariance = estimator.bind(model.geometry)(RNG.normal(size=(6, model.state_size)))
    matrix, indices = covariance.apply(np.eye(model.state_size)), np.array([1, 4, 4, 9])
    scale = np.abs(matrix).max()
    np.testing.assert_allclose(
        covariance.block(indices) @ np.eye(4), matrix[np.ix_(indices, indices)], atol=1e-12 * scale
    )
    solved = covariance.solve(matrix[:2], scale)
    np.testing.assert_allclose(solved @ matrix + scale * solved, matrix[:2], atol=1e-7 * scale)
    np.testing.assert_allclose(np.cov(covariance.draw(20000, RNG).T), matrix, atol=0.06 * scale)


def test_chebyshev_equals_the_eigendecomposition():
    basis, values = np.linalg.qr(RNG.normal(size=(9, 9)))[0], np.linspace(0, 50, 9)
    matrix = basis * values @ basis.T
    ours = matrix_function(lambda v: matrix @ v, 50, lambda x: (1 + x) ** -0.5, np.eye(9))
    np.testing.assert_allclose(ours, basis / np.sqrt(1 + values) @ basis.T, atol=1e-9)
