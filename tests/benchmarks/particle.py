"""The check's particle filter and `infer`, beside plain NumPy, `particles` and `pypomp`."""

import json
import runpy
import subprocess
import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy import stats

from tests.benchmarks.measure import interleaved, median_and_range
from tests.helpers import EXAMPLES
from tests.tasks.inference import exact
from tests.trust.problem import SmallModel, gaussian, simulated
from vfp_cli import Free, NegativeBinomial, Particle, assimilate, infer
from vfp_cli.api.keywords import spec_of
from vfp_cli.cli.studies.batch import markdown
from vfp_cli.filters.blocks import LikelihoodEstimator
from vfp_cli.runs.build import build
from vfp_cli.support.journal import Journal
from vfp_cli.support.threads import using_threads
from vfp_cli.tasks.checking.reference_runs import Case, RunSettings, run_reference
from vfp_cli.tasks.inference import likelihood
from vfp_cli.tasks.inference.likelihood import MarginalLikelihood, Query

COUNT, CYCLES, ROUNDS = 20_000, 100, 5
TRACKING = np.diag([1, 1, 0.9, 0.9]) + 0.1 * np.eye(4, k=2)


def growth(x, start, rng):
    drift = x / 2 + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * (start + 1))
    return drift + 3 * rng.standard_normal(x.shape)


def toward_the_corner(x, start, rng):
    noise = 0.02 * rng.standard_normal(x.shape)
    return x + noise - noise.mean(axis=1, keepdims=True) + [0.01, -0.005, -0.005]


MODELS = {
    "growth": SmallModel(gaussian([0], 2), growth, observe=lambda x: x * x / 20),
    "tracking": SmallModel(
        gaussian([0] * 4, 1),
        lambda x, start, rng: x @ TRACKING.T + 0.3 * rng.standard_normal(x.shape),
        observe=lambda x: x[:, :2],
    ),
}
SIMPLEX = SmallModel(
    lambda count, rng: rng.dirichlet([30, 0.3, 0.3], count),
    toward_the_corner,
    bounds=(0, None),
    constraints=lambda x: x.sum(axis=1, keepdims=True) - 1,
    observe=lambda x: x[:, :1],
)


def peer(python):
    """A function that sends `particles_side.py` a request, and returns its seconds and result."""
    script, pipes = Path(__file__).with_name("particles_side.py"), subprocess.PIPE
    process = subprocess.Popen([python, script], stdin=pipes, stdout=pipes, text=True)

    def ask(*request):
        print(json.dumps(request), file=process.stdin, flush=True)
        answer = next(line for line in process.stdout if line.startswith("answer"))
        return json.loads(answer.removeprefix("answer"))

    return ask


def plain(model, readings):
    """A bootstrap filter as one would write it, with each cycle's mean and variance."""
    began, rng, moments = time.process_time(), np.random.default_rng(0), []
    states = model.initial_ensemble(COUNT, rng)
    for cycle, row in enumerate(readings):
        states = model.forecast(states, cycle - 1, cycle, rng) if cycle else states
        logarithms = -0.5 * np.square(model.observe(states) - row).sum(axis=1)
        weights = np.exp(logarithms - logarithms.max())
        weights /= weights.sum()
        mean = weights @ states
        moments.append((mean, weights @ np.square(states - mean)))
        positions = (rng.random() + np.arange(COUNT)) / COUNT
        states = states[np.searchsorted(np.cumsum(weights), positions).clip(max=COUNT - 1)]
    return time.process_time() - began, moments[-1][0][0]


def reference(model, readings, count=COUNT):
    run = assimilate(model, range(len(readings)), readings, variance=1, filter=Free())._run
    case, began = Case.of(run.experiment, np.arange(len(readings)), None), time.process_time()
    with using_threads(1):
        found = run_reference(case, RunSettings(Particle(jitter=0), count, 1), np.inf)
    return time.process_time() - began, found.moments.means[-1, 0]


def references(python):
    ask, rows = peer(python), []
    for name, model in MODELS.items():
        readings = simulated(model, 1, CYCLES)
        theirs = partial(ask, "bootstrap", name, readings.tolist(), COUNT, TRACKING.tolist())
        theirs()
        for other, run in (("NumPy", partial(plain, model, readings)), ("`particles`", theirs)):
            ours, their = interleaved(partial(reference, model, readings), run, ROUNDS)
            results = f"{ours[0, 1]:.2f}, {their[0, 1]:.2f}"
            rows.append([name, other, median_and_range(ours[:, 0] / their[:, 0]), results])
    corner = partial(reference, SIMPLEX, np.ones((30, 1)))
    many, few = interleaved(corner, partial(corner, COUNT // 10), 3)
    results = f"{many[0, 1]:.2f}, {few[0, 1]:.2f}"
    rows.append(
        ["a simplex's corner", "a tenth as many", median_and_range(many[:, 0] / few[:, 0]), results]
    )
    return markdown(["Model", "Against", "Our time over theirs", "Both last means"], rows)


def inference(python, seeds=8):
    """On one core each. An error falls with the root of the time, so their product compares."""
    case, ask = exact.memory(np.random.default_rng(0)), peer(python)
    means, deviations, _ = case.exact()
    likelihood.ALONE_SECONDS, sides = np.inf, {"`infer`": [], "PMMH of `particles`": []}
    for seed in range(seeds):
        began = time.process_time()
        draws = infer(case.model, case.times, case.values, **case.keys, seed=seed).draws
        both = (
            (time.process_time() - began, list(draws.values())),
            ask("pmmh", case.values.tolist(), 2000, seed),
        )
        for own, (seconds, found) in zip(sides.values(), both, strict=True):
            own.append([seconds, np.square((np.mean(found, axis=1) - means) / deviations).mean()])
    rows = []
    for name, own in sides.items():
        seconds, square = np.mean(own, axis=0)
        rows.append(
            [name, f"{seconds:.3g}", f"{square**0.5:.3f}", f"{seconds * square / 0.05**2:.3g}"]
        )
    return markdown(
        ["Sampler", "Seconds", "Error of the means, in deviations", "Seconds for 0.05"], rows
    )


def measles(python, draws=400, particles=130):
    """The processor time of the likelihood at the published point, as `infer` asks for it."""
    path, script = EXAMPLES / "consett-measles.csv", Path(__file__).with_name("pypomp_side.py")
    model = runpy.run_path(EXAMPLES / "measles.py")["Measles"]()
    times, cases = np.loadtxt(path, delimiter=",", skiprows=2).T
    arguments = {"data": times, "values": cases, "likelihood": NegativeBinomial(10), "start": 0}
    experiment = build(spec_of({"model": model, **arguments}, "infer").changed({"threads": 1}))
    scores = stats.norm.ppf(np.tile([2.6 / 79, 0.056, 0.61], (draws, 1)))

    def ours():
        began = time.process_time()
        request = Query(scores, LikelihoodEstimator(particles))
        (found,) = MarginalLikelihood(experiment, Journal())([request])
        return time.process_time() - began, np.logaddexp.reduce(found) - np.log(draws)

    def theirs():
        return [*map(float, subprocess.check_output([python, script, path]).split()[-2:])]

    own, other = interleaved(ours, theirs, 3)
    row = [median_and_range(other[:, 0] / own[:, 0]), f"{own[0, 1]:.1f}, {other[0, 1]:.1f}"]
    return markdown(["Times faster than `pypomp`", "Both log-likelihoods"], [row])
