"""Tune the Kalman filters by their CRPS, on seeds that no reported score uses."""

import itertools
from collections.abc import Sequence

import numpy as np

from vfp_cli.cli.studies.batch import Batch, lost, scores
from vfp_cli.cli.studies.setups import Search, Setup
from vfp_cli.reports.summary import Job
from vfp_cli.support.errors import InputError

SEEDS = "0,1,2"
WINDOWED = " + window"
"""Ends the name of a Kalman filter that is given one."""

Tuned = dict[tuple[str, str], str]
"""The overrides for each model and filter."""


def tune(batch: Batch, setups: dict[str, Setup], extra: dict[str, str]) -> Tuned:
    """Tune each filter on each model. `extra` holds overrides for every run of a model."""
    searches = {
        (model, name): search
        for model, setup in setups.items()
        for name, search in setup.searches.items()
    }

    def best(candidates: dict[tuple[str, str], list[str]]) -> Tuned:
        results = batch.run(
            {
                (
                    model,
                    name,
                    words,
                ): f"model={model} filter={name.removesuffix(WINDOWED)} {words} seed={SEEDS} "
                f"{setups[model].short if setups[model].costly else ''} {extra[model]}"
                for (model, name), grid in candidates.items()
                for words in grid
                if len(grid) > 1
            }
        )
        return {
            pair: choose({words: results.get((*pair, words), []) for words in grid})
            for pair, grid in candidates.items()
        }

    projected = {pair: search for pair, search in searches.items() if pair[1].endswith("p")}
    plain = "filter.rotate=false filter.metric=euclidean"
    tuned = best({pair: grid(plain, search) for pair, search in projected.items()})
    tuned = best(
        {
            pair: [tuned[pair], *(merge(tuned[pair], change) for change in search.changes)]
            for pair, search in projected.items()
        }
    )
    others = {}
    for (model, name), search in searches.items():
        if (model, name) not in projected:
            twin = tuned[model, name.removesuffix("a") + "p"].split()
            shared = " ".join(word for word in twin if not word.startswith("filter.metric"))
            others[model, name] = grid(shared, search)
    tuned |= best(others)
    windowed = {
        (model, name + WINDOWED): grid(f"{tuned[model, name]} filter.window={setup.window}", search)
        for model, setup in setups.items()
        for name, search in setup.windowed.items()
    }
    return tuned | best(windowed)


def require_unused(seeds: Sequence[int]) -> None:
    if shared := {str(seed) for seed in seeds} & set(SEEDS.split(",")):
        raise InputError(f"seed {min(shared)} is used for tuning. Score on seeds from 3 up.")


def merge(*overrides: str) -> str:
    """Merge the overrides, keeping the last value of each key."""
    values = dict(word.split("=", 1) for words in overrides for word in words.split())
    return " ".join(f"{key}={value}" for key, value in sorted(values.items()))


def grid(base: str, search: Search) -> list[str]:
    axes = [
        [f"filter.{key}={value}" for value in values.split(",")]
        for key, values in search.grid.items()
    ]
    return [merge(base, *point) for point in itertools.product(*axes)]


def choose(tried: dict[str, list[Job]]) -> str:
    """Choose the lowest CRPS that keeps track on every seed, also at the next lower inflation.

    The lowest of all lies at the edge of divergence, which other seeds cross. Inflations must come
    in rising order.
    """
    if len(tried) == 1:
        return next(iter(tried))
    badness, lost_below = {}, dict[str, int]()
    for words, jobs in tried.items():
        family = words if "adaptive" in words else merge(words, "filter.inflation=any")
        crps = np.nan_to_num(scores(jobs, "crps").mean(), nan=np.inf)
        badness[words] = lost(jobs), lost_below.get(family, 0), crps
        lost_below[family] = lost(jobs)
    return min(badness, key=badness.__getitem__)
