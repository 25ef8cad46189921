"""How right `infer` and `vfp fit` are: the measurements behind the pages on parameters."""

import argparse
import json
import runpy
import shlex
import tempfile
import time
from pathlib import Path

import numba
import numpy as np
from joblib import Parallel, delayed
from scipy import optimize, stats

from tests.helpers import EXAMPLES
from tests.tasks.inference import drawn, exact
from tests.tasks.inference.test_posteriors import misses
from vfp_cli import NegativeBinomial, infer
from vfp_cli.cli.main import main
from vfp_cli.cli.studies.batch import markdown
from vfp_cli.tasks.inference import likelihood


def _alone(work, *arguments):
    likelihood.ALONE_SECONDS = np.inf
    return work(*arguments)


def _missed(make):
    return [make.__name__, *(f"{one:.2f}" for one in misses(make(np.random.default_rng(1)))[:3])]


def exact_posteriors():
    rows = Parallel(n_jobs=-1)(delayed(_alone)(_missed, make) for make in exact.CASES)
    return markdown(
        ["Problem", "Error of a mean", "Factor of a deviation", "Error of the log evidence"], rows
    )


def _drawn(seed, number):
    problem, began = drawn.drawn(seed, number), time.process_time()
    found = problem.posterior(seed=number)
    return *problem.misses(found), bool(found.warnings), time.process_time() - began


def random_posteriors(seed=100, count=84):
    """The sampler was developed on the seed 0."""
    jobs = (delayed(_alone)(_drawn, seed, number) for number in range(count))
    results, rows = np.array(Parallel(n_jobs=-1)(jobs)), []
    for place, kind in enumerate(drawn.KINDS):
        shifts, factors, warned, seconds = results[place :: len(drawn.KINDS)].T
        right = np.sum((shifts <= 0.25) & (factors <= 1.25))
        worst = (f"{each.max():.2f}" for each in (shifts, factors))
        rows.append(
            [kind.__name__, len(shifts), right, *worst, int(warned.sum()), f"{seconds.max():.0f}"]
        )
    header = ["Kind", "Problems", "Right", "Worst mean", "Worst spread", "Warned", "Longest, s"]
    return markdown(header, rows)


class Theophylline:
    observation_names, input_names = ("conc",), ("Dose",)
    priors = {
        "log_ke": stats.norm(-2.5, 1),
        "log_ka": stats.norm(0.5, 1),
        "log_cl": stats.norm(-3, 1),
        "omega_ka": stats.halfnorm(0, 1),
        "omega_cl": stats.halfnorm(0, 1),
        "sigma": stats.halfnorm(0, 2),
    }
    subject_priors = {"eta": stats.norm([0, 0])}

    def simulate(self, parameters, times, inputs):
        log_ke, log_ka, log_cl, omega_ka, omega_cl = (
            parameters[name] for name in list(self.priors)[:5]
        )
        eta_ka, eta_cl = parameters["eta"].T
        ke, ka, cl = np.exp([log_ke, log_ka + omega_ka * eta_ka, log_cl + omega_cl * eta_cl])[
            ..., None
        ]
        curves = ke * ka / (cl * (ka - ke)) * (np.exp(-ke * times) - np.exp(-ka * times))
        return (inputs["Dose"] * curves)[..., None]

    def observation_deviation(self, predicted, parameters):
        return parameters["sigma"][:, None]


def theophylline(folder):
    if folder is None:
        return "This needs --data.\n"
    began, unread = time.perf_counter(), dict.fromkeys(("rownames", "Wt"))
    found = infer(
        Theophylline(), folder / "theophylline.csv", subject_column="Subject", columns=unread
    )
    row = _row("infer", [found.draws[name] for name in Theophylline.priors])
    row += [f"{found.log_evidence:.1f}", f"{time.perf_counter() - began:.0f}"]
    return markdown(["Run", *Theophylline.priors, "Log evidence", "Seconds"], [row])


def _covered(seed):
    """Whether the 90% interval holds each true value: ours, and then the exact one's."""
    rng, priors = np.random.default_rng([5, seed]), exact.Memory.priors.values()
    truth = [one.rvs(random_state=rng) for one in priors]
    readings = exact.autoregression(rng, 15, *truth, 0.5)
    draws = infer(exact.Memory(), range(15), readings, variance=0.25, seed=seed).draws
    grids = np.meshgrid(*(one.ppf(np.arange(0.5, 400) / 400) for one in priors))
    weights = np.exp(exact.kalman(readings, *grids, 0.5))
    shares = [np.mean(own < one) for own, one in zip(draws.values(), truth, strict=True)]
    shares += [
        np.average(own < one, weights=weights) for own, one in zip(grids, truth, strict=True)
    ]
    return np.abs(np.subtract(shares, 0.5)) <= 0.45


def calibration():
    covered = Parallel(n_jobs=-1)(delayed(_alone)(_covered, seed) for seed in range(300))
    counts = np.reshape(covered, (3, 100, 4)).sum(axis=1)
    rows = [(f"{100 * n + 1} to {100 * n + 100}", *own) for n, own in enumerate(counts)]
    return markdown(["Records", "memory", "noise", "Exact: memory", "Exact: noise"], rows)


def _record():
    return np.loadtxt(EXAMPLES / "consett-measles.csv", delimiter=",", skiprows=2).T


def _row(name, draws):
    return [name, *(f"{one.mean():.3g} ± {one.std():.2g}" for one in draws)]


def measles(seed=1):
    """On one core, so that the model's own time can be told."""
    model, inside = runpy.run_path(EXAMPLES / "measles.py")["Measles"](), [0.0]
    forecast, began = model.forecast, time.process_time()

    def timed(ensemble, start, stop, rng, parameters):
        began = time.process_time()
        moved = forecast(ensemble, start, stop, rng, parameters)
        inside[0] += time.process_time() - began
        return moved

    model.forecast, likelihood.ALONE_SECONDS = timed, np.inf
    found = infer(model, *_record(), likelihood=NegativeBinomial(10), start=0, seed=seed)
    seconds = time.process_time() - began
    row = [
        *_row(f"seed {seed}", found.draws.values()),
        f"{found.log_evidence:.1f}",
        f"{seconds:.0f}",
    ]
    header = ["Run", *found.draws, "Log evidence", "Seconds", "In `forecast`"]
    return markdown(header, [[*row, f"{inside[0] / seconds:.0%}"]]) + "\n".join(found.warnings)


@numba.njit
def _measles_log_likelihood(cases, contact, reported, susceptible, rng, count=200):
    """A particle filter that shares no code with the package. A constant is left out."""
    people, total = np.empty((count, 2), np.int64), 0.0
    people[:, 0], people[:, 1] = round(susceptible * 38_000), 1
    weights = np.empty(count)
    for value in cases:
        for particle in range(count):
            (well, ill), recovered = people[particle], 0
            for _ in range(7 if ill else 0):
                new = rng.binomial(well, 1 - np.exp(-contact * ill / 38_000 / 7))
                gone = rng.binomial(ill, 1 - np.exp(-2 / 7))
                well, ill, recovered = well - new, ill + new - gone, recovered + gone
            people[particle, 0], people[particle, 1] = well, ill
            share = reported * recovered / (10 + reported * recovered)
            weights[particle] = share**value * (1 - share) ** 10
        if weights.sum() == 0:
            return -np.inf
        total += np.log(weights.mean())
        positions = (rng.random() + np.arange(count)) / count * weights.sum()
        people = people[np.minimum(np.searchsorted(np.cumsum(weights), positions), count - 1)]
    return total


def chain(steps=40_000):
    """Particle Metropolis-Hastings in the logarithms. Its first tenth tunes the steps."""
    cases, rng = _record()[1], np.random.default_rng(0)

    def log_density(logs):
        values = np.exp(logs)
        if not (1 < values[0] < 80 and values[1:].max() < 1):
            return -np.inf
        return _measles_log_likelihood(cases, *values, rng) + logs.sum()

    states, root = [np.log([5, 0.08, 0.45])], 0.05 * np.eye(3)
    density = log_density(states[0])
    for step in range(steps):
        if 0 < step <= steps // 10 and step % 500 == 0:
            root = 1.2 * np.linalg.cholesky(np.cov(np.transpose(states)) + 1e-5 * np.eye(3))
        proposed = states[-1] + root @ rng.standard_normal(3)
        if (new := log_density(proposed)) - density > -rng.exponential():
            states.append(proposed)
            density = new
        else:
            states.append(states[-1])
    kept = np.exp(states[steps // 10 :])
    rows = [
        _row(name, part.T)
        for name, part in zip(("first half", "second half"), np.array_split(kept, 2), strict=True)
    ]
    return markdown(["Chain", "contact", "reported", "susceptible"], [*rows, _row("whole", kept.T)])


MEMORY = """
class Memory:
    def __init__(self, memory=0.5, noise=1.0):
        self.memory, self.noise = memory, noise

    def initial_ensemble(self, members, rng):
        return rng.standard_normal((members, 1))

    def forecast(self, ensemble, start, stop, rng):
        return rng.normal(self.memory * ensemble, self.noise)
"""
RANGES = {
    "model.params.memory": (0.0, 0.99),
    "model.params.noise": (0.05, 5),
    "observations.variance": (0.01, 10),
}


def exact_intervals(readings):
    """From the Kalman filter's likelihood, with the other two keys maximised at each value."""
    bounds = list(RANGES.values())

    def loss(values):
        return -exact.kalman(readings, values[0], values[1], values[2] ** 0.5)

    def profile(value, key):
        own = [(value, value) if place == key else one for place, one in enumerate(bounds)]
        return min(
            optimize.minimize(loss, start, bounds=own).fun for start in (best.x, [0.5, 1, 0.1])
        )

    best = optimize.minimize(loss, [0.7, 0.7, 0.5], bounds=bounds)
    level = best.fun + 1.92
    return [
        [
            end
            if profile(end, key) < level
            else optimize.brentq(
                lambda at, key=key: profile(at, key) - level, end, best.x[key], xtol=1e-4
            )
            for end in ends
        ]
        for key, ends in enumerate(bounds)
    ]


def intervals(seeds=(0, 1, 2)):
    rows = []
    for seed in seeds:
        readings = exact.autoregression(np.random.default_rng(seed), 80, 0.8, 0.7, 0.7)
        with tempfile.TemporaryDirectory() as name:
            (folder := Path(name)).joinpath("memory.py").write_text(MEMORY)
            np.savetxt(
                folder / "data.csv",
                np.column_stack([range(80), readings]),
                delimiter=",",
                header="t,x0",
            )
            words = (
                f"fit model=custom model.source={folder}/memory.py:Memory "
                f"observations.path={folder}/data.csv hydra.run.dir={folder}/fit"
            )
            ranges = [f"+{key}=interval({low},{high})" for key, (low, high) in RANGES.items()]
            assert main([*shlex.split(words), *ranges]) == 0
            found = json.loads((folder / "fit" / "fit.json").read_text())
        for key, right in zip(RANGES, exact_intervals(readings), strict=True):
            ours = found["intervals"][key]
            worst = np.abs(np.subtract(ours, right)).max() / np.ptp(right)
            rows.append(
                [
                    seed,
                    key,
                    *("{:.3g} to {:.3g}".format(*one) for one in (ours, right)),
                    f"{worst:.0%}",
                ]
            )
    return markdown(["Record", "Key", "Interval", "Exact", "Worse end, over the width"], rows)


if __name__ == "__main__":
    parts = {
        one.__name__: one
        for one in (
            exact_posteriors,
            random_posteriors,
            theophylline,
            calibration,
            intervals,
            measles,
            chain,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(parts))
    parser.add_argument("--data", type=Path, help="a folder with R's Theoph as theophylline.csv")
    arguments = parser.parse_args()
    parts["theophylline"] = lambda: theophylline(arguments.data)
    for name in arguments.names or parts:
        print(f"## {name}\n\n{parts[name]()}", flush=True)
