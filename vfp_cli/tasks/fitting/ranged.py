"""A fit of config keys within their ranges. Each trial is a whole run."""

from typing import Any

import numpy as np

from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, RunError
from vfp_cli.tasks.fitting import search
from vfp_cli.tasks.fitting.findings import (
    LOUD,
    Axis,
    TrialHistory,
    at_edge,
    best_supported,
    described,
)
from vfp_cli.tasks.fitting.ranges import values_at
from vfp_cli.tasks.fitting.surface import Cloud, Surface
from vfp_cli.tasks.fitting.trials import Trials

FRESH_SEEDS, NOISE_SEEDS = 2, 6
MAX_CRPS_RATIO = 1.1
"""The factor by which the CRPS may be larger on fresh seeds."""
MAX_GROWTH = 25
"""The largest factor by which a fit raises the members."""
QUIET = 0.15
"""The deviation of the log-likelihood to aim for. The trials share a seed, so none averages out."""
FIRST_WIDTH = 0.03


def fit_ranged(trials: Trials, starts: int) -> tuple[dict[str, Any], TrialHistory]:
    """Return what `fit.json` holds, and the trials.

    The same are always asked for, so a journal replays.
    """
    axes = [Axis(span.key, span.value, (span.low, span.high), span.log) for span in trials.ranges]
    point = _search(trials, starts)
    found: dict[str, Any] = {"warnings": list(filter(None, map(at_edge, axes, point)))}
    if not trials.has_truth:
        values = values_at(trials.ranges, point)
        most = 0 if "members" in values else trials.run(values).most_members
        point, found = _profiled(trials, axes, point, _quietened(trials, point, most))
    best, seeds = (
        values_at(trials.ranges, point),
        [trials.seed + 1 + turn for turn in range(FRESH_SEEDS)],
    )
    loss, *fresh = trials.pool.map(lambda seed: trials.loss(point, seed), [trials.seed, *seeds])
    if not np.isfinite([loss, *fresh]).all():
        found["warnings"].append(
            "the best values fail on a seed. They lie near those that always do."
        )
    elif trials.has_truth and (worse := np.mean(fresh) / loss) > MAX_CRPS_RATIO:
        found["warnings"].append(
            f"on fresh seeds the CRPS is {worse:.2f} times as large, so the fit has followed its "
            "seed's luck. Use more cycles."
        )
    sign, name = (1, "crps") if trials.has_truth else (-1, "log_likelihood")
    scores = [sign * value if np.isfinite(value) else None for value in (loss, *fresh)]
    successes = trials.successes()
    tried = np.array([list(trial.values.values()) for trial in successes])
    return {"best": best, "objective": name, "score": scores[0]} | found | {
        "members": trials.members or best.get("members", trials.spec.members),
        "fresh_seeds": dict(zip(map(str, seeds), scores[1:], strict=True)),
        "trials": len(trials.done),
        "failed_trials": sum(trial.loss is None for trial in trials.done.values()),
    }, TrialHistory(axes, tried, np.array([trial.loss for trial in successes]))


def _search(trials: Trials, starts: int) -> Array:
    """Return the best point that the search itself asks for, whatever else the journal holds."""
    asked: list[tuple[float, list[float]]] = []
    size = len(trials.ranges)

    def loss(point: Array) -> float:
        asked.append((value := trials.loss(point), point.tolist()))
        return value

    effort = search.SKILL if trials.has_truth else search.LIKELIHOOD
    search.minimise(loss, size, starts, effort, trials.pool.map)
    lowest, point = min(asked)
    if lowest == np.inf:
        first = trials.run(values_at(trials.ranges, search.survey(size)[0]))
        values = ", ".join(f"{key}={value:g}" for key, value in first.values.items())
        error = InputError if first.bad_input else RunError
        raise error(f"every trial failed. The first, with {values}: {first.cause}")
    return np.array(point)


def _quietened(trials: Trials, point: Array, most: int) -> float:
    """Raise the members until the log-likelihood at `point` is quiet, and return its noise."""
    members, most = trials.spec.members, min(most, MAX_GROWTH * trials.spec.members)
    seeds = [trials.seed + 1 + turn for turn in range(NOISE_SEEDS)]
    while True:
        losses = np.array(trials.pool.map(lambda seed: trials.loss(point, seed), seeds))
        losses = losses[np.isfinite(losses)]
        noise = float(losses.std(ddof=1)) if len(losses) > 1 else 5 * LOUD
        wanted = min(1.5 * members * (noise / QUIET) ** 2, 10 * members, most)
        hopeless = members * (noise / (2 * LOUD)) ** 2 > most  # it falls with the members' root
        if noise <= QUIET or hopeless or wanted < 1.5 * members:
            return noise
        trials.members = members = int(float(f"{wanted:.2g}"))


def _profiled(
    trials: Trials, axes: list[Axis], start: Array, noise: float
) -> tuple[Array, dict[str, Any]]:
    """Return the best point, and what `fit.json` says of the intervals."""
    ranges, seen = trials.ranges, list[tuple[float, list[float]]]()

    def snap(points: Array) -> Array:
        columns = zip(ranges, points.T, strict=True)
        return np.column_stack(
            [
                [positions.position(positions.value(at)) for at in span]
                for positions, span in columns
            ]
        )

    def evaluate(clouds: list[Array], fresh: bool = False) -> list[Array]:
        seeds = [trials.seed + fresh * (NOISE_SEEDS + 1 + turn) for turn in range(len(clouds))]
        asked = [
            (point, seed) for cloud, seed in zip(clouds, seeds, strict=True) for point in cloud
        ]
        losses = np.array(trials.pool.map(lambda pair: trials.loss(*pair), asked))
        seen.extend(zip(losses.tolist(), (point.tolist() for point, _ in asked), strict=True))
        return np.split(-losses, np.cumsum([len(cloud) for cloud in clouds])[:-1])

    surface = Surface(len(axes), noise, np.random.default_rng(trials.seed), snap, ample=False)
    widths = [max(FIRST_WIDTH, span.whole / (span.high - span.low)) for span in ranges]
    found = surface.profiles(Cloud(start, np.diag(widths)), evaluate)
    rivals = np.array([start, *(point for _, point in sorted(seen))])
    best = best_supported(found.peak.centre, rivals, noise, lambda clouds: evaluate(clouds, True))
    return best, described(axes, best, found, surface)
