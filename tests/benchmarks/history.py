"""The ensemble method beside the ES-MDA of `iterative_ensemble_smoother`, if it is installed."""

import argparse
import itertools
import resource
import time

import numpy as np
from joblib import Parallel, delayed
from scipy import sparse, spatial

from tests.tasks.inference import fields
from tests.tasks.inference.drawn import Formula
from vfp_cli import RandomField, infer
from vfp_cli.cli.studies.batch import markdown
from vfp_cli.models.priors.reading import read_prior
from vfp_cli.numerics.covariance.taper import gaspari_cohn
from vfp_cli.support.errors import caught_warnings

RUNS, TUNING, SCORING = 600, range(4), range(200, 210)
SETTINGS = list(itertools.product((75, 100, 150), (0.12, 0.2, 0.35, 0.6, 1.2, np.inf)))
"""The peer's members and radius. Its steps take what the budget leaves after a last simulation."""


def _peer(twin, members, radius, total):
    from iterative_ensemble_smoother.esmda_localized import LocalizedESMDA

    model, rng = twin.model, np.random.default_rng(0)
    repaired = (
        (lambda draws: draws) if total is None else lambda draws: fields.rescaled(draws, total)
    )
    draws = repaired(rng.standard_normal((members, len(model.points))) @ model.root().T)
    taper = gaspari_cohn(spatial.distance_matrix(model.points, model.places), radius)
    count, steps = twin.values.size, RUNS // members - 1
    smoother = LocalizedESMDA(np.ones(count), np.zeros(count), alpha=steps, seed=0)
    for _ in range(steps):
        smoother.prepare_assimilation(Y=-twin.residuals(draws).T)
        moved = smoother.assimilate_batch(
            X=draws.T, localization_callback=lambda gain: gain * taper
        )
        draws = repaired(moved.T)
    return draws


def _scores(kind, total, seed, setting=None):
    twin = fields.Twin.of(kind, seed, total)
    with caught_warnings():
        draws = (
            _peer(twin, *setting, total) if setting else twin.posterior(runs=RUNS).draws["log_k"]
        )
    violation = 0 if total is None else np.abs(np.exp(draws).mean(axis=1) / total - 1).max()
    return [*twin.scores(draws), violation]


def skill():
    """The peer is tuned for its error on other seeds."""
    rows = []
    for kind, total in [*((kind, None) for kind in fields.KINDS), (fields.Aquifer, 1.5)]:

        def mean(seeds, setting=None, problem=(kind, total)):
            return np.mean(
                Parallel(n_jobs=-1)(delayed(_scores)(*problem, s, setting) for s in seeds), 0
            )

        tuned = min(SETTINGS, key=lambda setting: mean(TUNING, setting)[0])
        name = kind.__name__ + ", with a known mean" * (total is not None)
        for label, setting in (
            ("vfp", None),
            ("ES-MDA, {} members, radius {}".format(*tuned), tuned),
        ):
            rows.append([name, label, *(f"{score:.3g}" for score in mean(SCORING, setting))])
    return markdown(["Problem", "Method", "RMSE", "In the 90% band", "χ²", "Violation"], rows)


def size():
    """100,000 parameters, 1000 observations. An update's time includes its share of the set-up."""
    rng, points = np.random.default_rng(0), fields.grid(317)
    places, field = rng.random((1000, 2)), RandomField(points, length=0.05)
    near = spatial.KDTree(points).query(places, 9)[1]
    sensors = sparse.csr_array(
        (np.full(9000, 1 / 9), near.ravel(), 9 * np.arange(1001)), (1000, len(points))
    )
    model = Formula({"log_k": field}, lambda log_k: np.exp(sensors @ log_k.T / 2).T)
    truth, *draws = read_prior("", field).correlated(rng.standard_normal((101, len(points))))
    values, began = rng.normal(model.function(truth), 0.1), time.perf_counter()
    with caught_warnings():
        found = infer(model, [0], [values], variance=0.01, runs=RUNS)
    seconds, peak = (
        time.perf_counter() - began,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    )
    error = np.std(found.draws["log_k"].mean(axis=0) - truth)
    rows = [
        [
            "vfp",
            f"{seconds / (found.summary['stages'] - 1):.1f}",
            f"{seconds:.0f}",
            f"{error:.3f}",
            f"{peak:.2f}",
        ]
    ]

    from iterative_ensemble_smoother.esmda_localized import LocalizedESMDA

    draws, began = np.array(draws).T, time.perf_counter()
    smoother = LocalizedESMDA(np.full(1000, 0.01), values, alpha=5, seed=0)
    for _ in range(5):
        smoother.prepare_assimilation(Y=model.function(draws.T).T)
        for part in np.array_split(np.arange(len(points)), 50):  # in batches, as its manual advises
            taper = gaspari_cohn(spatial.distance.cdist(points[part], places), 0.12)
            draws[part] = smoother.assimilate_batch(
                X=draws[part], localization_callback=taper.__mul__
            )
    seconds, error = time.perf_counter() - began, np.std(draws.mean(axis=1) - truth)
    rows.append(["ES-MDA", f"{seconds / 5:.1f}", f"{seconds:.0f}", f"{error:.3f}", ""])
    return markdown(["Method", "Seconds an update", "In all", "RMSE", "Peak GB"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (size, skill)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(parts))
    for name in parser.parse_args().names or parts:
        print(f"## {name}\n\n{parts[name]()}", flush=True)
