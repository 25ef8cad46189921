import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.tasks.inference import drawn, exact
from vfp_cli import Forecasting, InputError, infer
from vfp_cli.tasks.inference import halves, likelihood, sampler
from vfp_cli.tasks.inference.transport import Transport


def misses(case, **keys):
    """The worst mean's error and deviation's factor, the evidence's error, and the result."""
    found = infer(case.model, case.times, case.values, **case.keys, **keys)
    means, deviations, log_evidence = case.exact()
    draws = np.array(list(found.draws.values()))
    error = np.abs((draws.mean(axis=1) - means) / deviations).max()
    factor = np.exp(np.abs(np.log(draws.std(axis=1) / deviations)).max())
    return error, factor, abs(found.log_evidence - log_evidence), found


@pytest.mark.parametrize("make", exact.CASES)
def test_an_exact_posterior(make):
    error, factor, evidence, found = misses(make(np.random.default_rng(0)))
    assert error < 0.2 and factor < 1.2 and evidence < 0.4
    approximate = ["approximate" in words for words in found.warnings]
    assert approximate == [True] * (make is exact.accurate_readings)
    assert (found.summary["particles"] == 1) == (make is exact.ridge)


class Line:
    priors = {"slope": stats.norm(0, 1)}

    def initial_ensemble(self, members, rng):
        return np.zeros((members, 1))

    def forecast(self, ensemble, start, stop, rng, parameters):
        return ensemble + parameters["slope"][:, None] * (stop - start)


def line(model=None, **keys):
    """The posterior of the slope is N(1, 1/15)."""
    return infer(model or Line(), range(4), [0, 1, 2.5, 3], **{"variance": 1} | keys)


def test_a_forecast_of_readings_has_the_uncertainty_of_the_parameters_and_the_errors():
    ahead = line().forecast([4, 10])
    np.testing.assert_allclose(ahead["x0_mean"], [4, 10], rtol=0.03)
    np.testing.assert_allclose(ahead["x0_std"], np.array([4, 10]) / 15**0.5, rtol=0.08)
    np.testing.assert_allclose(ahead["x0_reading_std"] ** 2, [1 + 16 / 15, 1 + 100 / 15], rtol=0.15)


def test_the_state_is_filtered_under_each_draw_also_in_whole_numbers():
    class Walk:
        priors, integer_names = {"stride": stats.uniform(8, 4)}, ("x0",)

        def initial_ensemble(self, members, rng):
            return np.zeros((members, 1))

        def forecast(self, ensemble, start, stop, rng, parameters):
            return ensemble + np.rint(rng.normal(0, parameters["stride"][:, None] * (stop - start)))

    found = infer(Walk(), range(3), [0, 10, 20], variance=4, draws=200)
    ahead = found.forecast([2.001, 3.001])
    assert ahead["x0_mean"].iloc[0] == pytest.approx(19.6, abs=1)
    assert ahead["x0_std"].iloc[1] == pytest.approx(10.3, rel=0.2)


@pytest.mark.parametrize("raises", [False, True])
def test_a_draw_on_which_the_model_fails_is_impossible_and_counted(raises):
    class Fragile(Line):
        def forecast(self, ensemble, start, stop, rng, parameters):
            if raises and (parameters["slope"] > 1).any():
                raise ValueError("too steep")
            moved = super().forecast(ensemble, start, stop, rng, parameters)
            return np.where(parameters["slope"][:, None] > 1, np.nan, moved)

    found = line(Fragile(), draws=400)
    assert found.draws["slope"].mean() == pytest.approx(1 - (2 / np.pi / 15) ** 0.5, abs=0.04)
    assert found.draws["slope"].max() <= 1 and found.summary["failed_draws"] > 50
    assert ("too steep" if raises else "not finite") in found.warnings[0]


def test_the_draws_do_not_depend_on_how_many_processes_weigh_them(monkeypatch):
    alone = line(draws=200).draws["slope"]
    monkeypatch.setattr(likelihood, "ALONE_SECONDS", -1)
    monkeypatch.setattr(likelihood, "cores", lambda: 2)
    np.testing.assert_array_equal(line(draws=200).draws["slope"], alone)


def test_the_forecast_workers_can_weigh_the_draws():
    found = infer(Line(), [0, 1], [0, 1], variance=1, draws=100, forecasting=Forecasting(workers=2))
    assert found.draws["slope"].mean() == pytest.approx(0.5, abs=0.25)


def test_halves_that_differ_are_run_again_and_then_warned_of(monkeypatch):
    monkeypatch.setattr(halves, "MAX_SHIFT", 0)
    found = line()
    assert (
        len(found.draws["slope"]) == 8000 and "two independent halves differ" in found.warnings[0]
    )


def test_a_prior_that_the_readings_contradict_is_named():
    found = line(priors={"slope": stats.norm(-5, 0.3)})
    assert "far upper tail of its prior" in found.warnings[0]


class Deaf:
    priors = Line.priors
    initial_ensemble = Line.initial_ensemble

    def forecast(self, ensemble, start, stop, rng):
        return ensemble


class Broken(Line):
    def forecast(self, ensemble, start, stop, rng, parameters):
        raise ValueError("no licence")


class Misnamed(Line):
    total_names = ("x1",)


@pytest.mark.parametrize(
    ("model", "priors", "words"),
    [
        (Line, {"slop": 1}, "Did you mean 'slope'"),
        (Line, {"slope": ["lognrm", 1]}, "Did you mean 'lognorm'"),
        (Line, {"slope": ["lognorm"]}, "the numbers s, loc, scale"),
        (Line, {"slope": stats.norm(0, -1)}, "no proper distribution"),
        (Line, {"slope": stats.uniform(0, np.inf)}, "no proper distribution"),
        (Line, {"slope": stats.norm}, "a distribution with its arguments"),
        (Line, {"slope": 2.0}, "no parameter with a prior"),
        (Deaf, None, "none of its methods has an argument `parameters`"),
        (Misnamed, None, "total_names names 'x1', which is no variable"),
        (Broken, None, "(?s)fails on every draw of the prior.*no licence"),
    ],
)
def test_bad_input(model, priors, words):
    with pytest.raises(InputError, match=words):
        line(model(), priors=priors)


@pytest.mark.parametrize("kind", drawn.KINDS)
def test_a_drawn_posterior(kind):
    problem = kind(np.random.default_rng(1), 12)
    shift, factor = problem.misses(problem.posterior())
    assert shift < 0.2 and factor < 1.2


def test_draws_that_have_not_mixed_are_warned_of_though_both_halves_share_the_bias(monkeypatch):
    monkeypatch.setattr(sampler, "MAX_MOVES", 1)
    monkeypatch.setattr(sampler, "MOVES_PER_DIMENSION", 0)
    monkeypatch.setattr(halves, "_difference", lambda *_: "")
    problem = drawn.funnel(np.random.default_rng(0), 18)
    found = problem.posterior()
    assert problem.misses(found)[0] > 0.5
    assert any("mix slowly" in words or "share a bias" in words for words in found.warnings)


@given(st.integers(0, 1000))
def test_the_transport_map_has_its_inverse_and_its_determinant(seed):
    rng = np.random.default_rng(seed)
    centre, scale, *noise = rng.standard_normal((5, 500))
    points = np.column_stack([centre, np.exp(scale / 3), *(centre**2 + np.exp(scale) * noise)])
    transport, point = Transport.fitted(points), points[:1]
    assert transport.parents
    mapped, log_determinant = transport.forward(point)
    np.testing.assert_allclose(transport.backward(mapped), point, atol=1e-9)
    slopes = (transport.forward(point + 1e-7 * np.eye(5))[0] - mapped) / 1e-7
    assert np.linalg.slogdet(slopes)[1] == pytest.approx(log_determinant[0], abs=1e-3)
