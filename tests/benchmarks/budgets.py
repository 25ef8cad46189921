"""What whole commands cost, and whether runs survive being killed."""

import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from tests.benchmarks.measure import command, interleaved, median_and_range
from tests.helpers import ROOT, VFP, assert_same
from vfp_cli.cli.studies.batch import markdown
from vfp_cli.runs.store.run import Run

SHORT = "run model=kdv filter=vfpdae cycles=1"


def commands():
    with tempfile.TemporaryDirectory() as cache:
        costs = [(f"`vfp {SHORT}`, compiling", command(SHORT, NUMBA_CACHE_DIR=cache))]
    command(SHORT)
    for words, rounds in (
        (SHORT, 3),
        ("--help", 3),
        ("run members=1", 3),
    ):
        tries = sorted((command(words) for _ in range(rounds)), key=lambda cost: cost.seconds)
        costs.append((f"`vfp {words}`", tries[rounds // 2]))
    rows = [
        (name, f"{cost.seconds:.3g}", f"{cost.processor:.3g}", f"{cost.megabytes:.0f}")
        for name, cost in costs
    ]
    return markdown(["Command", "Wall, s", "Processor, s", "Peak MB"], rows)


def against_release(commit):
    """Whole commands, taking turns with those of an earlier commit's code."""
    rows = []
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        for words, rounds in (
            (SHORT, 15),
            ("run model=kdv", 3),
            ("run model=pendulum", 1),
            ("run model=pendulum filter=etkfp", 3),
            ("run model=navier_stokes cycles=60 model.warmup_days=5", 3),
            ("run model=lorenz96 filter=etkf", 5),
            ("run model=lorenz96 filter=letkf members=7", 5),
        ):
            sides = [partial(_cost, words, tree) for tree in (ROOT, earlier)]
            for tree in (ROOT, earlier):  # so that each has its kernels
                _cost(f"{words} cycles=2", tree)
            ours, theirs = interleaved(*sides, rounds)
            ratio, peaks = ours[:, 0] / theirs[:, 0], (side[:, 1].max() for side in (ours, theirs))
            cells = f"{np.median(ours[:, 0]):.3g}", median_and_range(ratio)
            rows.append((f"`vfp {words}`", *cells, "{:.0f}, {:.0f}".format(*peaks)))
    return markdown(["Command", "Wall, s", f"Over the time of {commit}", "Both peaks, MB"], rows)


def _cost(words, tree):
    cost = command(words, PYTHONPATH=str(tree))
    return cost.seconds, cost.megabytes


KILLED = (
    "model=kdv cycles=300 smoother.lag=2 filter.diffusion=0.1 integrator.max_steps=3",
    "model=tracer cycles=100 filter.window=2 smoother.lag=1",
    "model=pendulum cycles=300 filter=particle members=500",
    "model=lorenz63 cycles=60 forecast.workers=2",
)


def kills():
    """`kill -9` at a random moment after the file appears; then open, resume and compare."""
    rng = np.random.default_rng(0)
    rows = [(f"`{words}`", sorted(_killed(words, rng.uniform(0.2, 0.9, 5)))) for words in KILLED]
    return markdown(["Run", "Resumed bit for bit from the cycles"], rows)


def _killed(words, shares):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def started(label):
            line = [*VFP, "run", *words.split(), f"hydra.run.dir={label}"]
            job = subprocess.Popen(line, cwd=folder, **quiet)
            while not (folder / label / "run.h5").exists() and job.poll() is None:
                time.sleep(0.002)
            return job, time.monotonic()

        command(f"run {words} cycles=3")
        job, began = started("whole")
        job.wait()
        length, whole = time.monotonic() - began, Run(folder / "whole/run.h5")
        for number, share in enumerate(shares):
            job, _ = started(str(number))
            time.sleep(share * length)
            job.kill()
            job.wait()
            yield Run(path := folder / str(number) / "run.h5").done
            subprocess.run([*VFP, "resume", path], check=True, **quiet)
            assert_same(Run(path), whole)
