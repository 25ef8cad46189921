import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import Linear, Noisy, assert_moments, exact_filter
from vfp_cli import (
    ETKF,
    ETKFA,
    ETKFP,
    LETKF,
    VFP,
    VFPDAE,
    VFPSTAB,
    InputError,
    Localized,
    Lorenz63,
    Lorenz96,
    Pendulum,
    StudentT,
    Tracer,
    assimilate,
    twin_experiment,
)


def record(seed, rows=9):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(rows, 2))
    values[rng.random(values.shape) < 0.3] = values[4] = np.nan
    return np.cumsum(rng.choice([0, 0.3, 1.1], rows)), values


@given(
    st.integers(0, 99), st.sampled_from([1, 2, 5, 99]), st.sampled_from([ETKF, ETKFP, VFP, VFPDAE])
)
def test_any_window_is_the_exact_kalman_filter(seed, window, kind):
    model, (times, values) = Linear(), record(seed)
    result = assimilate(
        model, times, values, observed="ab", variance=0.4, filter=kind(window=window), members=6
    )
    means, covariances, densities = exact_filter(
        model, 6, times, values, np.eye(3)[:2], 0.4 * np.eye(2)
    )
    assert_moments(result.ensemble, means, covariances, 1e-8)
    np.testing.assert_allclose(result["log_likelihood"], densities, atol=1e-8)
    assert result["iterations"].max() == 1


@pytest.mark.parametrize("window", [1, 3])
def test_with_additive_noise_a_linear_model_gains_and_loses_nothing(window):
    plain, windowed = (
        assimilate(
            Noisy(), *record(1), observed="ab", variance=0.4, filter=ETKF(1.1, window=own), lag=2
        )
        for own in (0, window)
    )
    for name in ("ensemble", "smoothed_ensemble"):
        np.testing.assert_allclose(windowed[name], plain[name], atol=1e-8)


def test_it_finds_the_most_likely_start_of_a_bent_model():
    class Cubing(Linear):
        def forecast(self, ensemble, start, stop, rng):
            return ensemble + ensemble**3

    model = Cubing(1)
    one = ETKF(window=1, iterations=30)
    result = assimilate(model, [0, 1], [np.nan, 10.0], variance=1e-4, filter=one, members=8)
    assert result.mean[1, 0] == pytest.approx(10, abs=0.01)
    assert result.deviation[1, 0] == pytest.approx(0.01, rel=0.1)
    assert (
        2 < result["iterations"][1] < 30 and result["model_runs"][1] == 1 + result["iterations"][1]
    )


@pytest.mark.parametrize("kind", [ETKF, VFP])
def test_it_nearly_halves_the_error_on_lorenz_63(kind):
    plain, windowed = (
        twin_experiment(
            Lorenz63(),
            cycles=500,
            interval=0.25,
            variance=2,
            members=10,
            filter=kind(1.02, True, window=own),
        )["mean_error"][50:].mean()
        for own in (0, 2)
    )
    assert windowed < min(0.7 * plain, 0.36)


@pytest.mark.parametrize("one", [ETKFP(1.0, True, window=6), VFPDAE(1.0, True, window=6)])
def test_the_pendulum_stays_feasible_and_beats_the_plain_filter(one):
    settings = {"cycles": 250, "interval": 0.1, "variance": 0.1, "members": 30}
    plain = twin_experiment(Pendulum(), filter=ETKFP(1.02, True), **settings)
    result = twin_experiment(Pendulum(), filter=one, lag=2, **settings)
    assert result["crps"][50:].mean() < 0.92 * plain["crps"][50:].mean()
    assert max(result["violation"].max(), result["smoothed_violation"].max()) < 1e-12


@pytest.mark.parametrize(
    "one", [LETKF(1.04, radius=7.0, window=2), VFP(1.04, covariance=Localized(8.0), window=2)]
)
def test_with_localisation(one):
    result = twin_experiment(
        Lorenz96(), cycles=300, interval=0.05, variance=1, filter=one, members=10
    )
    assert result["mean_error"][150:].mean() < 0.3 and result["iterations"].min() >= 1


@pytest.mark.parametrize("kind", [ETKFP, VFPDAE, VFPSTAB, ETKFA])
def test_with_noise_bounds_and_a_robust_likelihood(kind):
    plain, windowed = (
        twin_experiment(
            Tracer(),
            cycles=15,
            interval=0.02,
            variance=0.25,
            members=20,
            likelihood=StudentT(),
            filter=kind(1.04, window=own),
        )
        for own in (0, 2)
    )
    assert windowed["crps"].mean() < 1.3 * plain["crps"].mean()
    if kind in (ETKFP, VFPDAE):
        assert windowed.ensemble.min() >= 0 and windowed["violation"].max() < 1e-13


def test_a_model_that_does_not_repeat_itself_is_refused():
    class Careless(Linear):
        own = np.random.default_rng(0)

        def forecast(self, ensemble, start, stop, rng):
            return ensemble + self.own.normal(size=ensemble.shape)

    with pytest.raises(InputError, match="does not repeat itself"):
        twin_experiment(Careless(), cycles=3, interval=1, variance=1, filter=ETKF(window=1))
