"""Many members, many rods, many rows, and a costly model."""

import tempfile
import time
import timeit
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np

from tests.benchmarks.measure import in_process, interleaved, median_and_range, warmed
from tests.helpers import CHAIN, Linear, read_table
from vfp_cli.cli.studies.batch import markdown
from vfp_cli.observations.tables.request import Request
from vfp_cli.support.names import Names


def members():
    def seconds(name, count):
        return in_process(f"model=lorenz63 filter={name} members={count} cycles=40 spinup=0")[0]

    rows = []
    for name in ("etkf", "vfp", "particle"):
        few, many = interleaved(partial(seconds, name, 1000), partial(seconds, name, 10_000), 4)
        rows.append((name, f"{np.median(many):.2g}", median_and_range((many / few)[1:])))
    return markdown(["Filter", "10,000 members, s", "Over the time of 1000"], rows)


def chain():
    rows = []
    for name in ("etkfp", "vfpdae"):
        words = f"{CHAIN} filter={name} cycles=10 spinup=0 +model.params.rods="
        seconds, peaks = np.transpose([warmed(f"{words}{rods}") for rods in (100, 1000, 10_000)])
        steps = ", ".join(f"{ratio:.3g}" for ratio in seconds[1:] / seconds[:-1])
        rows.append((name, *(f"{one:.2g}" for one in seconds), steps, f"{peaks[-1]:.0f}"))
    return markdown(
        ["Filter", "100 rods, s", "1000", "10,000", "Each step's factor", "Peak MB"], rows
    )


class Costly(Linear):
    def forecast(self, ensemble, start, stop, rng):
        due = time.process_time() + 0.05 * len(ensemble)
        while time.process_time() < due:
            pass
        return ensemble + rng.normal(size=ensemble.shape)


def workers():
    def seconds(count):
        words = "model=custom model.source=tests.benchmarks.sizes:Costly filter=etkf cycles=8"
        return in_process(
            f"{words} observations.variance=1 forecast.workers={count}", time.monotonic
        )[0]

    one, two = interleaved(partial(seconds, 1), partial(seconds, 2), 3)
    gain = median_and_range(one / two)
    return f"40 members of 50 ms, 8 cycles: two workers are {gain} times faster.\n"


def tables():
    import pandas

    start, names = datetime(2020, 1, 1), ("level", "flow")

    def ours(path):
        return timeit.timeit(lambda: read_table(Request(path, Names(names))), number=1)

    def written(path, count, digits):
        values = np.random.default_rng(0).normal(100, 10, count).round(digits).tolist()
        lines = (
            f"{start + timedelta(minutes=row // 2)},{names[row % 2]},{value}\n"
            for row, value in enumerate(values)
        )
        path.write_text("".join(["time,name,value\n", *lines]))
        return path

    def theirs(path):
        return timeit.timeit(lambda: pandas.read_csv(path, parse_dates=["time"]), number=1)

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for digits in (3, 15):
            small, large = (written(Path(folder, str(n)), n, digits) for n in (10**5, 10**6))
            own, other = interleaved(partial(ours, large), partial(theirs, large), 9)
            growth = np.divide(*interleaved(partial(ours, large), partial(ours, small), 9))
            ratios = map(median_and_range, (own / other, growth))
            rows.append((digits, f"{np.median(own):.2f}", *ratios))
    return markdown(
        ["Decimals", "Ours, s", "Over `pandas.read_csv`", "Over a tenth of the rows"], rows
    )
