import os
import shutil
import signal
import subprocess
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import LocalCluster

from tests.helpers import EXAMPLES, VFP, Noisy, assert_same, wait_for
from vfp_cli import ETKF, ETKFP, Forecasting, InputError, RunError, twin_experiment
from vfp_cli.runs.store.run import Run

MODEL = """
import multiprocessing, os, signal, time
import numpy as np

def halve(value):
    return value / 2

class Walk:
    def __init__(self, fault="", chance=0.0):
        self.fault, self.chance = fault, chance

    def initial_ensemble(self, members, rng):
        return rng.normal(size=(members, 2))

    def forecast(self, ensemble, start, stop, rng):
        moved = np.sin(ensemble) + 0.5 * rng.normal(size=ensemble.shape)
        if self.fault == "pool" and stop == 1:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                pool.map(halve, [1])
        if rng.random() < self.chance:
            if self.fault == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            time.sleep(60 * (self.fault == "hang"))
            return moved * np.nan if self.fault == "void" else 1 / 0
        return moved
"""
WALK = "model=custom model.source=walk.py:Walk observations.variance=1 members=8 cycles=4"


@pytest.fixture(autouse=True)
def _model(vfp):
    Path("walk.py").write_text(MODEL)


def test_the_numbers_do_not_depend_on_workers_or_back_end(vfp):
    words = f"{WALK} filter.window=2"
    one = vfp.run(f"{words} forecast.workers=1")
    assert_same(vfp.run(f"{words} forecast.workers=2"), one)
    assert_same(vfp.run(f"{words} forecast.workers=2 forecast.backend=dask"), one)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        address = f"forecast.address={cluster.scheduler_address}"
        assert_same(vfp.run(f"{words} forecast.backend=dask {address}"), one)
    np.testing.assert_array_equal(vfp.run(words)["truth"], one["truth"])
    assert len(np.unique(one["ensemble"][-1])) == 16


@pytest.mark.parametrize("workers", ["null", "1"])
@pytest.mark.slow
def test_a_model_may_spawn_a_pool_of_its_own(workers):
    words = f"run {WALK} filter=etkf members=2 +model.params.fault=pool forecast.workers={workers}"
    done = subprocess.run([*VFP, *words.split()], capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("raise", "ZeroDivisionError"),
        ("void", "not finite"),
        ("kill", "died"),
        ("hang", "longer than"),
    ],
)
def test_a_failed_member_stops_the_run_or_is_replaced(vfp, fault, words):
    run = f"{WALK} filter=etkf +model.params.fault={fault} +model.params.chance=0.05 seed=3"
    run += " forecast.workers=2 forecast.timeout=2"
    stopped = vfp(f"run {run}")
    assert stopped.status == 1 and "member " in stopped.err and words in stopped.err
    replaced = vfp.run(f"{run} forecast.on_failure=replace")
    assert replaced["failed_members"].any() and np.isfinite(replaced["ensemble"]).all()
    assert f"{replaced['failed_members'].sum()} failed members replaced" in vfp.last.out


class Fragile(Noisy):
    def __init__(self, chance):
        super().__init__()
        self.chance = chance

    def forecast(self, ensemble, start, stop, rng):
        moved = super().forecast(ensemble, start, stop, rng)
        moved /= np.linalg.norm(moved, axis=1, keepdims=True)
        return np.where(rng.random((len(moved), 1)) < self.chance, np.nan, moved)

    def constraints(self, ensemble):
        return np.square(ensemble).sum(axis=1, keepdims=True) - 1


def test_a_few_replaced_members_are_feasible_and_cost_little_skill():
    settings = {"cycles": 300, "interval": 0.3, "variance": 0.05, "filter": ETKFP()}
    settings["forecasting"] = Forecasting(on_failure="replace")
    clean, mended = (twin_experiment(Fragile(chance), **settings) for chance in (0, 0.02))
    assert mended["failed_members"].sum() == pytest.approx(0.02 * 40 * 300, rel=0.2)
    assert mended["crps"].mean() < 1.1 * clean["crps"].mean() and mended["violation"].max() < 1e-12
    with pytest.raises(RunError, match=r"members failed, past the share forecast\.most_failed"):
        twin_experiment(Fragile(0.4), **settings)


def test_what_cannot_start_is_bad_input(vfp, monkeypatch):
    model = Noisy()
    model.lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be pickled"):
        twin_experiment(
            model, cycles=1, interval=1, variance=1, filter=ETKF(), forecasting=Forecasting(1)
        )
    monkeypatch.setattr("vfp_cli.models.dynamics.cluster.CONNECT_SECONDS", 0.3)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with LocalCluster(n_workers=0, processes=False, **local) as gone:
        address = gone.scheduler_address
    outcome = vfp(f"run {WALK} forecast.backend=dask forecast.address={address}")
    assert outcome.status == 2 and "no Dask scheduler answers" in outcome.err


PROGRAM = """
import sys
import numpy as np
from vfp_cli import Program

class Script(Program):
    scratch = "members"

    def __init__(self, code="", program=sys.executable):
        self.code, self.program = code, program

    def initial_ensemble(self, members, rng):
        return rng.normal(size=(members, 1))

    def prepare(self, folder, state, start, stop, rng, inputs):
        np.savetxt(folder / "state", state + rng.normal())
        return [self.program, "-S", "-c", self.code if stop > 1 else ""]

    def collect(self, folder):
        return np.loadtxt(folder / "state")
"""
SCRIPT = "model=custom model.source=script.py:Script observations.variance=1"
SCRIPT += " members=2 cycles=3 filter=etkf"


def test_a_programs_fault_is_shown_and_its_folder_kept(vfp):
    Path("script.py").write_text(PROGRAM)
    outcome = vfp(f"run {SCRIPT} +model.params.code=diverged")
    assert outcome.status == 1 and "status 1" in outcome.err and "'diverged' is not" in outcome.err
    assert len(list(Path("members").glob("*/output.txt"))) == 1
    outcome = vfp(f"run {SCRIPT} +model.params.program=no-such-solver")
    assert outcome.status == 2 and "'no-such-solver' is not found" in outcome.err


@pytest.mark.parametrize("workers", ["null", "2"])
@pytest.mark.slow
def test_a_second_ctrl_c_leaves_nothing_behind_and_the_run_resumes(vfp, workers):
    slow = Path("slow").absolute()
    code = f"import os, time; os.path.exists({str(slow)!r}) and (open('on', 'w'), time.sleep(300))"
    Path("script.py").write_text(PROGRAM.replace('code=""', f"code={code!r}"))
    words = f"{SCRIPT} forecast.workers={workers}"
    slow.touch()
    with subprocess.Popen([*VFP, "run", *words.split(), "hydra.run.dir=x"], process_group=0) as job:
        try:
            wait_for(lambda: list(Path().glob("members/*/on")))
            family = psutil.Process(job.pid).children(recursive=True)
            for _ in range(2):
                os.killpg(job.pid, signal.SIGINT)  # as a terminal does
                time.sleep(0.3)
            assert job.wait(60) == 130
        finally:
            job.kill()
    wait_for(lambda: not any(one.is_running() and one.status() != "zombie" for one in family))
    slow.unlink()
    assert vfp("resume x").status == 0
    assert_same(Run(Path("x/run.h5")), vfp.run(words))


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_example_in_c(vfp):
    shutil.copy(EXAMPLES / "oscillator.py", ".")
    subprocess.run(["cc", EXAMPLES / "oscillator.c", "-o", "oscillator"], check=True)
    words = "model=custom model.source=oscillator.py:Oscillator observations.variance=0.01"
    run = vfp.run(f"{words} members=10 cycles=8 forecast.workers=2")
    assert run["mean_error"][-1] < 0.15
