import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from vfp_cli import KdV, Laplacian, Localized, Lorenz96, NavierStokes, Sample, Shrinkage
from vfp_cli.numerics.covariance.chebyshev import chebyshev_function, needed_degree
from vfp_cli.numerics.covariance.taper import gaspari_cohn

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
def test_the_basin_laplacian_equals_its_matrix(stencil):
    basin, vectors = BASIN.basin, RNG.normal(size=(3, 96))
    down, across = (
        (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) / h**2
        for n, h in ((8, basin.hy), (6, basin.hx))
    )
    operator = np.kron(np.eye(2), np.kron(down, np.eye(6)) + np.kron(np.eye(8), across))
    square = np.linalg.matrix_power(operator * (basin.spacing**2 if stencil == "unit" else 1), 2)
    shape = Laplacian(stencil).shape(BASIN.geometry)
    np.testing.assert_allclose(shape.solve(vectors), vectors @ square, rtol=1e-10)
    np.testing.assert_allclose(shape.apply(vectors) @ square, vectors, atol=1e-10)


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


@pytest.mark.parametrize("shift", [0.0, 0.7])
def test_many_members_solve_alike_the_first_time_and_later(shift):
    ensemble, vectors = RNG.normal(size=(20, 12)), RNG.normal(size=(7, 12))
    covariance = Sample().bind(RING.geometry)(ensemble)
    expected = np.linalg.solve(np.cov(ensemble.T) + shift * np.eye(12), vectors.T).T
    for _ in range(4):
        np.testing.assert_allclose(covariance.solve(vectors, shift), expected, atol=1e-10)


def test_a_block_of_many_pieces_equals_the_product():
    model = NavierStokes(9, 12)
    estimate = Localized(0.5, 0.3, 0.1).bind(model.geometry)
    covariance, indices = estimate(RNG.normal(size=(6, 216))), RNG.permutation(216)[:150]
    expected = covariance.apply(np.eye(216))[np.ix_(indices, indices)]
    np.testing.assert_allclose(covariance.block(indices), expected, atol=1e-12)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("size", "rows"), [(9, 3), (130, 12)])
def test_chebyshev_equals_the_eigendecomposition(form, size, rows):
    basis, values = np.linalg.qr(RNG.normal(size=(size, size)))[0], np.linspace(0, 50, size)
    functions = (lambda x: (1 + x) ** -0.5, lambda x: x / (1 + x))
    terms = [(function, RNG.normal(size=(rows, size))) for function in functions]
    expected = sum(vectors @ basis * function(values) @ basis.T for function, vectors in terms)
    ours = sum(
        chebyshev_function(f, form(basis * values @ basis.T), 50, v, needed_degree(50))
        for f, v in terms
    )
    np.testing.assert_allclose(ours, expected, atol=1e-9)
