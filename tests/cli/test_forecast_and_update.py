import csv
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import Linear, Noisy, assert_same, exact_filter
from vfp_cli.runs.store.run import Run

RNG = np.random.default_rng(0)


class Pushed(Noisy):
    input_names = ("push",)
    bounds = (-3, None)

    def forecast(self, ensemble, start, stop, rng, inputs):
        with Path("calls").open("a") as calls:
            print(stop, file=calls)
        return super().forecast(np.tanh(ensemble), start, stop, rng) + inputs["push"]


def table(path):
    rows = list(csv.DictReader(Path(path).read_text().splitlines()))
    return {
        name: [row[name] if name == "date" else float(row[name]) for row in rows]
        for name in rows[0]
    }


def test_the_likelihood_and_the_forecast_are_the_kalman_filters(vfp):
    times, values, errors = np.arange(9.0), RNG.normal(size=(9, 3)), 0.3 * np.eye(3) + 0.2
    values[RNG.random(values.shape) < 0.3] = values[4] = np.nan
    np.savetxt("data.csv", np.column_stack([times, values]), delimiter=",", header="t,a,b,c")
    words = "model=custom model.source=tests.helpers:Linear filter=etkf members=6 output.every=4"
    run = vfp.run(f"{words} observations.path=data.csv 'observations.variance={errors.tolist()}'")
    before = run.path.read_bytes()
    assert vfp(f"forecast {run.path} --for 2.5 --csv out.csv").status == 0
    times, values = np.append(times, [9, 10, 10.5]), np.vstack([values, np.full((3, 3), np.nan)])
    means, covariances, densities = exact_filter(Linear(), 6, times, values, np.eye(3), errors)
    np.testing.assert_allclose(run["log_likelihood"], densities[:9], atol=1e-8)
    ahead = table("out.csv")
    assert ahead["time"] == [9, 10, 10.5]
    np.testing.assert_allclose(ahead["b_mean"], means[9:, 1], atol=1e-8)
    np.testing.assert_allclose(ahead["b_std"], np.sqrt(covariances[9:, 1, 1]), atol=1e-8)
    assert run.path.read_bytes() == before and (run.path.parent / "figures/forecast.png").exists()


def test_a_forecast_of_a_twin_stays_feasible(vfp):
    run = vfp.run("model=tracer cycles=5 filter=etkfp")
    assert vfp(f"forecast {run.path} --for 0.1 --every 0.05 --csv out.csv").status == 0
    columns = {name: own for name, own in table("out.csv").items() if "reading" not in name}
    means = np.array([own for name, own in columns.items() if name.endswith("mean")])
    np.testing.assert_allclose(means.mean(axis=0), [1, 1])


def test_future_inputs(vfp):
    Path("data.csv").write_text("date,x0,rain\n2024-01-01,0,1\n2024-01-02,1,2\n")
    Path("later.csv").write_text("date,rain\n2024-01-03,10\n2024-01-04,100\n")
    run = vfp.run("model=custom model.source=tests.helpers:Bucket observations.path=data.csv")
    assert vfp(f"forecast {run.path} --for 3 --inputs later.csv --csv out.csv").status == 0
    ahead = table("out.csv")
    assert ahead["x0_mean"] == [3, 13, 113] and ahead["date"][-1].startswith("2024-01-05")
    for words, cause in (
        ("--for 3", "'rain' ends at time 1"),
        ("--for 9 --inputs later.csv", "later.csv, line 3"),
        ("--for 0", "positive"),
        ("--for 1 --every 1e-9", "limit"),
    ):
        outcome = vfp(f"forecast {run.path} {words} --csv no.csv")
        assert outcome.status == 2 and cause in outcome.err and not Path("no.csv").exists()


ROWS = [
    f"{t},{a:.3f},{b:.3f},{push:.3f}\n" for t, (a, b, push) in enumerate(RNG.normal(size=(12, 3)))
]
ROWS[9] = "9,<0.5,,0.1\n"
PUSHED = f"model=custom model.source={__file__}:Pushed observations.path=data.csv"
PUSHED += " observations.variance=1"


def grow(rows):
    Path("data.csv").write_text("".join(["t,a,b,push\n", *ROWS[:rows]]))


@pytest.mark.parametrize(
    "words", ["smoother.lag=3 output.every=2", "filter.window=3", "filter=particle members=200"]
)
def test_three_updates_are_one_run(vfp, words):
    grow(1)
    path = vfp.run(f"{PUSHED} {words}").path
    for rows in (4, 7, 12):
        grow(rows)
        Path("calls").unlink(missing_ok=True)
        assert vfp(f"update {path} --out rows{rows}").status == 0
        path = Path(f"rows{rows}/run.h5")
    assert np.loadtxt("calls").min() == (5 if "window" in words else 7)
    whole = vfp.run(f"{PUSHED} {words}")
    assert_same(Run(path), whole)
    assert Run(path).config == whole.config and Run(path).status == "complete"


@pytest.mark.parametrize("changed", ["1,9,9,0\n", ROWS[1].rpartition(",")[0] + ",9\n", ""])
def test_an_update_refuses_changed_rows_and_a_used_folder(vfp, changed):
    grow(4)
    path = vfp.run(PUSHED).path
    assert "already holds a result" in vfp(f"update {path} --out {path.parent}").err
    Path("data.csv").write_text("".join(["t,a,b,push\n", ROWS[0], changed, *ROWS[2:]]))
    outcome = vfp(f"update {path} --out new")
    assert outcome.status == 2 and "has changed" in outcome.err and not Path("new").exists()
