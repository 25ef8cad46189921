"""The check and `Auto` from Python, on problems whose answers are known in another way."""

import pickle
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import Still
from tests.trust.problem import SmallModel, gaussian, simulated
from tests.trust.test_cases import first, scalar_filters
from vfp_cli import (
    ETKF,
    Assimilator,
    Auto,
    InputError,
    Lorenz96,
    Particle,
    assimilate,
    twin_experiment,
)
from vfp_cli.cli.studies.trust.answers import Answer
from vfp_cli.cli.studies.trust.judge import Score, run, solved_problem
from vfp_cli.tasks.checking import reference_runs
from vfp_cli.tasks.checking.moments import Gap, Moments
from vfp_cli.tasks.checking.reference_runs import Case, PairRunner, RunSettings

WALK = SmallModel(gaussian([0], 1), lambda x, time, rng: rng.normal(0.9 * x, 0.5))


def unknown_noise(states, time, rng):
    value, logarithm = states.T
    return np.column_stack([rng.normal(value, np.exp(logarithm)), logarithm])


def noise_problem(error, cycles=60):
    """x′ = x + eˢ·ε: the model, its observations, and the posterior of s on a grid."""
    model = SmallModel(gaussian([0, 0], 1), unknown_noise, observe=first)
    truth = SmallModel(gaussian([0, -0.7], [1, 0]), unknown_noise, observe=first)
    readings, grid = simulated(truth, error, cycles), np.linspace(-5, 4, 901)
    logarithms = scalar_filters(readings[:, 0], 1 + 0 * grid, np.exp(grid), error) - grid**2 / 2
    weights = np.exp(logarithms - logarithms.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    mean = weights @ grid
    return model, readings, Answer(mean, np.sqrt(weights @ grid**2 - mean**2))


def error_of_noise(result, right):
    return right.errors(Answer(result.mean[:, 1], result.deviation[:, 1]))


def test_a_wrong_run_is_doubted_and_the_size_of_its_error_is_told():
    model, readings, right = noise_problem(0.5)
    result = assimilate(model, range(60), readings, variance=0.25)
    check = result.check()
    assert (check.verdict, check.variable, check.weaker) == ("doubtful", "x1", False)
    assert check.error == pytest.approx(error_of_noise(result, right), rel=0.2)
    assert check.spread > 2 and "filter=Auto()" in check.advice and "not the model" in check.advice


def test_auto_is_right_where_the_default_is_not_and_its_choice_repeats():
    model, readings, right = noise_problem(0.5)
    result = assimilate(model, range(60), readings, variance=0.25, filter=Auto())
    assert error_of_noise(result, right) < 0.3 and result.choice.verdict == "verified"
    again = assimilate(
        model, range(60), readings, variance=0.25, filter=result.filter, members=result.members
    )
    np.testing.assert_array_equal(again.ensemble, result.ensemble)
    assert result.check().verdict == "verified"


def test_gaussian_runs_that_share_a_bias_verify_nothing(caplog):
    """Observations this accurate defeat particles, and no Gaussian update learns the noise."""
    model, readings, right = noise_problem(1e-5, 20)
    result = assimilate(model, range(20), readings, variance=1e-10, filter=ETKF(), members=2000)
    assert error_of_noise(result, right) > 1 and result.check(budget=3).verdict != "verified"
    chosen = assimilate(model, range(20), readings, variance=1e-10, filter=Auto(budget=3))
    assert chosen.choice.verdict == "unchecked" and "could not show" in caplog.text


def test_jumps_that_hide_in_a_wide_forecast_are_not_taken_for_gaussian():
    problem, answer = solved_problem(300, 176)
    result = run(problem, filter=ETKF(), members=400)
    assert Score.of(result.ensemble, answer).wrong and result.check(5).verdict != "verified"


@pytest.mark.parametrize("number", [0, 1, 2, 9, 11], ids=lambda number: f"kind {number}")
def test_the_estimated_error_is_near_the_true_one(number):
    problem, answer = solved_problem(3, number)
    result = run(problem)
    check, score = result.check(), Score.of(result.ensemble, answer)
    assert check.error == pytest.approx(score.error, abs=0.15)
    assert check.verdict == ("verified" if score.right else check.verdict) != "unchecked"
    assert check.weaker == ("weaker" in check.advice) and (check.weaker or number not in (1, 2))


def test_a_tighter_tolerance_takes_more_members_and_is_met():
    problem, answer = solved_problem(3, 0)
    loose, tight = (run(problem, filter=Auto(tolerance)) for tolerance in (0.5, 0.1))
    assert loose.members < 200 < tight.members
    assert Score.of(loose.ensemble, answer).error < 0.5
    assert Score.of(tight.ensemble, answer).error < 0.1


def test_a_lost_filter_of_many_variables_is_doubted_by_a_weaker_reference():
    settings = {"cycles": 60, "interval": 0.05, "variance": 1, "spinup": 20}
    check = twin_experiment(Lorenz96(), filter=ETKF(), members=5, **settings).check(budget=6)
    assert (check.verdict, check.weaker) == ("doubtful", True) and "share a bias" in check.advice


def test_particles_from_a_prior_that_ignores_its_generator_do_not_agree_by_dying_alike():
    model = SmallModel(lambda count, rng: np.random.default_rng(1).random((count, 3)) + 1)
    times, readings = range(60), np.random.default_rng(0).normal(1.5, 0.05, (60, 3))
    result = assimilate(model, times, readings, variance=0.0025, filter=Particle(jitter=0))
    assert result.deviation[-1].min() < 1e-9 and result.check(budget=4).verdict != "verified"


def test_whole_numbers_are_not_jittered():
    def step(states, time, rng):
        assert not (states[:, 0] % 1).any()
        return np.column_stack([states[:, 0], states[:, 1]])

    def draw(count, rng):
        return np.column_stack([rng.poisson(5, count), rng.normal(size=count)])

    model = SmallModel(draw, step)
    result = assimilate(model, range(30), [[6, 0]] * 30, variance=9, filter=Particle())
    assert len(np.unique(result.ensemble[-1, :, 1])) > 500


def test_a_slow_model_is_left_unchecked_within_the_budget():
    def slow(states, cycle, rng):
        time.sleep(0.002 * len(states))
        rows.append(len(states))
        return rng.normal(states)

    rows = []
    result = assimilate(
        SmallModel(gaussian([0], 1), slow), range(9), [0] * 9, variance=1, members=9
    )
    rows.clear()
    check = result.check(budget=0.1)
    assert (check.verdict, check.error) == ("unchecked", None) and max(rows) < 20
    assert "result.check(budget=" in check.advice


def test_a_prior_of_a_fixed_size_is_named_as_the_cause():
    model = SmallModel(lambda count, rng: np.linspace(-1, 1, 40)[:, None])
    check = assimilate(model, [0, 1], [0, 0], variance=1).check()
    assert check.verdict == "unchecked" and "initial_ensemble must return" in check.advice


def test_a_second_process_gives_the_same_opinion(monkeypatch):
    monkeypatch.setattr(reference_runs, "cores", lambda: 2)
    result = assimilate(WALK, range(9), simulated(WALK, 1, 9), variance=1)
    pairs = PairRunner(Case.of(result._run.experiment, np.arange(9), None))
    trials = [RunSettings(Particle(), 500, replicate) for replicate in (1, 2)]
    in_turn, at_once = (pairs.run(*trials, each, 60) for each in (0, 10))
    assert pairs._helper.pool is not None
    pairs.close()
    np.testing.assert_array_equal(at_once[1].moments.means, in_turn[1].moments.means)
    assert (at_once[0].moments.means != at_once[1].moments.means).all()


@given(st.floats(-12, 12), st.floats(-3, 3), st.floats(0.2, 5))
def test_a_gap_has_no_units(power, shift, factor):
    members = np.random.default_rng(0).normal(size=(50, 1))
    members = (members - members.mean()) / members.std(ddof=1)
    run, reference = (
        Moments.joined([Moments.of(10**power * one)]) for one in (factor * members + shift, members)
    )
    gap = Gap.between(run, reference, None)
    np.testing.assert_allclose([gap.errors[0], gap.spreads[0]], [abs(shift), factor], atol=1e-9)


def test_bad_input():
    model = Still(np.random.default_rng(0).normal(size=(40, 1)))
    result = assimilate(model, range(3), [0, 1, 2], variance=1)
    for make, words in (
        (lambda: result.check(budget=0), "budget=0: use a finite number above 0"),
        (lambda: Auto(tolerance=-1), "tolerance=-1"),
        (lambda: Auto(budget=float("nan")), "budget=nan"),
        (lambda: Assimilator(model, variance=1, filter=Auto()), "neither an Assimilator"),
        (pickle.loads(pickle.dumps(result)).check, "has lost its model"),
    ):
        with pytest.raises(InputError, match=words):
            make()
    model.ensemble += 1
    with pytest.raises(InputError, match="the model has changed"):
        result.check()
