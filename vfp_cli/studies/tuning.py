"""Tune the Kalman filters by their CRPS, on seeds that no reported score uses."""

import itertools

import numpy as np

from vfp_cli.results.summary import Job
from vfp_cli.studies.batch import Batch, lost, scores
from vfp_cli.studies.setups import Search, Setup

SEEDS = "0,1,2"

Tuned = dict[tuple[str, str], str]
"""The overrides for each model and filter."""


def tune(batch: Batch, setups: dict[str, Setup], extra: dict[str, str]) -> Tuned:
    """`extra` holds overrides for every run of a model."""
    searches = {
        (model, name): search
        for model, setup in setups.items()
        for name, search in setup.searches.items()
    }

    def best(candidates: dict[tuple[str, str], list[str]]) -> Tuned:
        results = batch.run(
            {
                (model, name, words): f"model={model} filter={name} {words} seed={SEEDS} "
                f"{setups[model].short if setups[model].costly else ''} {extra[model]}"
                for (model, name), own in candidates.items()
                for words in own
                if len(own) > 1
            }
        )
        return {
            pair: choose({words: results.get((*pair, words), []) for words in own})
            for pair, own in candidates.items()
        }

    projected = {pair: search for pair, search in searches.items() if pair[1].endswith("p")}
    plain = "filter.rotate=false filter.metric=euclidean"
    tuned = best({pair: _grid(plain, search) for pair, search in projected.items()})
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
            others[model, name] = _grid(shared, search)
    return tuned | best(others)


def merge(*overrides: str) -> str:
    """The last value of each key."""
    values = dict(word.split("=", 1) for words in overrides for word in words.split())
    return " ".join(f"{key}={value}" for key, value in sorted(values.items()))


def _grid(base: str, search: Search) -> list[str]:
    axes = [
        [f"filter.{key}={one}" for one in values.split(",")] for key, values in search.grid.items()
    ]
    return [merge(base, *point) for point in itertools.product(*axes)]


def choose(tried: dict[str, list[Job]]) -> str:
    """The lowest CRPS that keeps track on every seed, and does so at the next lower inflation too.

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
