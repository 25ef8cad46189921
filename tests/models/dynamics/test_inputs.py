from pathlib import Path

import numpy as np
import pytest

from tests.helpers import Bucket, Linear, Still, assert_moments, exact_filter, quantiles
from vfp_cli import ETKF, ETKFP, InputError, assimilate

RNG = np.random.default_rng(0)
TIMES = np.array([0, 1, 1, 2.5, 3, 3, 3, 5])
VALUES, ERRORS = RNG.normal(size=(8, 2)), RNG.uniform(0.3, 2, (8, 2))
VALUES[3, 0] = np.nan
RAIN = dict(zip(np.unique(TIMES), RNG.uniform(0, 2, 5), strict=True))
MODEL = f"model=custom model.source={__file__}:Forced filter=etkf members=7"


class Forced(Linear):
    input_names = ("rain",)

    def forecast(self, ensemble, start, stop, rng, inputs):
        return super().forecast(ensemble, start, stop, rng) + inputs["rain"] * (stop - start)


def write(header, rows):
    shuffled = [",".join(map(str, rows[row])) for row in RNG.permutation(len(rows))]
    Path("data.csv").write_text("\n".join([header, *shuffled]))


@pytest.mark.parametrize("holds", ["after", "before"])
@pytest.mark.parametrize("long", [False, True])
def test_inputs_own_errors_repeats_and_any_order_give_the_kalman_filter(vfp, long, holds):
    if long:
        rows = [
            (t, name, VALUES[n, k], ERRORS[n, k])
            for n, t in enumerate(TIMES)
            for k, name in enumerate("ab")
        ]
        write("t,what,observation,sd", rows + [(t, "rain", value, "") for t, value in RAIN.items()])
    else:
        write(
            "t,a,b,sa,sb,rain", [(t, *VALUES[n], *ERRORS[n], RAIN[t]) for n, t in enumerate(TIMES)]
        )
    errors = "sd" if long else "'{a:sa,b:sb}'"
    run = vfp.run(
        f"{MODEL} observations.path=data.csv observations.deviation={errors} inputs.holds={holds}"
    )
    assert "were sorted" in vfp.last.err and "variance" not in vfp.last.err

    def drive(cycle):
        before = TIMES[max(cycle - 1, 0)]
        return RAIN[before if holds == "after" else TIMES[cycle]] * (TIMES[cycle] - before)

    covariances = [np.diag(row**2) for row in ERRORS]
    means, spreads, densities = exact_filter(
        Forced(), 7, TIMES, VALUES, np.eye(3)[:2], covariances, drive
    )
    last = np.append(np.diff(TIMES) > 0, True)
    assert_moments(run["ensemble"][last], means[last], spreads[last], 1e-9)
    assert run["log_likelihood"].sum() == pytest.approx(densities.sum(), abs=1e-9)


BUCKET = (
    "model=custom model.source=tests.helpers:Bucket observations.variance=1 inputs.path=rain.csv"
)


@pytest.mark.parametrize(
    ("holds", "total"),
    [("after", 3 * 1 + 6 * 10 + 3 * 100), ("before", 3 * 10 + 6 * 100 + 3 * 1000)],
)
def test_inputs_on_their_own_dates_cut_the_forecast_into_stretches(vfp, holds, total):
    Path("data.csv").write_text("date,x0\n2024-01-01 03:00,\n2024-01-01 15:00,\n")
    hours = zip((0, 6, 12, 18), (1, 10, 100, 1000), strict=True)
    Path("rain.csv").write_text("Date;P\n" + "".join(f"1 Jan 2024 {h}:00;{p}\n" for h, p in hours))
    run = vfp.run(
        f"{BUCKET} observations.path=data.csv observations.time_unit=hour "
        f"inputs.columns.P=rain inputs.holds={holds}"
    )
    assert run["mean"][-1, 0] == pytest.approx(total)


def test_a_twin_experiment_takes_inputs(vfp):
    Path("rain.csv").write_text("t,rain\n0,1\n0.1,2\n0.2,3\n")
    run = vfp.run(f"{BUCKET} cycles=3 observations.interval=0.1")
    np.testing.assert_allclose(run["truth"].ravel(), [0.1, 0.3, 0.6])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "t,rain\n0,1\n1,\n2,1\n3,1\n",
            "rain.csv, line 3, column 'rain': the input 'rain' has a gap",
        ),
        ("t,rain\n0,1\n1,1\n", "line 3, column 'rain': the input 'rain' ends at time 1"),
        ("t,rain\n1,1\n3,1\n", "begins at time 1"),
        ("t,rain\n0,1\n0,2\n3,1\n", "two values at this time"),
        ("t,rian\n0,1\n3,1\n", "inputs.columns.rian=rain"),
        ("date,rain\n2024-01-01,1\n", "another kind"),
    ],
)
def test_faulty_inputs_are_refused_before_the_run(vfp, text, words):
    Path("data.csv").write_text("t,x0\n0,0\n3,1\n")
    Path("rain.csv").write_text(text)
    outcome = vfp(f"run {BUCKET} observations.path=data.csv")
    assert outcome.status == 2 and words in outcome.err and not Path("outputs").exists()


def test_a_moving_sensor_may_be_in_two_places_at_one_time():
    model = Still(quantiles(0, 10, 40), input_names=("at",))
    model.observe = lambda ensemble, time, inputs: ensemble - inputs["at"] + time
    result = assimilate(model, [2, 2], [4, -2], variance=1e-4, inputs={"at": [1, 7]}, filter=ETKF())
    assert result.mean[-1, 0] == pytest.approx(3, abs=1e-4)


@pytest.mark.parametrize("one", [ETKFP(), ETKFP(window=2), None])
def test_a_constraint_follows_time_and_inputs(one):
    model = Still(RNG.dirichlet([5, 5], 40), input_names=("mass",))
    model.constraints = lambda x, time, inputs: x.sum(axis=1, keepdims=True) - inputs["mass"] - time
    result = assimilate(
        model,
        range(3),
        [0.5, 1.5, np.nan],
        observed=[0],
        variance=1,
        inputs={"mass": [1, 2, 4]},
        filter=one,
        lag=1,
    )
    for name in ("ensemble", "smoothed_ensemble"):
        np.testing.assert_allclose(result[name].sum(axis=2).T, [[1, 3, 6]] * 40)


def test_the_api_names_a_missing_input():
    with pytest.raises(InputError, match="needs the input 'rain'"):
        assimilate(Bucket(), [0, 1], [1, 2], variance=1)
    with pytest.raises(InputError, match="row 0: the input 'rain' has a gap"):
        assimilate(Bucket(), [0, 1], [1, 2], variance=1, inputs={"rain": [np.nan, 1]})
