import gc
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import Linear, Still, kalman, moments
from vfp_cli import (
    ETKF,
    ETKFP,
    LETKF,
    LETKFP,
    VFP,
    VFPDAE,
    VFPSTAB,
    Free,
    InputError,
    Localized,
    Lorenz63,
    Lorenz96,
    Outliers,
    Pendulum,
    RunError,
    Tracer,
    assimilate,
    twin_experiment,
)
from vfp_cli.filters.method import Analysis
from vfp_cli.observations.observation import Observation
from vfp_cli.runs.store.run import Run

RNG = np.random.default_rng(0)
PENDULUM = {"interval": 0.1, "variance": 0.1, "members": 30}


def test_every_filter_and_size_meets_the_same_truth_and_observations():
    results = [
        twin_experiment(
            Tracer(), cycles=5, interval=0.02, variance=1, filter=one, members=members, seed=seed
        )
        for one, members, seed in ((Free(), 5, 0), (VFP(diffusion=1.0), 9, 0), (Free(), 5, 1))
    ]
    for name in ("truth", "observations"):
        np.testing.assert_array_equal(results[0][name], results[1][name])
        assert not np.array_equal(results[0][name], results[2][name])


def test_the_first_row_updates_the_prior_and_an_empty_row_does_not_inflate():
    prior = RNG.normal(size=(6, 1))
    result = assimilate(Still(prior), [5, 6], [2, np.nan], variance=1, filter=ETKF(1.5), members=6)
    variance = 1.5**2 * prior.var(ddof=1)
    assert result.mean[0, 0] == pytest.approx((prior.mean() + 2 * variance) / (1 + variance))
    np.testing.assert_array_equal(result.ensemble[1], result.ensemble[0])
    assert result["inflation"].tolist() == [1.5, 1]


@pytest.mark.parametrize("one", [ETKF(), LETKF(radius=9.0), VFP(), VFPDAE(), ETKF("adaptive")])
def test_an_observation_without_predicted_spread_changes_nothing(one):
    prior = np.column_stack([np.full(6, 3.0), RNG.normal(size=6)])
    model = Still(prior, coordinates=[0, 1])
    result = assimilate(model, [0], [7], observed=[0], variance=1, filter=one, members=6)
    np.testing.assert_allclose(result.ensemble[0], prior, atol=1e-12)


def test_a_member_that_turns_nan_is_named():
    class Breaks(Linear):
        def forecast(self, ensemble, start, stop, rng):
            ensemble[4:5] = np.nan if stop > 2.5 else ensemble[4:5]
            return ensemble

    with pytest.raises(RunError, match="cycle 2: member 4 is not finite"):
        twin_experiment(Breaks(), cycles=9, interval=1, variance=1)


@pytest.mark.parametrize("lag", [2, 50])
@pytest.mark.parametrize("one", [ETKF(), ETKF(rotate=True)])
def test_the_smoother_equals_rauch_tung_striebel(lag, one):
    model, times, rows = Linear(), np.cumsum(RNG.uniform(0.2, 1, 8)), np.eye(3)[:2]
    values = RNG.normal(size=(8, 2))
    values[3] = np.nan
    steps = [model.propagator(gap) for gap in np.diff(times, prepend=times[0])]
    forecasts, analyses = [], [moments(model.initial_ensemble(7, None))]
    for step, row in zip(steps, values, strict=True):
        forecasts.append((step @ analyses[-1][0], step @ analyses[-1][1] @ step.T))
        analyses.append(
            forecasts[-1] if np.isnan(row[0]) else kalman(*forecasts[-1], rows, np.eye(2), row)
        )
    result = assimilate(
        model, times, values, observed="ab", variance=1, filter=one, members=7, lag=lag
    )
    for cycle in range(8):
        last = min(cycle + lag, 7)
        mean, covariance = analyses[last + 1]
        for k in range(last, cycle, -1):
            gain = analyses[k][1] @ steps[k].T @ np.linalg.inv(forecasts[k][1])
            mean = analyses[k][0] + gain @ (mean - forecasts[k][0])
            covariance = analyses[k][1] + gain @ (covariance - forecasts[k][1]) @ gain.T
        ours = moments(result["smoothed_ensemble"][cycle])
        np.testing.assert_allclose(ours[0], mean, atol=1e-8)
        np.testing.assert_allclose(ours[1], covariance, atol=1e-8)


@pytest.mark.parametrize("one", [ETKFP(1.04, True), VFPDAE(1.04, True), VFPSTAB(1.04, True)])
def test_smoothing_helps_keeps_the_constraints_and_leaves_the_filter_alone(one):
    plain, smoothed = (
        twin_experiment(Pendulum(), cycles=300, filter=one, lag=lag, **PENDULUM) for lag in (0, 5)
    )
    np.testing.assert_array_equal(plain.ensemble, smoothed.ensemble)
    assert smoothed["smoothed_mean_error"][50:].mean() < 0.8 * plain["mean_error"][50:].mean()
    assert (
        np.abs(Pendulum().constraints(smoothed["smoothed_ensemble"].reshape(-1, 8))).max() < 1e-11
    )


@pytest.mark.parametrize("one", [LETKF(1.04, radius=7.0), VFP(1.04, covariance=Localized(7.0))])
def test_a_local_smoother_helps(one):
    result = twin_experiment(
        Lorenz96(), cycles=300, interval=0.05, variance=1, filter=one, members=10, lag=4
    )
    assert result["smoothed_mean_error"][150:].mean() < 0.9 * result["mean_error"][150:].mean()


@pytest.mark.parametrize("one", [ETKFP(1.2), LETKFP(1.2, radius=0.2), VFPDAE(1.2, True)])
def test_the_tracer_is_never_negative_and_keeps_its_mass(one):
    result = twin_experiment(
        Tracer(), cycles=25, interval=0.02, variance=0.25, filter=one, members=20, lag=2
    )
    for name in ("ensemble", "smoothed_ensemble"):
        assert result[name].min() >= 0
        np.testing.assert_allclose(result[name].mean(axis=2), 1, rtol=1e-13)
    assert not result["projection_failures"].any()


def test_vfpstab_is_less_negative_than_vfp():
    free, pulled = (
        twin_experiment(Tracer(), cycles=25, interval=0.02, variance=0.25, filter=one)["crmse"][-1]
        for one in (VFP(), VFPSTAB())
    )
    assert pulled < 0.5 * free


@pytest.mark.parametrize("one", [ETKFP(1.5), VFPDAE(1.5)])
def test_observe_never_sees_an_inflated_member_outside_its_bounds(one):
    model = Still(RNG.uniform(0.02, 2, (20, 1)), bounds=(0.01, None), observe=np.log)
    result = assimilate(model, range(5), np.zeros(5), variance=1, filter=one, members=20)
    assert result.ensemble.min() >= 0.01


@pytest.mark.parametrize("one", [ETKFP(), VFPDAE()])
@pytest.mark.parametrize("side", [1, -1])
def test_an_ensemble_leaves_a_bound_that_it_has_collapsed_onto(one, side):
    model = Still(np.zeros((20, 1)), bounds=(0, None)[::side])
    values = side * np.repeat([-0.2, 4.0], 10)
    result = assimilate(model, range(20), values, variance=0.25, filter=one, members=20)
    assert not result.ensemble[9].any()
    assert side * result.mean[-1, 0] == pytest.approx(4, abs=0.1)


def test_an_initial_ensemble_outside_is_projected_with_a_notice(caplog):
    model = Still([[-1.0], [1.0], [2.0]], bounds=(0, None))
    result = assimilate(model, [0], [np.nan], variance=1, members=3)
    assert result.ensemble.ravel().tolist() == [0, 1, 2]
    assert "1 of the 3 initial members" in caplog.text


def test_constraints_that_nothing_satisfies_are_refused():
    model = Still(
        RNG.normal(size=(4, 2)), bounds=(0, 1), constraints=lambda x: x.sum(1, keepdims=True) - 5
    )
    with pytest.raises(InputError, match="cannot be brought onto"):
        assimilate(model, [0], [[1, 1]], variance=1, members=4)


def test_outliers_have_their_share_and_scale():
    result = twin_experiment(
        Lorenz96(),
        cycles=500,
        interval=0.05,
        variance=4,
        filter=Free(),
        members=2,
        outliers=Outliers(0.1, 5),
    )
    assert np.var(result["observations"] - result["truth"]) == pytest.approx(
        4 * (0.9 + 2.5), rel=0.08
    )


@pytest.mark.parametrize(("members", "lost"), [(24, False), (4, True)])
def test_only_a_filter_that_has_lost_track_says_so(caplog, members, lost):
    result = twin_experiment(
        Lorenz96(), cycles=600, interval=0.05, variance=1, filter=ETKF(1.03), members=members
    )
    assert (result["mean_error"][-1] > 1) == lost
    assert (f"lost track by cycle {result['lost_track'].argmax()}" in caplog.text) == lost
    assert result["lost_track"].any() == lost


@pytest.mark.parametrize(
    ("times", "values", "cause"),
    [
        ([0, 1], [1, "high"], "must be numbers"),
        ([0, 1], [1], "shape"),
        ([0, np.nan], [1, 2], "finite"),
    ],
)
def test_bad_arrays_are_refused(times, values, cause):
    with pytest.raises(InputError, match=cause):
        assimilate(Linear(1), times, values, variance=1)


@pytest.mark.parametrize(
    "words",
    [
        "model=kdv smoother.lag=1",
        "model=lorenz96",
        "model=reactor",
        "model=pendulum filter=etkfp",
        "model=lorenz63 filter=particle members=50",
    ],
)
def test_a_cycle_is_freed_without_the_garbage_collector(vfp, words):
    """The collector comes rarely, and until then a large model's cycles would fill the memory."""
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        vfp.run(f"{words} cycles=6")
        gc.collect()
        assert not [one for one in gc.garbage if type(one) in (Observation, Analysis)]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


def test_a_truth_that_fails_later_keeps_the_cycles_before(vfp, monkeypatch):
    forecast = Lorenz63.forecast

    def failing(self, ensemble, start, stop, rng):
        moved = forecast(self, ensemble, start, stop, rng)
        return moved * np.nan if len(ensemble) == 1 and stop > 5.5 else moved

    monkeypatch.setattr(Lorenz63, "forecast", failing)
    outcome = vfp("run model=lorenz63 filter=etkf observations.interval=1 hydra.run.dir=a")
    assert outcome.status == 1 and "cycle 5: the truth is not finite" in outcome.err
    assert Run(Path("a/run.h5")).done == 5
