import csv
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import Still, quantiles
from vfp_cli import ETKF, ETKFP, VFPDAE, InputError, Particle, assimilate, twin_experiment

FILTERS = [(ETKF(), 40), (None, 40), (VFPDAE(window=2), 40), (Particle(), 4000)]


class Compass:
    state_names = ("heading",)

    def __init__(self, turn=360.0):
        self.angles = {"heading": turn}

    def initial_ensemble(self, members, rng):
        return quantiles(359, 2, members) % 360

    def forecast(self, ensemble, start, stop, rng):
        return (ensemble + 50 * (stop - start) + rng.normal(size=ensemble.shape)) % 360


def apart(one, other):
    return (one - other + 180) % 360 - 180


@pytest.mark.parametrize(("one", "members"), FILTERS)
def test_a_heading_of_359_read_as_1(one, members):
    result = assimilate(Compass(), [0], [1.0], variance=4, filter=one, members=members)
    assert apart(result.mean[0, 0], 0) == pytest.approx(0, abs=0.1)
    assert result.deviation[0, 0] == pytest.approx(2**0.5, rel=0.05)
    assert result["innovation"][0, 0] == pytest.approx(2)


@pytest.mark.parametrize(("one", "members"), FILTERS)
def test_a_turning_heading_scores_as_a_plain_number_does(one, members):
    class Unwound(Compass):
        def __init__(self):
            pass

        def initial_ensemble(self, members, rng):
            return quantiles(359, 2, members)

        def forecast(self, ensemble, start, stop, rng):
            return ensemble + 50 * (stop - start) + rng.normal(size=ensemble.shape)

    ours, plain = (
        twin_experiment(
            model, cycles=30, interval=1, variance=4, filter=one, members=members, lag=2
        )
        for model in (Compass(), Unwound())
    )
    assert ours.mean.min() >= 0 and ours.mean.max() <= 360
    for name in ("crps", "spread", "mean_error", "smoothed_mean_error", "forecast_error"):
        assert ours[name].mean() == pytest.approx(plain[name].mean(), rel=0.1), name


@pytest.mark.parametrize(("one", "members"), FILTERS)
def test_a_bearing_that_wraps_behind_the_sensor(one, members):
    prior = np.column_stack([np.full(members, -100.0), quantiles(0, 2, members)])
    model = Still(prior, observe=lambda x: np.arctan2(x[:, 1:], x[:, :1]), angles={"y0": 2 * np.pi})
    result = assimilate(model, [0], [-np.pi + 0.02], variance=0.02**2, filter=one, members=members)
    assert (result.mean[0, 1], result.deviation[0, 1]) == pytest.approx((-1, 2**0.5), abs=0.1)


@pytest.mark.parametrize("one", [ETKFP(), None, Particle()])
def test_a_quaternions_sign_has_no_effect(one):
    def residual(observed, predicted):
        return np.sign(predicted @ observed)[:, None] * observed - predicted

    rng = np.random.default_rng(0)
    prior, values = (rng.normal([0.5, 0.5, 0.5, 0.5], 0.05, (rows, 4)) for rows in (1000, 6))
    model = Still(prior, residual=residual, constraints=lambda q: (q**2).sum(1, keepdims=True) - 1)
    plain, flipped = (
        assimilate(model, range(6), values * signs, variance=0.0025, filter=one)
        for signs in (1, np.array([[1], [-1], [-1], [1], [-1], [1]]))
    )
    np.testing.assert_allclose(flipped.mean, plain.mean, atol=1e-6)
    np.testing.assert_allclose(flipped["forecast_error"], plain["forecast_error"], atol=1e-6)


def test_the_export_and_the_figures(vfp):
    Path("log.csv").write_text("time,heading\n0,1\n1,50\n7,352\n7.2,359\n")
    words = f"model=custom model.source={__file__}:Compass observations.variance=4"
    vfp.run(f"{words} observations.path=log.csv")
    assert vfp("export --csv out.csv").status == vfp("plot").status == 0
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert all(float(row["heading_q95"]) - float(row["heading_q05"]) < 8 for row in rows)
    assert abs(apart(float(rows[-1]["heading_mean"]), 0)) < 2


def test_faulty_angles_are_refused():
    with pytest.raises(InputError, match="must be a full turn"):
        assimilate(Compass(-1), [0], [1], variance=1)
    with pytest.raises(InputError, match="Did you mean 'heading'"):
        assimilate(
            Still(np.eye(2), state_names=("heading", "v"), angles={"headng": 360}),
            [0],
            [[1, 1]],
            variance=1,
        )
