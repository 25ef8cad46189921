import csv
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray

from tests.helpers import INFLUENZA, ROOT, assert_same
from vfp_cli import Pendulum
from vfp_cli.runs.scoring import scores
from vfp_cli.runs.store.run import Run


def test_the_stored_scores_follow_from_the_stored_ensembles(vfp):
    run = vfp.run("model=pendulum filter=etkf cycles=300 spinup=20 members=12")
    ensembles = run["ensemble"]
    errors = ensembles - run["truth"][:, None]
    scaled = Pendulum().constraints(ensembles.reshape(-1, 8)).reshape(300, -1, 5) / [
        1,
        1,
        1,
        1,
        56.17409791,
    ]
    pairs = np.abs(ensembles[:, :, None] - ensembles[:, None]).mean(axis=(1, 2, 3))
    expected = {
        "member_error": np.sqrt(np.square(errors).mean(axis=(1, 2))),
        "mean_error": np.sqrt(np.square(errors.mean(axis=1)).mean(axis=1)),
        "spread": np.sqrt(ensembles.var(axis=1, ddof=1).mean(axis=1)),
        "crps": np.abs(errors).mean(axis=(1, 2)) - pairs / 2,
        "violation": np.sqrt(np.square(scaled).mean(axis=(1, 2))),
        "time_mean": ensembles[20:].mean(axis=(0, 1)),
        "rank_counts": [np.bincount(row, minlength=13) for row in (errors < 0).sum(axis=1)],
    }
    for name, own in (("rmse", "member_error"), ("crmse", "violation")):
        running = np.sqrt(np.cumsum(expected[own][20:] ** 2) / np.arange(1, 281))
        expected[name] = np.append(np.full(20, np.nan), running)
    for name, values in expected.items():
        np.testing.assert_allclose(run[name], values, rtol=1e-8, err_msg=name)


def test_it_opens_in_xarray_with_named_dimensions(vfp):
    run = vfp.run("model=kdv cycles=10 output.every=4 smoother.lag=2")
    with xarray.open_dataset(run.path, engine="h5netcdf") as data:
        assert data.ensemble.dims == data.smoothed_ensemble.dims == ("snapshot", "member", "state")
        assert data.observations.dims == ("cycle", "observation")
        assert data.snapshot_cycle.values.tolist() == [0, 4, 8]
        assert (data.attrs["format_version"], data.attrs["status"]) == (1, "complete")
        assert np.isfinite(data.smoothed_ensemble).all()


@pytest.mark.parametrize("name", ["letkfp", "vfpdae"])
def test_the_numbers_do_not_depend_on_blocks_or_threads(vfp, monkeypatch, name):
    words = f"model=navier_stokes model.warmup_days=2 cycles=4 filter={name} smoother.lag=1"
    whole = vfp.run(f"{words} threads=1")
    monkeypatch.setattr(scores, "BLOCK_VALUES", 1)
    assert_same(vfp.run(f"{words} threads=3"), whole)


def test_a_blow_up_names_its_cycle_and_member_and_keeps_the_rest(vfp):
    outcome = vfp(
        "run model=lorenz96 filter=etkf filter.inflation=3 observations.indices=[0] hydra.run.dir=x"
    )
    run = Run(Path("x/run.h5"))
    assert (outcome.status, run.status) == (1, "failed")
    assert f"cycle {run.done}: member " in outcome.err and "model.step" in outcome.err
    assert run.done > 1 and np.isfinite(run["ensemble"]).all()
    assert vfp("plot x").status == vfp("report x").status == 0


@pytest.mark.parametrize("command", ["plot", "report", "resume", "export --csv out.csv"])
def test_a_missing_foreign_or_cut_off_file_is_named(vfp, command):
    Path("cut.h5").write_bytes(vfp.run("cycles=2").path.read_bytes()[:9000])
    Path("text.h5").write_text("hello")
    h5py.File("other.h5", "w").close()
    reasons = {
        "none": "does not exist",
        "cut": "cut off",
        "text": "not an HDF5",
        "other": "not a vfp result",
    }
    for name, reason in reasons.items():
        outcome = vfp(f"{command} {name}.h5")
        assert outcome.status == 2 and f"{name}.h5" in outcome.err and reason in outcome.err


def test_the_first_format_still_opens_plots_and_resumes(vfp):
    for name in ("complete", "interrupted"):
        Path(name).mkdir()
        shutil.copyfile(ROOT / f"tests/data/format-1/{name}.h5", f"{name}/run.h5")
    assert "interrupted after 6 of 12" in vfp("report .").out
    assert vfp("plot .").status == vfp("resume interrupted").status == 0
    resumed, whole = Run(Path("interrupted/run.h5")), Run(Path("complete/run.h5"))
    for name in ("ensemble", "rmse", "observations"):
        np.testing.assert_allclose(resumed[name], whole[name], atol=1e-8)


@pytest.mark.parametrize("name", ["vfpdae", "particle"])
def test_a_run_of_the_second_release_opens_resumes_and_is_checked(vfp, name):
    shutil.copyfile(ROOT / f"tests/data/8627f1a/{name}.h5", "run.h5")
    before = Run(Path("run.h5"))
    kept = before["ensemble"]
    assert vfp("plot .").status == vfp("resume .").status == 0
    after = Run(Path("run.h5"))
    np.testing.assert_array_equal(after["ensemble"][:6], kept)
    assert (before.done, after.done, after.config) == (6, 12, before.config)
    assert after["mean_error"][-1] < 3 * after["spread"][-1]
    assert vfp("check . --budget 2").status in (0, 1) and Path("check.json").exists()


def test_the_export(vfp):
    run = vfp.run(f"{INFLUENZA} smoother.lag=3")
    assert vfp("export --csv out.csv").status == 0
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    infected, row = run["ensemble"][5, :, 1], rows[5]
    assert (len(rows), row["date"][:10]) == (14, "1978-01-27")
    expected = {
        "time": 5,
        "I_mean": infected.mean(),
        "I_std": infected.std(ddof=1),
        "I_q95": np.quantile(infected, 0.95),
        "I_smoothed_mean": run["smoothed_ensemble"][5, :, 1].mean(),
    }
    assert {name: float(row[name]) for name in expected} == pytest.approx(expected)


def test_an_export_does_not_replace_a_users_file(vfp):
    vfp.run("cycles=2")
    Path("data.csv").write_text("t,x\n")
    assert vfp("export --csv data.csv").status == 2
    assert Path("data.csv").read_text() == "t,x\n"
