"""Time and memory of runs. As a script, it times one run in a process that is warmed up.

Work on one thread is timed by the processor, since a shared machine steals from the wall clock.
"""

import contextlib
import io
import os
import shlex
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tests.helpers import VFP

LAUNCHER = """
import os, sys, time
began = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
seconds, processor = time.perf_counter() - began, usage.ru_utime + usage.ru_stime
print(os.waitstatus_to_exitcode(status), seconds, processor, usage.ru_maxrss)
"""
"""A child's peak memory starts at its parent's, so the parent has to be small."""


@dataclass
class Cost:
    seconds: float
    processor: float
    megabytes: float
    output: str


def process(arguments, **environment):
    """The wall time and peak memory of a whole command, run in an empty folder."""
    launcher = [sys.executable, "-c", LAUNCHER, *arguments]
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(
            launcher, cwd=folder, env=os.environ | environment, capture_output=True, text=True
        )
    output, _, last = done.stdout.rstrip().rpartition("\n")
    status, seconds, processor, peak = map(float, last.split())
    assert status in (0, 2), done.stderr
    return Cost(seconds, processor, peak / (1e6 if sys.platform == "darwin" else 1e3), output)


def command(words, **environment):
    return process([*VFP, *shlex.split(words)], **environment)


def in_process(words, clock=time.process_time):
    """The seconds that a run takes to build, cycle, score and write; and its scores."""
    from vfp_cli.cli import job
    from vfp_cli.cli.config.compose import compose_jobs
    from vfp_cli.reports.summary import summarise
    from vfp_cli.runs.spec import SWEEP_JOB, Spec
    from vfp_cli.runs.store.run import Run

    config = compose_jobs(["threads=1", *shlex.split(words)]).jobs[0].config
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        began = clock()
        job.start(Spec.of(config, door=SWEEP_JOB), Path(folder), "")
        return clock() - began, summarise(Run(Path(folder) / "run.h5"))


def warmed(words):
    """`in_process`, in a process of its own so that its peak memory shows."""
    root = str(Path(__file__).parents[2])
    cost = process([sys.executable, "-m", __name__, words], PYTHONPATH=root)
    return float(cost.output.split()[-1]), cost.megabytes


def stopwatch(work, repeats=1):
    began = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - began) / repeats


def interleaved(first, second, rounds):
    """Two arrays of results, from calls that take turns."""
    return np.array([(first(), second()) for _ in range(rounds)]).swapaxes(0, 1)


def median_and_range(ratios):
    return f"{np.median(ratios):.3g} ({np.min(ratios):.3g} to {np.max(ratios):.3g})"


if __name__ == "__main__":
    in_process(f"{sys.argv[1]} cycles=2 spinup=0")
    print(in_process(sys.argv[1])[0])
