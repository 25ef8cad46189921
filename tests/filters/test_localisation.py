"""The estimated taper, the serial update, and the filters and smoothers that use them."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from tests.helpers import Still, kalman
from vfp_cli import (
    ETKF,
    LETKFP,
    VFPDAE,
    Assimilator,
    InputError,
    Localized,
    assimilate,
    twin_experiment,
)
from vfp_cli.cli.studies.trust.large import Shuffled
from vfp_cli.cli.studies.trust.large_problems import (
    LargeProblem,
    Transport,
    draw_large_problem,
    error_and_spread,
    exact_moments,
)
from vfp_cli.filters import localisation
from vfp_cli.filters.serial import SerialUpdate
from vfp_cli.numerics.constraints.manifold import Manifold
from vfp_cli.numerics.constraints.system import Constraints, Smooth
from vfp_cli.numerics.covariance.estimated import (
    FALSE_ALARM,
    DistanceClasses,
    correlation_factor,
    left_out_errors,
    pair_weights,
)
from vfp_cli.numerics.covariance.taper import Taper, gaspari_cohn
from vfp_cli.runs.store.run import Run


def problem_of(layout, sensors, seed=0, size=120, cycles=40):
    return draw_large_problem(layout, sensors, size, np.random.default_rng(seed), cycles)


@given(st.integers(0, 999))
def test_the_serial_update_with_no_taper_is_the_kalman_filter(seed):
    rng = np.random.default_rng(seed)
    forecast, rows, values = rng.normal(size=(9, 5)), rng.normal(size=(3, 5)), rng.normal(size=3)
    ones = [lambda width=width: scipy.sparse.csr_array(np.ones((3, width))) for width in (5, 3)]
    mean, covariance = forecast.mean(axis=0), np.cov(forecast.T)
    anomalies, innovation = (forecast - mean) @ rows.T, values - rows @ mean
    update = SerialUpdate(Taper(*ones), np.arange(3), anomalies, innovation[None])
    expected = kalman(mean, covariance, rows, np.eye(3), values)
    np.testing.assert_allclose(update(forecast).mean(axis=0), expected[0], atol=1e-10)
    np.testing.assert_allclose(np.cov(update(forecast).T), expected[1], atol=1e-10)
    density = multivariate_normal(cov=rows @ covariance @ rows.T + np.eye(3)).logpdf(innovation)
    assert update.log_density - 1.5 * np.log(2 * np.pi) == pytest.approx(density)


@pytest.mark.parametrize(("samples", "members"), [(1, 10), (5, 40), (60, 20)])
def test_independent_variables_pass_for_correlated_at_the_stated_rate(samples, members):
    draws = np.random.default_rng(0).normal(size=(samples, 2, members, 400))
    squares = np.mean(
        [np.square(correlation_factor(a).T @ correlation_factor(b)) for a, b in draws], axis=0
    )
    share = pair_weights(squares, samples, members).nnz / squares.size
    assert share == pytest.approx(FALSE_ALARM, rel=0.2)


def test_the_fitted_radius_leaves_the_least_error_in_the_correlations():
    gaps = np.abs(np.subtract.outer(np.arange(150.0), np.arange(150.0)))
    true, rng = np.exp(-gaps / 4), np.random.default_rng(0)
    factors = [
        correlation_factor(rng.multivariate_normal(np.zeros(150), true, 20)) for _ in range(20)
    ]
    samples, classes = np.array([factor.T @ factor for factor in factors]), DistanceClasses(150)
    radius, _ = classes.fitted(sum(classes.totals(gaps, sample) for sample in samples), 20)
    radii = np.geomspace(1, 50, 60)
    errors = [np.square(samples * gaspari_cohn(gaps, each) - true).sum() for each in radii]
    assert radius == pytest.approx(radii[np.argmin(errors)], rel=0.15)


def test_leaving_a_member_out_has_its_closed_form():
    rng = np.random.default_rng(0)
    members = rng.normal(size=(12, 5)) @ rng.normal(size=(5, 5))
    members -= members.mean(axis=0)
    weights, squares = rng.uniform(0.1, 1, 4), []

    def gain(ensemble, degrees):
        scatter = np.cov(ensemble.T) * (len(ensemble) - 1) / degrees
        return np.linalg.solve(scatter[1:, 1:] + np.diag(1 / weights), scatter[1:, 0])

    for left_out, truth in enumerate(members):
        others = np.delete(members, left_out, axis=0)
        offset = truth - others.mean(axis=0)
        squares.append((offset[0] - gain(others, 10) @ offset[1:]) ** 2)
    expected = np.mean(squares) + np.square(gain(members, 10)).sum()
    assert left_out_errors(members[:, 0], members[:, 1:].T, weights[None]).mean() == pytest.approx(
        expected
    )


def test_the_exact_smoother_is_the_kalman_update_of_the_whole_path():
    problem = problem_of("two fields", "moving", seed=3, size=12, cycles=3)
    root, step = (part(np.eye(12)).T for part in (problem.model.driven, problem.model.carried))
    none = np.zeros((12, 12))
    path = np.block(
        [
            [2 * root, none, none],
            [2 * step @ root, root, none],
            [2 * step @ step @ root, step @ root, root],
        ]
    )
    read = ~np.isnan(problem.values.ravel())
    errors = np.diag(np.tile(problem.variances, 3)[read])
    mean, covariance = kalman(
        np.zeros(36), path @ path.T, np.eye(36)[read], errors, problem.values.ravel()[read]
    )
    means, variances = exact_moments(problem, lag=2)
    np.testing.assert_allclose(means.ravel(), mean, rtol=1e-6)
    np.testing.assert_allclose(variances.ravel(), covariance.diagonal(), rtol=1e-6)


@pytest.mark.parametrize(
    ("layout", "sensors", "seed"),
    [
        ("ring", "sparse", 1),
        ("plane", "dense", 2),
        ("network", "non-local", 3),
        ("two fields", "moving", 4),
    ],
)
def test_the_default_is_near_the_exact_filter_and_smoother(layout, sensors, seed):
    problem = problem_of(layout, sensors, seed)
    result, smoother = assimilate(**problem.arguments, lag=5), exact_moments(problem, 5)
    error, spread = error_and_spread(result.ensemble, exact_moments(problem))
    assert error < 1.1 and 0.85 < spread < 1.2 and not result.warnings
    error, spread = error_and_spread(result["smoothed_ensemble"], smoother)
    assert error < min(1.2, error_and_spread(result.ensemble, smoother)[0]) and 0.75 < spread < 1.2
    assert result["violation"].max() < 1e-12 and result["smoothed_violation"].max() < 1e-12


@pytest.mark.parametrize("layout", ["ring", "network"])
@pytest.mark.parametrize(
    "filter",
    [
        LETKFP(radius="auto"),
        VFPDAE(covariance=Localized("auto"), window=2),
        VFPDAE(diffusion=0.1, metric="covariance"),
    ],
    ids=["letkfp", "window", "diffusion"],
)
def test_every_method_takes_the_estimate(layout, filter):
    problem = problem_of(layout, "dense", cycles=20)
    result = assimilate(**problem.arguments, filter=filter)
    error, spread = error_and_spread(result.ensemble, exact_moments(problem))
    assert error < 1.12 and 0.85 < spread < 1.2


@pytest.mark.filterwarnings("ignore::vfp_cli.VfpWarning")
def test_accurate_observations_narrow_the_letkfs_radius():
    problem = problem_of("plane", "dense", cycles=10)
    usual, accurate = (
        assimilate(**problem.arguments | {"variance": share * problem.variances}, filter=LETKFP())
        for share in (1, 1e-3)
    )
    assert accurate["taper_radius"][0] < 0.75 * usual["taper_radius"][0]


def test_the_smoother_keeps_the_spread_of_many_random_walks_at_a_long_lag():
    same, rng = scipy.sparse.eye_array(22, format="csr"), np.random.default_rng(0)
    values = rng.normal(rng.normal(size=(90, 22)).cumsum(axis=0))
    walks = Transport(same, same, None, None)
    problem = LargeProblem("", "", walks, same, None, values, np.ones(22))
    smoothed = assimilate(**problem.arguments, lag=80)["smoothed_ensemble"]
    error, spread = error_and_spread(smoothed, exact_moments(problem, 80))
    assert error < 1.2 and 0.75 < spread < 1.2


def test_ten_members_track_a_shuffled_lorenz96_without_coordinates():
    model = Shuffled(40, np.random.default_rng(0))
    keys = {"cycles": 1200, "spinup": 300, "interval": 0.05, "variance": 1, "members": 10}
    scores = twin_experiment(model, **keys).scores
    assert scores["mean_error"] < 0.25 and 0.85 < scores["spread"] / scores["mean_error"] < 1.25


@pytest.mark.parametrize("placed", [False, True])
@given(seed=st.integers(0, 999))
def test_the_estimate_depends_on_no_units_and_no_order(placed, seed):
    rng = np.random.default_rng(seed)
    prior = scipy.ndimage.gaussian_filter1d(rng.normal(size=(12, 90)), 2)
    values = rng.normal(size=(3, 90))

    def analysis(order, units, length):
        places = {"coordinates": length * order} if placed else {}
        model = Still(prior[:, order] * units, **places)
        keys = {"variance": units**2, "members": 12}
        last = assimilate(model, range(3), values[:, order] * units, **keys).ensemble[-1]
        return (last / units)[:, np.argsort(order)]

    changed = analysis(rng.permutation(90), 10 ** rng.uniform(-4, 4, 90), 37.0)
    np.testing.assert_allclose(changed, analysis(np.arange(90), np.ones(90), 1.0), atol=1e-9)


@pytest.mark.parametrize("layout", ["ring", "network"])
def test_a_pickled_assimilator_keeps_what_it_has_learnt(layout):
    problem = problem_of(layout, "sparse", cycles=6)
    live = Assimilator(problem.model, observed=problem.observed, variance=problem.variances)
    for time, values in enumerate(problem.values):
        live = pickle.loads(pickle.dumps(live.update(time, values)))
    np.testing.assert_array_equal(live.ensemble, assimilate(**problem.arguments).ensemble[-1])


class Network(Transport):
    def __init__(self, layout):
        vars(self).update(vars(problem_of(layout, "dense", size=60).model))


@pytest.mark.parametrize("layout", ["ring", "network"])
def test_an_update_goes_on_from_the_stored_tapers_bit_for_bit(vfp, layout):
    rows = np.column_stack([np.arange(24), np.random.default_rng(0).normal(size=(24, 60))])
    header = ",".join(["time", *(f"x{place}" for place in range(60))])
    words = (
        f"model=custom model.source={__name__}:Network +model.params.layout={layout} members=12 "
        "observations.path=rows.csv observations.variance=4 smoother.lag=3"
    )
    np.savetxt("rows.csv", rows[:2], delimiter=",", header=header, comments="")
    assert vfp(f"run {words} hydra.run.dir=early").status == 0
    np.savetxt("rows.csv", rows, delimiter=",", header=header, comments="")
    outcome = vfp("update early --out late")
    assert outcome.status == 0 and "taper_" in outcome.out and "run again" not in outcome.err
    assert vfp("plot late").status == 0 and Path("late/figures/taper-vfpdae.png").exists()
    whole, late = vfp.run(words), Run(Path("late/run.h5"))
    for name in ("ensemble", "smoothed_ensemble", "log_likelihood"):
        np.testing.assert_array_equal(late[name], whole[name])


@pytest.mark.filterwarnings("ignore::vfp_cli.VfpWarning")
def test_past_the_limit_auto_is_refused_and_the_default_warns(monkeypatch):
    monkeypatch.setattr(localisation, "MAX_PAIRS", 1000)
    problem = problem_of("network", "dense", cycles=2)
    with pytest.raises(InputError, match=r"without coordinates.*past the limit"):
        assimilate(**problem.arguments, filter=LETKFP(radius="auto"))
    assert "too few" in assimilate(**problem.arguments).warnings[0]


@pytest.mark.filterwarnings("ignore::vfp_cli.VfpWarning")
def test_the_check_doubts_a_filter_with_no_taper_but_not_the_default():
    problem = problem_of("network", "moving", size=200)
    plain = assimilate(**problem.arguments, filter=ETKF()).check(budget=6)
    assert plain.verdict == "doubtful" and plain.calibration < 0.6
    default = assimilate(**problem.arguments, lag=2).check(budget=6)
    assert default.verdict != "doubtful"
    assert default.calibration == pytest.approx(0.96, abs=0.08)
    assert default.smoothed_calibration == pytest.approx(0.94, abs=0.1)


@pytest.mark.parametrize("keys", ["", "filter.perturbation=1", "filter.window=1"])
def test_an_estimated_radius_serves_a_smooth_target_as_that_number_would(vfp, keys):
    base = f"run model=kdv cycles=1 spinup=0 check.budget=0 {keys}"
    vfp(f"{base} hydra.run.dir=auto")
    estimated = Run(Path("auto/run.h5"))
    vfp(f"{base} covariance.radius={float(estimated['taper_radius'][0])!r} hydra.run.dir=given")
    given = Run(Path("given/run.h5"))
    tolerance = 0.05 if "window" in keys else 1e-9  # its weights come from the serial update
    np.testing.assert_allclose(estimated["mean"], given["mean"], atol=tolerance)


def test_what_a_taper_cuts_off_is_restored_by_equal_numbers_of_deviations():
    rng = np.random.default_rng(0)
    members, weights = rng.normal(0, [1, 10, 0.1], (8, 3)), np.array([2.0, -1.0, 30.0])
    manifold = Manifold(Constraints(Smooth(lambda states: states @ weights[:, None])), members)
    manifold.after_taper = True
    moves = manifold.project(members, manifold.metric("curvature", members)).ensemble - members
    in_deviations = np.abs(moves) / members.std(axis=0)
    np.testing.assert_allclose(in_deviations, in_deviations[:, :1].repeat(3, axis=1), rtol=1e-4)


def test_a_large_ensemble_is_updated_in_parts_as_it_would_be_whole(monkeypatch):
    problem = draw_large_problem("ring", "moving", 100, np.random.default_rng(0), cycles=4)
    whole = assimilate(**problem.arguments, filter=VFPDAE(rotate=True))
    monkeypatch.setattr("vfp_cli.support.arrays.SLAB_VALUES", 300)
    in_parts = assimilate(**problem.arguments, filter=VFPDAE(rotate=True))
    np.testing.assert_allclose(in_parts.ensemble, whole.ensemble, atol=1e-10)
