"""Two models in one result, a process that outlives its job, and other silent faults."""

import json
import shlex
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import LocalCluster

from tests.helpers import VFP, wait_for
from vfp_cli import ETKF, Forecasting, InputError, assimilate

MODEL = """
import os, time
from pathlib import Path
from scipy import stats
from vfp_cli import Program

class Walk:
    def __init__(self, noise=1.0):
        self.noise = noise

    def initial_ensemble(self, members, rng):
        return rng.normal(size=(members, 1))

    def forecast(self, ensemble, start, stop, rng):
        from physics.rates import DECAY

        return rng.normal(DECAY * ensemble, self.noise) + float(os.environ.get("SHIFT", 0))

class Slow(Walk):
    priors = {"rate": stats.norm()}

    def forecast(self, ensemble, start, stop, rng, parameters):
        if "VFP_WORKER" in os.environ:
            Path("busy").touch()
            time.sleep(100)
        return ensemble

class Outside(Program, Walk):
    def prepare(self, folder, *others):
        return ["sh", "-c", f"sleep 100 & touch {Path.cwd()}/busy; wait"]

    def collect(self, folder): ...
"""
WALK = (
    "model=custom model.source=guarded.py:Walk observations.path=data.csv observations.variance=1"
)


@pytest.fixture(autouse=True)
def _files(vfp, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name in ("guarded", "physics", "physics.rates"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    Path("guarded.py").write_text(MODEL)
    Path("physics").mkdir()
    Path("physics/rates.py").write_text("DECAY = 0.5")
    Path("data.csv").write_text("t,x0\n0,1\n2,2\n")


def test_an_edited_module_stops_an_update_and_a_sweep(vfp):
    run = vfp.run(WALK)
    assert vfp(f"run -m {WALK} seed=0,1 hydra.sweep.dir=sweep").status == 0
    Path("sweep/1/run.h5").unlink()
    Path("physics/rates.py").write_text("DECAY = 0.6")
    for line in (f"update {run.path} --out later", "resume sweep"):
        outcome = vfp(line)
        assert outcome.status == 2 and "has changed" in outcome.err
    Path("physics/rates.py").write_text("DECAY = 0.5")
    assert vfp("resume sweep").status == 0


@pytest.mark.parametrize(("rows", "more"), [("1,5\n", ""), ("3,5\n", "members=50")])
def test_an_update_that_is_refused_gives_a_command_that_works(vfp, rows, more):
    run = vfp.run(WALK)
    Path("data.csv").write_text(Path("data.csv").read_text() + rows)
    outcome = vfp(f"update {run.path} {more} --out later")
    assert outcome.status == 2
    assert vfp.run(outcome.err.partition("`vfp run ")[2].partition("`")[0]).done == 3


@pytest.mark.parametrize(
    "words",
    [
        "run model.source=guarded.py:Outside filter=etkf",
        "fit model.source=guarded.py:Slow 'observations.variance=interval(1,2)'",
        "infer model.source=guarded.py:Slow forecast.workers=2",
        "run model.source=guarded.py:Slow forecast.backend=dask",
    ],
)
def test_nothing_outlives_a_kill(words):
    command, *own = shlex.split(words)
    fixed = [one for one in WALK.split() if not (command == "fit" and "variance" in one)]
    with subprocess.Popen([*VFP, command, *fixed, *own]) as job:
        wait_for(Path("busy").exists)
        children = psutil.Process(job.pid).children(recursive=True)
        job.send_signal(signal.SIGKILL)

    def lives(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    assert children
    wait_for(lambda: not any(map(lives, children)), 10)


def test_a_full_disk_in_a_fit_is_one_line(vfp, monkeypatch):
    opened = Path.open

    def open_full(path, mode="r", *others, **keys):
        return opened(Path("/dev/full") if mode == "a" else path, mode, *others, **keys)

    monkeypatch.setattr(Path, "open", open_full)
    outcome = vfp(f"fit {WALK} '+model.params.noise=interval(1,2)' hydra.run.dir=fit")
    assert outcome.status == 1 and "No space left" in outcome.err and "vfp resume" in outcome.err
    assert json.loads(Path("fit/fit-plan.json").read_text())["ranges"]
    assert "an encoding" in vfp(f"run {WALK} observations.encoding=hex").err


def test_a_cluster_that_has_no_workers_yet_says_so_and_gets_the_variables(vfp):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    with LocalCluster(n_workers=0, threads_per_worker=1, protocol="tcp://", **local) as cluster:
        threading.Timer(3, cluster.scale, [1]).start()
        words = f"forecast.backend=dask forecast.address={cluster.scheduler_address}"
        run = vfp.run(f"{WALK} {words} filter=free members=4 +hydra.job.env_set.SHIFT=100")
    assert "has no workers" in vfp.last.err and run["mean"][-1] > 90


class Ticking:
    clock = 0

    def initial_ensemble(self, members, rng):
        return rng.normal(size=(members, 1))

    def forecast(self, ensemble, start, stop, rng):
        self.clock += stop - start
        return ensemble + self.clock


def filtered(model, workers):
    keys = {"filter": ETKF(), "members": 4, "forecasting": Forecasting(workers)}
    return assimilate(model, range(3), np.zeros(3), variance=1, **keys)


@pytest.mark.parametrize("workers", [None, 2])
def test_a_model_with_its_own_clock_is_noticed(workers):
    assert "keeps a state between calls" in filtered(Ticking(), workers).warnings[0]


def test_a_model_that_cannot_be_pickled_is_named():
    model = Ticking()
    model.lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be pickled"):
        filtered(model, 1)


@pytest.mark.slow
def test_a_worker_that_is_replaced_for_its_size_still_has_the_model():
    class Growing(Ticking):
        def forecast(self, ensemble, start, stop, rng):
            import time

            self.table = np.ones(45_000_000)
            time.sleep(0.2)
            return ensemble

    assert np.isfinite(filtered(Growing(), 1).mean).all()
