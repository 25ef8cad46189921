import errno
import fcntl
import os
import signal
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import ROOT, VFP, assert_same, wait_for
from vfp_cli.runs.store.run import Run
from vfp_cli.runs.store.writer import Writer

# Model noise, filter noise, the smoother and adaptive inflation all carry something to resume.
# While the file `slow` exists the run takes a minute, so that it is surely caught under way.
MODEL = """
import os, time
import sys; sys.path.append(ROOT)
from tests.helpers import Linear

class Noisy(Linear):
    def forecast(self, ensemble, start, stop, rng):
        if os.path.exists("slow"):
            open(f"{os.getpid()}.pid", "w").close()
            time.sleep(0.1)
        return super().forecast(ensemble, start, stop, rng) + 0.1 * rng.normal(size=ensemble.shape)
""".replace("ROOT", repr(str(ROOT)))
WORDS = (
    "model=custom model.source=noisy.py:Noisy observations.variance=1 cycles=120 members=8 "
    "filter.inflation=adaptive filter.diffusion=0.1 integrator.max_steps=3 smoother.lag=3 "
    "output.every=2 filter.window=1"
)


@pytest.fixture
def whole(vfp):
    Path("noisy.py").write_text(MODEL)
    return vfp.run(WORDS)


def done(path):
    return Run(path).done if path.exists() else 0


@contextmanager
def under_way(words, path):
    Path("slow").touch()
    before = done(path)
    with subprocess.Popen([*VFP, *words.split()], stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_for(lambda: done(path) > before)
            yield process
        finally:
            process.kill()
            Path("slow").unlink(missing_ok=True)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_run_plots_and_resumes_bit_for_bit(vfp, whole, number):
    path = Path("x/run.h5")
    with under_way(f"run {WORDS} hydra.run.dir=x", path) as process:
        refused = vfp("resume x")
        process.send_signal(number)
        assert process.wait() == (-9 if number == signal.SIGKILL else 130)
    assert refused.status == 2 and "still running" in refused.err
    assert Run(path).status == "interrupted"
    assert vfp("plot x").status == vfp("resume x").status == 0
    assert_same(Run(path), whole)


@pytest.mark.slow
def test_a_full_disk_at_any_of_twenty_writes_loses_nothing(vfp, whole, monkeypatch):
    put = Writer._put
    monkeypatch.setattr("vfp_cli.runs.scoring.scores.BLOCK_VALUES", 8 * 3 * 5)
    for turn, count in enumerate(np.random.default_rng(0).integers(1, 120, 20)):
        writes = iter(range(count))

        def failing(self, name, row, values, writes=writes):
            if next(writes, None) is None:
                put(self, name, row, np.full_like(values, 7))  # a torn write
                raise OSError(errno.ENOSPC, "No space left on device")
            put(self, name, row, values)

        with monkeypatch.context() as patch:
            patch.setattr(Writer, "_put", failing)
            outcome = vfp("resume x" if turn else f"run {WORDS} hydra.run.dir=x")
        assert outcome.status == 1 and "No space left" in outcome.err
    assert vfp("resume x").status == 0
    assert_same(Run(Path("x/run.h5")), whole)


def test_a_sweep_resumes(vfp, whole):
    with under_way(f"run -m {WORDS} seed=1,0 hydra.sweep.dir=x", Path("x/0/run.h5")):
        pass
    assert "not started" in vfp("report x").out
    assert vfp("resume x").status == 0
    assert_same(Run(Path("x/1/run.h5")), whole)
    assert_same(Run(Path("x/0/run.h5")), vfp.run(f"{WORDS} seed=1"))


@pytest.mark.slow
def test_a_pre_empted_cluster_job_continues(whole):
    path = Path("x/0/run.h5")
    words = f"run -m {WORDS} hydra/launcher=submitit_local hydra.sweep.dir=x"
    with under_way(words, path) as process:
        os.kill(int(next(Path().glob("*.pid")).stem), signal.SIGUSR2)  # as SLURM does
        wait_for(lambda: len(list(Path().glob("*.pid"))) == 2)
        Path("slow").unlink()
        assert process.wait() == 0, process.stderr.read()
    assert_same(Run(path), whole)


def test_resuming_a_finished_run_changes_nothing(vfp, whole):
    before = whole.path.read_bytes()
    assert vfp(f"resume {whole.path}").status == 0
    assert whole.path.read_bytes() == before


def test_a_changed_model_is_not_resumed(vfp, whole):
    with under_way(f"run {WORDS} hydra.run.dir=x", Path("x/run.h5")):
        pass
    Path("noisy.py").write_text(MODEL.replace("0.1 * rng", "0.2 * rng"))
    outcome = vfp("resume x")
    assert outcome.status == 2 and "has changed" in outcome.err


@pytest.mark.slow
def test_a_second_signal_ends_a_call_that_python_cannot_interrupt(vfp):
    words = "model=lorenz63 filter=etkf cycles=2"
    vfp.run(words)  # so that the kernel is compiled
    command = [*VFP, "run", *words.split(), "model.step=1e-8", "members=1000", "hydra.run.dir=x"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert "cycle 0 of 2" in process.stderr.readline()
            for _ in range(2):
                time.sleep(1)
                process.terminate()
            assert process.wait(60) == 130 and "vfp resume x" in process.stderr.read()
        finally:
            process.kill()
    assert Run(Path("x/run.h5")).status == "interrupted"


@pytest.mark.slow
def test_the_last_time_out_is_not_blamed_on_the_model(whole):
    words = f"run -m {WORDS} hydra/launcher=submitit_local hydra.sweep.dir=x"
    with under_way(f"{words} hydra.launcher.timeout_min=5", Path("x/0/run.h5")) as process:
        killed = set()
        while process.poll() is None:
            for file in set(Path().glob("*.pid")) - killed:
                killed.add(file)
                os.kill(int(file.stem), signal.SIGUSR2)
            time.sleep(0.1)
    assert "time limit" in Path("x/0/error.txt").read_text()
    assert Run(Path("x/0/run.h5")).status == "interrupted"


def test_a_launchers_time_out_is_named(vfp, whole):
    Path("slow").touch()
    launcher = "hydra/launcher=joblib hydra.launcher.n_jobs=2 hydra.launcher.timeout=1"
    outcome = vfp(f"run -m {WORDS} seed=0,1 {launcher}")
    assert outcome.status in (1, 2) and "hydra.launcher.timeout=1" in outcome.out


@pytest.mark.slow
def test_a_reader_that_locks_the_file_does_not_keep_the_run_from_completing(
    vfp, whole, monkeypatch
):
    monkeypatch.setenv("HDF5_USE_FILE_LOCKING", "TRUE")
    path = Path("x/run.h5")
    with under_way(f"run {WORDS} hydra.run.dir=x", path) as process, path.open() as reader:
        fcntl.flock(reader, fcntl.LOCK_SH)  # as HDF5 does
        Path("slow").unlink()
        assert process.wait() == 0
    assert Run(path).status == "complete"


def test_the_rows_reach_the_disk_before_their_count(vfp, monkeypatch):
    counts, sync = [], os.fsync
    path = Path("x/run.h5")
    monkeypatch.setattr(os, "fsync", lambda file: (counts.append(done(path)), sync(file)))
    assert vfp("run model=lorenz63 filter=etkf cycles=3 hydra.run.dir=x").status == 0
    assert counts[counts.index(3) - 1] < 3 and counts.index(3) >= 2
