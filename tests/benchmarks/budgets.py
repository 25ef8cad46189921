"""What whole commands cost, and whether runs survive being killed."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from tests.benchmarks.measure import command, in_process, interleaved, median_and_range
from tests.support import VFP, assert_same
from vfp_cli.results.reader import Run
from vfp_cli.studies.batch import markdown

SHORT = "run model=kdv filter=vfpdae cycles=1"


def commands():
    with tempfile.TemporaryDirectory() as cache:
        costs = [(f"`vfp {SHORT}`, compiling", command(SHORT, NUMBA_CACHE_DIR=cache))]
    command(SHORT)
    for words, rounds in (
        (SHORT, 3),
        ("--help", 3),
        ("run members=1", 3),
        ("run model=kdv filter=vfpdae", 3),
        ("run model=pendulum filter=vfpdae", 1),
        ("run model=navier_stokes filter=vfpdae", 1),
    ):
        tries = sorted((command(words) for _ in range(rounds)), key=lambda cost: cost.seconds)
        costs.append((f"`vfp {words}`", tries[rounds // 2]))
    rows = [
        (name, f"{cost.seconds:.3g}", f"{cost.processor:.3g}", f"{cost.megabytes:.0f}")
        for name, cost in costs
    ]
    return markdown(["Command", "Wall, s", "Processor, s", "Peak MB"], rows)


def flow_against_baseline():
    rows = []
    for model, baseline in (
        ("pendulum cycles=1000", "etkfp"),
        ("kdv cycles=1000", "letkfp"),
        ("navier_stokes cycles=20 model.warmup_days=5", "letkfp"),
    ):
        sides = [
            lambda words=f"model={model} filter={name}": in_process(words)[0]
            for name in ("vfpdae", baseline)
        ]
        ratios = np.divide(*interleaved(*sides, 4))[1:]  # the first round loads the kernels
        rows.append((model.split()[0], baseline.upper(), median_and_range(ratios)))
    return markdown(["Model", "Baseline", "VFPDAE's time over the baseline's"], rows)


def kills(count=20):
    """`kill -9` at a random moment after the file appears; then open, resume and compare."""
    words = ["run", "model=kdv", "cycles=300", "smoother.lag=2", "filter.diffusion=0.1"]
    words.append("integrator.max_steps=3")
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    reached = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def started(label):
            job = subprocess.Popen([*VFP, *words, f"hydra.run.dir={label}"], cwd=folder, **quiet)
            while not (folder / label / "run.h5").exists() and job.poll() is None:
                time.sleep(0.002)
            return job, time.monotonic()

        job, began = started("whole")
        job.wait()
        length, whole = time.monotonic() - began, Run(folder / "whole/run.h5")
        for number, share in enumerate(np.random.default_rng(0).uniform(0, 0.85, count)):
            job, _ = started(str(number))
            time.sleep(share * length)
            job.kill()
            job.wait()
            path = folder / str(number) / "run.h5"
            reached.append(Run(path).done)
            subprocess.run([*VFP, "resume", path], check=True, **quiet)
            assert_same(Run(path), whole)
    return f"{count} files opened and resumed bit for bit, killed at cycles {sorted(reached)}.\n"
