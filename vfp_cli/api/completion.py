"""Run an experiment to its end in memory."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import fields, replace
from itertools import islice
from typing import Any

import numpy as np

from vfp_cli.api.notices import kept_warnings, progress_bar
from vfp_cli.api.origins import Live, chosen
from vfp_cli.api.result import Result
from vfp_cli.experiment.experiment import Experiment
from vfp_cli.experiment.loop import Record
from vfp_cli.experiment.monitor import Notifier, overconfidence
from vfp_cli.experiment.scores import Columns, Scorer, block_length
from vfp_cli.filters.base import State
from vfp_cli.filters.presets.base import Preset, WithWindow
from vfp_cli.filters.presets.others import Auto, CustomFilter
from vfp_cli.observations.build import LIKELIHOODS
from vfp_cli.results.held import HeldRun
from vfp_cli.results.layout import FROM_PYTHON, plan_layout
from vfp_cli.support.errors import InputError, log
from vfp_cli.support.threads import using_threads

MOST_VALUES = 500_000_000
"""The numbers in all the ensembles together, which are held in memory."""


def members_of(preset: Preset, members: int | None) -> int:
    if members is not None and isinstance(preset, Auto):
        log.warning("`members` has no effect with Auto, which chooses them.")
        members = None
    return preset.usual_members if members is None else members


def require_room(cycles: int, members: int, state_size: int) -> None:
    if (size := cycles * members * state_size) > MOST_VALUES:
        raise InputError(
            f"the ensembles would hold {size:.2g} numbers, past the limit of {MOST_VALUES:.0e} in "
            "memory. Use `vfp run`, which writes them to a file."
        )


def completed(plain: Experiment, preset: Preset, lag: int = 0, spinup: int = 0) -> Result:
    """The result of `plain` with the filter of `preset`, or with the one that `Auto` chooses."""
    model, members, evidence = plain.model, plain.members, None
    require_room(plain.source.cycles, members, model.state_size)
    with kept_warnings() as warnings:
        if isinstance(preset, Auto):
            choice = chosen(preset, plain, spinup)
            preset, members, evidence = choice.preset, choice.members, choice.findings.check
        experiment = replace(plain, filter=preset.build(model, members, lag), members=members)
        with closing(experiment.dynamics.runner), using_threads():
            experiment.check()
            datasets, last = _collected(experiment, spinup)
    ahead = replace(preset, window=0) if isinstance(preset, WithWindow) else preset
    config = _config(experiment, preset, lag, spinup) | {"warnings": list(warnings)}
    run = HeldRun(plan_layout(experiment, 1), config, datasets)
    return Result(datasets, preset, evidence, list(warnings), run, Live(experiment, ahead, last))


def _collected(experiment: Experiment, spinup: int) -> tuple[Columns, State]:
    model, network, parts = experiment.model, experiment.source.network, dict[str, list[Any]]()
    scorer, notifier = Scorer(model, network, experiment.filter, spinup), Notifier()
    length = block_length(experiment.members, model.state_size, network)
    last, truth = experiment.begin()
    cycles = experiment.run(last, truth)

    def records() -> Iterator[Record]:
        nonlocal last
        for state, record in cycles:
            last = state
            bar.update()
            yield record

    with progress_bar("assimilating", experiment.source.cycles) as bar:
        while block := list(islice(records(), length)):
            columns = scorer.score(block)
            notifier.see(block[0].cycle, columns)
            overall = {name: columns.pop(name) for name in list(columns) if "time_mean" in name}
            for name, rows in columns.items():
                parts.setdefault(name, []).append(rows)
    datasets = {name: np.concatenate(rows) for name, rows in parts.items()}
    scored = {name: rows[spinup:] for name, rows in datasets.items()}
    if "lost_track" not in notifier.given and (words := overconfidence(scored)):
        log.warning(f"the estimate is {words}.")
    return datasets | overall, last


def _config(experiment: Experiment, preset: Preset, lag: int, spinup: int) -> dict[str, Any]:
    """The settings that reports and figures name. They do not build the run again."""
    shape = type(experiment.source.network.likelihood)
    own = "custom" if isinstance(preset, CustomFilter) else type(preset).__name__.lower()
    return {
        "model": {"name": FROM_PYTHON},
        "filter": {"name": own} | _plain_fields(preset),
        "seed": int(experiment.seed),
        "members": int(experiment.members),
        "cycles": int(experiment.source.cycles),
        "spinup": int(spinup),
        "observations": {"likelihood": next((n for n, k in LIKELIHOODS.items() if k is shape), "")},
        "smoother": {"lag": int(lag)},
        "output": {"every": 1},
    }


def _plain_fields(part: Any) -> dict[str, Any]:
    values = {one.name: getattr(part, one.name) for one in fields(part)}
    return {name: one for name, one in values.items() if type(one) in (bool, int, float, str)}
