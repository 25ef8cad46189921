import csv
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import VFP, assert_same
from vfp_cli.runs.store.run import Run


@pytest.mark.parametrize("launcher", ["basic", "joblib", "submitit_local"])
@pytest.mark.slow
def test_a_job_in_a_sweep_equals_the_run_alone(vfp, launcher):
    words = (
        f"run filter=etkf,vfpdae cycles=30 seed=3 hydra/launcher={launcher} hydra.sweep.dir=x -m"
    )
    done = subprocess.run([*VFP, *words.split()], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("complete") == 2
    assert_same(Run(Path("x/1/run.h5")), vfp.run("filter=vfpdae cycles=30 seed=3"))


def test_a_failed_job_does_not_stop_the_rest(vfp):
    outcome = vfp(
        "run -m filter=letkf,etkf +filter.radius=1 members=1,9 cycles=5 hydra.sweep.dir=x"
    )
    assert outcome.status == 1
    assert "no `coordinates`" in outcome.out and "members=1" in outcome.out
    assert Run(Path("x/3/run.h5")).status == "complete"
    assert "no `coordinates`" in vfp("report").out


def test_the_report_averages_over_seeds(vfp):
    vfp("run -m filter=etkf members=9,12 seed=0,1,2 cycles=20 hydra.sweep.dir=x")
    assert "±" in vfp("report x --csv table.csv").out
    rows = list(csv.DictReader(Path("table.csv").read_text().splitlines()))
    finals = [Run(Path(f"x/{job}/run.h5"))["rmse"][-1] for job in (3, 4, 5)]
    assert [row["members"] for row in rows] == ["9", "12"] and "cycles" not in rows[0]
    assert float(rows[1]["rmse"]) == pytest.approx(np.mean(finals))
    assert float(rows[1]["rmse_std"]) == pytest.approx(np.std(finals, ddof=1))


def test_the_report_marks_a_lost_filter(vfp):
    vfp.run("model=lorenz96 filter=etkf members=4 cycles=400")
    assert "lost track by cycle" in vfp.last.err and "lost track at cycle" in vfp("report").out
