"""How time and memory grow with cycles, rows, variables and cores."""

import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

from tests.benchmarks.measure import (
    command,
    in_process,
    interleaved,
    median_and_range,
    stopwatch,
    warmed,
)
from vfp_cli import NavierStokes
from vfp_cli.cli.studies.batch import markdown
from vfp_cli.support.threads import using_threads

RING = "model=lorenz96 cycles=20 spinup=0 output.every=100"


def model_step(nx, ny):
    """Seconds a step, and the megabytes that the model allocates."""
    tracemalloc.start()
    model, rng = NavierStokes(nx, ny, step=1e-6, warmup_days=0), np.random.default_rng(0)
    state = model.twin_start(2, rng, rng)[0][None]
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    with using_threads(1):
        return stopwatch(lambda: model.forecast(state, 0, 2e-4, rng)) / 200, peak


def table_of(folder, rows):
    path = Path(folder) / f"{rows}.csv"
    values = np.random.default_rng(0).normal([0, 0, 25], 8, (rows, 3))
    np.savetxt(path, np.column_stack([0.01 * np.arange(rows), values]), "%.3f", header="t x y z")
    return f"model=lorenz63 filter=etkf observations.variance=64 observations.path={path}"


def growth():
    def sizes(words, key, small):
        return [partial(warmed, f"{words} {key}={size}") for size in (small, 10 * small)]

    def grids(*pairs):
        return [partial(model_step, *pair) for pair in pairs]

    model_step(9, 9)  # an odd grid loads every kernel
    with tempfile.TemporaryDirectory() as folder:
        pairs = {
            "Cycles, from 2000: Lorenz-96, ETKF": sizes(
                "model=lorenz96 filter=etkf", "cycles", 2000
            ),
            "Rows of a file, from 4000": [
                partial(warmed, table_of(folder, n)) for n in (4000, 40000)
            ],
            "Variables, from 4000: Lorenz-96, LETKF": sizes(
                f"{RING} filter=letkf members=7", "model.size", 4000
            ),
            "The same, localised flow": sizes(
                f"{RING} filter=vfpdae filter.window=0 members=7 cycles=8", "model.size", 4000
            ),
            "Navier-Stokes step, 20 × 41 to 64 × 129": grids((20, 41), (64, 129)),
            "Navier-Stokes step, 64 × 129 to 203 × 407": grids((64, 129), (203, 407)),
        }
        rows = []
        for name, pair in pairs.items():
            small, large = interleaved(*pair, 3)
            less, more = np.median(small[:, 1]), np.median(large[:, 1])
            memory = f"{more / less:.3g} ({less:.3g} to {more:.4g} MB)"
            rows.append((name, median_and_range(large[:, 0] / small[:, 0]), memory))
    huge = command(f"run {RING} filter=letkf members=7 model.size=1000000 cycles=5")
    return (
        f"{markdown(['Ten times the', 'Time', 'Peak memory'], rows)}\nLorenz-96 with a million "
        f"variables, LETKF, 7 members, 5 cycles: {huge.processor:.0f} s, {huge.megabytes:.0f} MB.\n"
    )


def busy_loops(at_once):
    """What the machine itself gives a second core: two loops that share nothing."""
    loop, began = [sys.executable, "-c", "for _ in range(40_000_000): pass"], time.perf_counter()
    for _ in range(2 // at_once):
        for process in [subprocess.Popen(loop) for _ in range(at_once)]:
            process.wait()
    return time.perf_counter() - began


def two_cores():
    def sweep(cores):
        launcher = "joblib" if cores > 1 else "basic"
        return command(f"run -m filter=etkfp seed=range(8) hydra/launcher={launcher}").seconds

    def basin(name, cores, length="cycles=200"):
        words = f"model=navier_stokes {length} model.warmup_days=20 filter={name} threads={cores}"
        return in_process(words, time.perf_counter)[0]

    def whole_basin(cores):
        return command(f"run model=navier_stokes filter=vfpdae threads={cores}").seconds

    for name in ("letkfp", "vfpdae"):
        basin(name, 1, "cycles=2")
    rows = []
    for name, work, rounds in (
        ("Two independent loops: the machine's own limit", busy_loops, 5),
        ("A sweep of 8 pendulum runs, the whole command", sweep, 2),
        ("Navier-Stokes, LETKFP, 200 cycles", partial(basin, "letkfp"), 5),
        ("Navier-Stokes, VFPDAE, 200 cycles", partial(basin, "vfpdae"), 5),
        ("The same at full length, the whole command", whole_basin, 2),
    ):
        times = interleaved(partial(work, 1), partial(work, 2), rounds)
        rows.append((name, median_and_range(np.divide(*times))))
    return markdown(["Work", "Times faster on 2 cores than on 1"], rows)


def estimated_taper():
    """An estimated taper beside the tuned radius, on Lorenz-96 with every variable read."""
    ring = "model=lorenz96 members=20 spinup=0 output.every=1000"
    flow = f"{ring} filter.window=0 filter.rotate=false"
    rows = []
    for name, tuned, auto in (
        ("flow", flow, "covariance.radius=auto"),
        ("LETKF", f"{ring} filter=letkf filter.rotate=false", "filter.radius=auto"),
    ):

        def seconds(words, size):
            return in_process(f"{words} cycles=100 model.size={size}")[0]

        def copies(words):
            tracemalloc.start()
            in_process(f"{words} cycles=30 model.size=50000 members=40 threads=1")
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            return f"{peak / (8 * 40 * 50000):.1f}"

        estimated = f"{tuned} {auto}"
        seconds(estimated, 400), seconds(tuned, 400)  # so that both have their kernels
        ours, theirs = interleaved(
            partial(seconds, estimated, 1000), partial(seconds, tuned, 1000), 3
        )
        growth = seconds(estimated, 10000) / np.median(ours)
        rows.append(
            [
                name,
                median_and_range(ours / theirs),
                f"{growth:.1f}",
                copies(estimated),
                copies(tuned),
            ]
        )
    header = ["Filter", "Time over the tuned one's", "Ten times the variables"]
    return markdown([*header, "Peak, in ensembles", "The tuned one's"], rows)
