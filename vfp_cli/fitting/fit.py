"""A whole fit: the search, the check on fresh seeds, the intervals, and what it all comes to."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from vfp_cli.fitting import search
from vfp_cli.fitting.problem import Range
from vfp_cli.fitting.trials import Trials
from vfp_cli.support.errors import InputError, RunError

EDGE = 0.02
"""A best value within this share of its range from an end lies at the edge."""
FRESH_SEEDS = 2
MOST_SCATTER, MOST_WORSE = 10.0, 1.1
"""Between the fit's seed and the fresh ones: of the log-likelihood, and the factor in the CRPS."""


def fit(trials: Trials, starts: int, threads: int) -> dict[str, Any]:
    """What `fit.json` holds. The same trials are asked for each time, so a journal replays."""
    problem, bounds = trials.problem, None
    size, effort = len(problem.ranges), search.SKILL if problem.has_truth else search.LIKELIHOOD
    with ThreadPoolExecutor(threads) as pool:
        try:
            point, loss = _search(trials, size, starts, effort, pool.map)
            best = problem.values(point)
            seeds = [trials.seed + 1 + turn for turn in range(FRESH_SEEDS)]
            fresh = [one.loss for one in pool.map(lambda seed: trials.run(best, seed), seeds)]
            if not problem.has_truth:
                luck = _luck(loss, fresh)
                bounds = search.intervals(trials.loss, point, pool.map, luck)
        finally:
            trials.close()  # or the threads would wait for their trials

    sign, name = (1, "crps") if problem.has_truth else (-1, "log_likelihood")
    found: dict[str, Any] = {"best": best, "objective": name, "score": sign * loss}
    if bounds is not None:
        found["interval_drop"] = search.DROP + luck
        found["intervals"] = {
            one.key: [one.value(end) for end in ends]
            for one, ends in zip(problem.ranges, bounds.tolist(), strict=True)
        }
    warnings = [_at_edge(one, at) for one, at in zip(problem.ranges, point, strict=True)]
    warnings.append(_seed_doubt(loss, fresh, problem.has_truth))
    return found | {
        "fresh_seeds": {
            str(seed): own and sign * own for seed, own in zip(seeds, fresh, strict=True)
        },
        "trials": len(trials.done),
        "failed_trials": sum(one.loss is None for one in trials.done.values()),
        "warnings": list(filter(None, warnings)),
    }


def _search(
    trials: Trials, size: int, starts: int, effort: search.Effort, each: search.Map
) -> tuple[np.ndarray, float]:
    """The best point that the search itself asks for, whatever else the journal holds."""
    asked: list[tuple[float, list[float]]] = []

    def loss(point: np.ndarray) -> float:
        asked.append((value := trials.loss(point), point.tolist()))
        return value

    search.minimise(loss, size, starts, effort, each)
    lowest, point = min(asked)
    if lowest == np.inf:
        first = trials.run(trials.problem.values(search.survey(size)[0]))
        values = ", ".join(f"{key}={value:g}" for key, value in first.values.items())
        error = InputError if first.bad_input else RunError
        raise error(f"every trial failed. The first, with {values}: {first.cause}")
    return np.array(point), lowest


def _luck(loss: float, fresh: list[float | None]) -> float:
    """How much better the best trial did than its values do on fresh seeds.

    An ensemble's log-likelihood is rough, and the search ends on a lucky spike of it. Intervals
    that were measured down from the spike's tip would show only how thin the spike is.
    """
    finished = [one for one in fresh if one is not None]
    return max(float(np.mean(finished)) - loss, 0.0) if finished else 0.0


def _at_edge(one: Range, position: float) -> str:
    if EDGE < position < 1 - EDGE:
        return ""
    return (
        f"the best {one.key}, {one.value(position):.4g}, lies at the edge of its range "
        f"({one.low:g}, {one.high:g}). Widen the range, if a value beyond it makes sense."
    )


def _seed_doubt(loss: float, fresh: list[float | None], has_truth: bool) -> str:
    if None in fresh:
        return "the best values fail on a fresh seed. They lie too near those that always fail."
    typical = float(np.mean(np.array(fresh)))
    if has_truth and typical > MOST_WORSE * loss:
        return (
            f"on fresh seeds the CRPS is {typical / loss:.2f} times as large, so the fit has "
            "followed its seed's luck. Use more cycles."
        )
    if not has_truth and abs(typical - loss) > MOST_SCATTER:
        return (
            f"on fresh seeds the log-likelihood differs by {abs(typical - loss):.0f}, so the "
            "best values and their intervals are rough. Use more members."
        )
    return ""
