"""What a model may declare for a real record, under the ordinary filters."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.tasks.inference import exact
from vfp_cli import (
    ETKF,
    ETKFP,
    VFPDAE,
    Assimilator,
    Huber,
    LogNormal,
    NegativeBinomial,
    Particle,
    Poisson,
    StudentT,
    assimilate,
    twin_experiment,
)
from vfp_cli.filters.whole import rounded

FILTERS = [VFPDAE(), ETKF(), Particle(), VFPDAE(window=2)]


@pytest.mark.parametrize("make", [exact.memory, exact.ridge])
def test_a_run_estimates_the_parameters_and_its_check_covers_them(make):
    case = make(np.random.default_rng(0))
    result = assimilate(
        case.model, case.times, case.values, **case.keys, filter=Particle(), members=20_000
    )
    means, deviations, log_evidence = case.exact()
    np.testing.assert_allclose((result.mean[-1, 1:] - means) / deviations, 0, atol=0.2)
    assert result["log_likelihood"].sum() == pytest.approx(log_evidence, abs=0.3)
    few = assimilate(case.model, case.times, case.values, **case.keys, filter=ETKF(), members=4)
    assert few.check().variable in case.model.priors


@pytest.mark.parametrize("one", FILTERS)
def test_no_filter_leaves_a_priors_support(one):
    readings = 1.2 ** np.arange(12)
    result = assimilate(exact.Memory(), range(12), readings, variance=4, filter=one, lag=2)
    for ensembles in (result.ensemble, result["smoothed_ensemble"]):
        assert ensembles[..., 1:].min() >= 0 and ensembles[..., 1].max() <= 1
    assert result.mean[-1, 1] > 0.7


def test_the_default_learns_a_sensors_error():
    class Level:
        priors = {"error": stats.lognorm(1)}
        initial_ensemble = exact.Memory.initial_ensemble

        def forecast(self, ensemble, start, stop, rng):
            return ensemble

        def observation_deviation(self, predicted, parameters):
            return parameters["error"][:, None]

    readings = np.random.default_rng(0).normal(0.5, 0.2, 40)
    case = exact.Case(
        Level(), range(40), readings, lambda error: exact.kalman(readings, 1, 0, error)
    )
    (mean,), (deviation,), _ = case.exact()
    result = assimilate(Level(), range(40), readings)
    assert result.mean[-1, 1] == pytest.approx(mean, abs=deviation)
    twin = twin_experiment(Level(), cycles=200, interval=1, priors={"error": 3.0}, filter=ETKF())
    assert (twin["observations"] - twin["truth"]).std() == pytest.approx(3, rel=0.15)


def test_a_models_likelihood_sees_what_is_not_read_and_the_time():
    class Sensor:
        def initial_ensemble(self, members, rng):
            return np.column_stack([np.zeros(members), rng.uniform(0.1, 3, members)])

        def forecast(self, ensemble, start, stop, rng):
            return ensemble

        def log_likelihood(self, observed, predicted, time):
            return stats.norm.logpdf(observed, predicted + time, predicted[:, 1:])

    readings = np.arange(30) + np.tile([-0.5, 0.5], 15)
    keys = {"observed": [0], "likelihood": "model", "filter": Particle()}
    assert assimilate(Sensor(), range(30), readings, **keys).mean[-1, 1] == pytest.approx(
        0.52, abs=0.04
    )


def test_an_attribute_named_priors_is_the_models_own_unless_a_method_takes_parameters():
    class Released:
        priors = "my own"
        initial_ensemble = exact.Memory.initial_ensemble

        def forecast(self, ensemble, start, stop, rng):
            return ensemble

    assert assimilate(Released(), [0], [1], variance=1).ensemble.shape == (1, 40, 1)


class Tank:
    state_names = ("level", "inflow")
    total_names, input_names, impulse_names = ("inflow",), ("rain", "dose"), ("dose",)

    def initial_ensemble(self, members, rng):
        return np.zeros((members, 2))

    def forecast(self, ensemble, start, stop, rng, inputs):
        return ensemble + np.array([inputs["dose"], inputs["rain"] * (stop - start)])


def test_totals_restart_after_a_reading_and_an_impulse_is_given_once():
    times, values = [1, 2, 3, 3, 4, 6], [np.nan, 0, 0, np.nan, np.nan, 0]
    inputs = {"rain": [1] * 6, "dose": [5, np.nan, 2, 1, 0, 7]}
    keys = {"variance": 1, "observed": ["level"]}
    result = assimilate(Tank(), times, values, inputs=inputs, **keys)
    np.testing.assert_array_equal(result.mean.T, [[0, 5, 5, 5, 8, 8], [0, 1, 1, 1, 1, 3]])
    live = Assimilator(Tank(), **keys)
    for time, value, dose in zip(times, values, inputs["dose"], strict=True):
        live.update(time, [value], inputs={"rain": 1, "dose": dose})
    np.testing.assert_array_equal(live.forecast(8).mean(axis=0), [15, 2])


@pytest.mark.parametrize("one", [*FILTERS, ETKFP()])
def test_whole_numbers_stay_whole_and_keep_their_sum(one):
    class Epidemic:
        state_names = integer_names = ("S", "I", "R")
        bounds = (0, None)

        def initial_ensemble(self, members, rng):
            return rng.multinomial(200, [0.7, 0.2, 0.1], members)

        def forecast(self, ensemble, start, stop, rng):
            assert not (ensemble % 1).any()
            moving = rng.binomial(ensemble[:, :2].clip(0).astype(int), 0.2)
            return ensemble + moving @ [[-1, 1, 0], [0, -1, 1]]

        def constraints(self, ensemble):
            return ensemble.sum(axis=1, keepdims=True) - 200

    readings = [42, 58, np.nan, 75, 70]
    result = assimilate(
        Epidemic(), range(5), readings, observed=["I"], variance=9, filter=one, lag=2
    )
    for ensembles in (result.ensemble, result["smoothed_ensemble"]):
        assert not (ensembles % 1).any() and (ensembles.sum(axis=2) == 200).all()
    assert result.mean[-1, 1] == pytest.approx(70, abs=3)


@given(st.lists(st.floats(0, 50), min_size=1, max_size=5))
def test_rounding_is_unbiased(values):
    whole = rounded(np.tile(values, (4000, 1)), np.arange(len(values)), np.random.default_rng(0))
    np.testing.assert_allclose(whole.mean(axis=0), values, atol=0.04)
    assert not (whole % 1).any() and np.abs(whole - values).max() < 1


def test_the_negative_binomial_is_scipys():
    ours, theirs = NegativeBinomial(2.5), stats.nbinom(2.5, 2.5 / 9.5)
    counts, mean = np.array([0.0, 3, 20]), np.full((1, 3), 7.0)
    np.testing.assert_allclose(ours.log_density(counts, mean, None)[0], theirs.logpmf(counts))
    with np.errstate(divide="ignore"):
        below, above = (np.exp(ours.log_tail(counts, mean, None, side))[0] for side in (-1, 1))
    np.testing.assert_allclose([below, above], [theirs.cdf(counts - 1), theirs.sf(counts)])


@pytest.mark.parametrize(
    "shape", [StudentT(3), Huber(), Poisson(), NegativeBinomial(2), LogNormal()]
)
def test_simulated_readings_follow_their_likelihood(shape):
    predicted, deviation = np.full((40_000, 1), 5.0), np.array([0.8])
    readings = shape.sample(predicted, deviation, np.random.default_rng(0))
    below = np.exp(shape.log_tail(np.array([4.0]), predicted[:1], deviation, np.array(-1)))
    assert (readings < 4).mean() == pytest.approx(below.item(), abs=0.01)
