"""Every kind of prior, against SciPy's distribution functions and the covariances' formulas."""

import numpy as np
import pytest
from scipy import spatial, special, stats
from scipy.stats._distr_params import distcont, distdiscrete

from vfp_cli import InputError, RandomField, assimilate
from vfp_cli.models.priors import random_field
from vfp_cli.models.priors.reading import read_prior

HARD = [
    ("beta", (0.5, 3)),
    ("invgauss", (5,)),
    ("t", (0.3,)),
    ("exponnorm", (1.5, 1e6, 1e-3)),
    ("zipf", (2.5,)),
    ("betabinom", (1000, 2, 3)),
    ("randint", (0, 10**7)),
    ("poisson", (1e7, 0.5)),
]
LISTED = [(name, numbers) for name, numbers in distcont + distdiscrete if isinstance(name, str)]


@pytest.mark.parametrize(("name", "arguments"), LISTED + HARD)
def test_a_prior_has_the_quantiles_of_any_of_scipys_distributions(name, arguments):
    distribution, scores = getattr(stats, name)(*arguments), np.linspace(-4, 4, 12)
    prior = read_prior("priors.x", distribution)
    values = prior.values(scores)
    below = values - (1 if prior.whole else 1e-12 * np.abs(values))
    assert (special.ndtri(distribution.cdf(below)) < scores + 0.004).all()
    assert (special.ndtri(distribution.cdf(values)) > scores - 0.004).all()


def drawn(given, count=20_000):
    prior = read_prior("priors.x", given)
    return prior.values(prior.draw(count, np.random.default_rng(0)))


@pytest.mark.parametrize(
    "distribution",
    [
        stats.uniform(np.arange(3), [1, 2, 3]),
        stats.gamma([0.5, 4, 4], scale=[1, 2, 3]),
        stats.binom([5, 20], 0.3),
        stats.dirichlet([2, 1, 0.5]),
        stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3])),
        stats.rv_discrete(values=([1, 5, 6], [0.2, 0.5, 0.3])),
    ],
)
def test_the_draws_have_the_distributions_moments(distribution):
    draws = drawn(distribution)
    np.testing.assert_allclose(draws.mean(axis=0), distribution.mean(), rtol=0.02)
    np.testing.assert_allclose(draws.var(axis=0), distribution.var(), rtol=0.08)


def test_a_multivariate_normal_prior_may_be_singular():
    root = np.array([[1.0, 0], [20, 10], [0.1, -0.1]])
    draws = drawn(stats.multivariate_normal([1, 2, 3], root @ root.T, allow_singular=True))
    np.testing.assert_allclose(draws.mean(axis=0), [1, 2, 3], atol=1e-9)
    np.testing.assert_allclose(np.cov(draws.T), root @ root.T, rtol=0.05)


@pytest.mark.parametrize("shape", [np.asarray, np.exp])
def test_realisations_are_used_themselves_and_further_draws_are_like_them(shape):
    rng = np.random.default_rng(0)
    given = shape(rng.standard_normal((300, 2)) @ [[1, 0.6], [0, 0.8]])
    np.testing.assert_allclose(np.sort(drawn(given, 300), axis=0), np.sort(given, axis=0))
    more = drawn(given)
    assert stats.ks_2samp(more[:, 1], given[:, 1]).statistic < 0.05
    assert stats.spearmanr(more)[0] == pytest.approx(stats.spearmanr(given)[0], abs=0.03)


@pytest.mark.parametrize("smoothness", [0.5, 1.0, 1.5, 2.5])
@pytest.mark.parametrize(("exact", "tolerance"), [(300, 1e-6), (60, 0.08)])
def test_a_random_field_has_materns_covariance(monkeypatch, smoothness, exact, tolerance):
    monkeypatch.setattr(random_field, "EXACT", exact)
    points, length = np.random.default_rng(0).random((300, 2)), np.array([0.2, 0.4])
    prior = read_prior("priors.x", RandomField(points, 1.0, 2.0, length, smoothness))
    scaled = (
        np.sqrt(2 * smoothness) * spatial.distance_matrix(points / length, points / length) + 1e-12
    )
    right = (
        2 * (scaled / 2) ** smoothness * special.kv(smoothness, scaled) / special.gamma(smoothness)
    )
    root = (prior.values(prior.correlated(np.eye(300))) - 1) / 2
    assert np.quantile(np.abs(root.T @ root - right), 0.999) < tolerance
    np.testing.assert_allclose(prior.times_covariance(np.eye(300)), root.T @ root, atol=1e-9)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: RandomField(np.zeros((2, 50))), r"shaped \(size, dimensions\)"),
        (lambda: RandomField(np.arange(5), mean=[1, 2]), "mean must be a finite number, or 5"),
        (lambda: RandomField(np.arange(5), length=0), "must be above 0"),
        (lambda: np.arange(50.0), r"realisations are shaped \(draws, size\)"),
        (lambda: np.ones((50, 3, 3)), r"shape \(50, 3, 3\)"),
        (lambda: stats.norm(np.zeros((2, 2))), "several axes"),
        (lambda: stats.norm([0, 0], [1, -1]), "no proper distribution"),
        (lambda: stats.wishart(3, np.eye(2)), "a wishart_frozen"),
    ],
)
def test_a_prior_that_cannot_work_is_refused_in_one_line(make, words):
    with pytest.raises(InputError, match=words) as raised:
        read_prior("priors.x", make())
    assert "\n" not in str(raised.value)


class Mixer:
    """A tank is fed by three sources, whose shares sum to 1."""

    priors = {"shares": stats.uniform(np.zeros(3)), "levels": [1.0, 2.0, 4.0]}

    def initial_ensemble(self, members, rng):
        return np.zeros((members, 1))

    def forecast(self, ensemble, start, stop, rng, parameters):
        return np.vecdot(parameters["shares"], parameters["levels"])[:, None]

    def parameter_constraints(self, parameters):
        return parameters["shares"].sum(axis=1, keepdims=True) - 1


def test_a_filter_takes_a_prior_of_several_values_and_keeps_their_constraint():
    result = assimilate(Mixer(), np.arange(1, 9), np.full(8, 3.2), variance=0.04, start=0)
    shares = result.ensemble[..., 1:]
    assert list(result.to_xarray()["state"].values[1:]) == ["shares[0]", "shares[1]", "shares[2]"]
    assert np.abs(shares.sum(axis=2) - 1).max() < 1e-12
    assert (shares[-1] @ [1, 2, 4]).mean() == pytest.approx(3.2, abs=0.1)
