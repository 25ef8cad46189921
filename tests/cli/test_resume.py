import errno
import os
import signal
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from tests.support import ROOT, VFP, assert_same
from vfp_cli.results.reader import Run
from vfp_cli.results.writer import Writer

# Model noise, filter noise, the smoother and adaptive inflation all carry something to resume.
# While the file `slow` exists the run takes a minute, so that it is surely caught under way.
MODEL = """
import os, time
import sys; sys.path.append(ROOT)
from tests.support import Linear

class Noisy(Linear):
    def forecast(self, ensemble, start, stop, rng):
        if os.path.exists("slow"):
            open(f"{os.getpid()}.pid", "w").close()
            time.sleep(0.1)
        return super().forecast(ensemble, start, stop, rng) + 0.1 * rng.normal(size=ensemble.shape)
""".replace("ROOT", repr(str(ROOT)))
WORDS = (
    "model=custom model.source=noisy.py:Noisy observations.variance=1 cycles=300 members=8 "
    "filter.inflation=adaptive filter.diffusion=0.1 integrator.max_steps=3 smoother.lag=3 "
    "output.every=2"
)


@pytest.fixture
def whole(vfp):
    Path("noisy.py").write_text(MODEL)
    return vfp.run(WORDS)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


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


def test_a_full_disk_at_any_of_twenty_writes_loses_nothing(vfp, whole, monkeypatch):
    put = Writer._put
    monkeypatch.setattr("vfp_cli.experiment.scores.BLOCK_VALUES", 8 * 3 * 5)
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
