"""Where a run's time goes, on one thread."""

import time
from collections import Counter
from contextlib import ExitStack
from unittest.mock import patch

from tests.benchmarks.measure import in_process
from vfp_cli import KdV, Lorenz96, NavierStokes, Pendulum
from vfp_cli.cli.studies.batch import markdown
from vfp_cli.filters.flow.flow import Flow
from vfp_cli.filters.flow.kalman_step import KalmanStep
from vfp_cli.filters.wrappers import Reweighted
from vfp_cli.numerics.constraints.manifold import Manifold
from vfp_cli.runs.scoring.scores import Scorer
from vfp_cli.runs.store.writer import Writer

STAGES = {
    "Forecast": [(model, "forecast") for model in (KdV, Lorenz96, NavierStokes, Pendulum)],
    "Analysis": [(method, "__call__") for method in (Flow, KalmanStep, Reweighted)],
    "Projection": [(Manifold, "project")],
    "Scores and file": [(Scorer, "score"), (Writer, "write"), (Writer, "commit")],
}
RUNS = {
    "model=navier_stokes filter=letkfp": "cycles=100 model.warmup_days=5",
    "model=navier_stokes filter=vfpdae": "cycles=100 model.warmup_days=5",
    "experiment=paper_navier_stokes filter=vfpdae": "cycles=40 model.warmup_days=5",
    "model=kdv filter=vfpdae": "cycles=2000",
    "experiment=paper_pendulum filter=vfpdae": "cycles=300",
    "model=lorenz96 filter=etkf": "cycles=8000",
}


def seconds_by_stage(words):
    """A stage that runs inside another is not counted twice."""
    spent, inside = Counter(), ["The rest"]

    def timed(stage, method):
        def call(*arguments, **keywords):
            inside.append(stage)
            began = time.perf_counter()
            result = method(*arguments, **keywords)
            seconds = time.perf_counter() - began
            spent[inside.pop()] += seconds
            spent[inside[-1]] -= seconds
            return result

        return call

    with ExitStack() as patches:
        for stage, methods in STAGES.items():
            for owner, name in methods:
                patches.enter_context(patch.object(owner, name, timed(stage, getattr(owner, name))))
        total = in_process(words, time.perf_counter)[0]
    spent["The rest"] += total
    return spent


def shares():
    rows, stages = [], [*STAGES, "The rest"]
    for words, length in RUNS.items():
        in_process(f"{words} {length} cycles=2")
        spent = seconds_by_stage(f"{words} {length}")
        cycles = int(length.split()[0].removeprefix("cycles="))
        cells = (f"{spent[stage] / spent.total():.0%}" for stage in stages)
        rows.append((f"`{words}`", f"{1e3 * spent.total() / cycles:.3g}", *cells))
    return markdown(["Run", "A cycle, ms", *stages], rows)
