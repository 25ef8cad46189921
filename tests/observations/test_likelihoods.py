import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from tests.helpers import Still, grid_posterior, quantiles
from vfp_cli import (
    ETKF,
    VFPDAE,
    Gaussian,
    Huber,
    InputError,
    LogNormal,
    Particle,
    Poisson,
    StudentT,
    assimilate,
    twin_experiment,
)

PRIOR = stats.norm(1, 1)
COUNTS = np.array([0, 2, 0, 1])


def coin(observed, predicted):
    return -np.logaddexp(0, (1 - 2 * observed) * predicted)


# The model's extras, the observations, the API's arguments, and the observations' log-likelihood.
CASES = {
    "counts": (
        {"observe": np.exp},
        COUNTS,
        {"likelihood": Poisson()},
        lambda x: stats.poisson.logpmf(COUNTS[:, None], np.exp(x)).sum(axis=0),
    ),
    "below a limit": ({}, ["<0.5"], {"variance": 0.04}, lambda x: stats.norm.logcdf(0.5, x, 0.2)),
    "above a limit, robustly": (
        {},
        [">2"],
        {"variance": 0.04, "likelihood": StudentT(4)},
        lambda x: stats.t.logsf(2, 4, x, 0.2),
    ),
    "log-normal": (
        {"observe": lambda x: 5 + x},
        [5.5, 6.5],
        {"variance": 0.01, "likelihood": LogNormal()},
        lambda x: sum(
            stats.lognorm.logpdf(y, 0.1, scale=np.maximum(5 + x, 1e-9)) for y in (5.5, 6.5)
        ),
    ),
    "the model's own": (
        {"log_likelihood": coin},
        [0, 0, 1, 0],
        {"likelihood": "model"},
        lambda x: 3 * coin(0, x) + coin(1, x),
    ),
}


@pytest.mark.parametrize(
    ("one", "members"), [(None, 200), (VFPDAE(window=2), 200), (Particle(), 4000)]
)
@pytest.mark.parametrize("case", CASES)
def test_the_flow_and_the_particles_take_each_likelihood_exactly(case, one, members):
    extras, values, arguments, log_likelihood = CASES[case]
    mean, deviation, evidence = grid_posterior(lambda x: PRIOR.logpdf(x) + log_likelihood(x), -6, 7)
    model = Still(quantiles(1, 1, members), **extras)
    result = assimilate(
        model, range(len(values)), values, filter=one, members=members, lag=1, **arguments
    )
    assert result.mean[-1, 0] == pytest.approx(mean, abs=0.2 * deviation)
    assert result.deviation[-1, 0] == pytest.approx(deviation, rel=0.15)
    assert result["log_likelihood"].sum() == pytest.approx(evidence, abs=0.3)


@pytest.mark.parametrize("case", ["below a limit", "log-normal", "the model's own"])
def test_a_kalman_filter_matches_the_moments_of_each_reading(case):
    extras, values, arguments, log_likelihood = CASES[case]
    mean, deviation, evidence = grid_posterior(lambda x: PRIOR.logpdf(x) + log_likelihood(x), -6, 7)
    result = assimilate(
        Still(quantiles(1, 1, 40), **extras), range(len(values)), values, filter=ETKF(), **arguments
    )
    tolerance = 1e-4 if len(values) == 1 else 0.04
    ours = result.mean[-1, 0], result.deviation[-1, 0], result["log_likelihood"].sum()
    assert ours == pytest.approx((mean, deviation, evidence), abs=tolerance)


@given(st.sampled_from([Gaussian(), StudentT(3), Huber(0.7), LogNormal()]), st.floats(0.3, 9))
def test_each_tail_is_the_integral_of_its_density(likelihood, value):
    rest = np.array([3.0]), np.array([0.8])
    with np.errstate(all="ignore"):
        above = integrate.quad(
            lambda y: np.exp(likelihood.log_density(np.array(y), *rest))[0], value, np.inf
        )[0]
        tails = [
            np.exp(likelihood.log_tail(np.array(value), *rest, np.array(side)))[0]
            for side in (1, -1)
        ]
    assert tails == pytest.approx([above, 1 - above], abs=1e-6)


@pytest.mark.parametrize(
    ("values", "arguments", "words"),
    [
        ([1, -1], {"likelihood": "poisson"}, "row 1.*a count"),
        ([1, 0.5], {"likelihood": "poisson"}, "a count"),
        ([1, 0], {"likelihood": "lognormal", "variance": 1}, "above 0"),
        ([1, 2], {"deviation": [1, -1]}, "error is negative"),
        ([1, 2], {"deviation": [1, np.nan]}, "error is missing"),
        ([1, 2], {}, "give the observations' errors"),
        ([1, 2], {"likelihood": "model"}, "no method log_likelihood"),
    ],
)
def test_an_impossible_reading_is_refused(values, arguments, words):
    with pytest.raises(InputError, match=words):
        assimilate(Still(quantiles(1, 1, 40)), [0, 1], values, **arguments)


def test_a_twin_experiment_draws_counts():
    model = Still(quantiles(2, 0.1, 40), observe=np.exp)
    result = twin_experiment(model, cycles=400, interval=1, likelihood=Poisson(), filter=ETKF())
    rate = np.exp(result["truth"][0, 0])
    assert (result["observations"].mean(), result["observations"].var()) == pytest.approx(
        (rate, rate), rel=0.2
    )
    assert result["mean_error"][-1] < 3 * result["spread"][-1] < 0.07
