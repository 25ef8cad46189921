"""Whole runs in one call."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vfp_cli.api.arguments import Priors, Variance, as_inputs, as_model, as_network, as_preset
from vfp_cli.api.checks import Origin, chosen
from vfp_cli.api.records import as_sources
from vfp_cli.api.result import Result
from vfp_cli.dynamics.inputs import Holds, Inputs, Series
from vfp_cli.dynamics.settings import Forecasting
from vfp_cli.experiment.experiment import Experiment
from vfp_cli.experiment.loop import Record
from vfp_cli.experiment.monitor import Notifier, overconfidence
from vfp_cli.experiment.scores import Columns, Scorer, block_length
from vfp_cli.experiment.sources import Outliers, Twin
from vfp_cli.filters.base import FreeRun
from vfp_cli.filters.presets.base import Preset
from vfp_cli.filters.presets.others import Auto
from vfp_cli.models.base import Model
from vfp_cli.observations.likelihood import Likelihood
from vfp_cli.support.arrays import Array, keep_freed_memory
from vfp_cli.support.errors import InputError, log
from vfp_cli.support.settings import Count, Positive, Whole, check
from vfp_cli.support.threads import using_threads

MOST_VALUES = 500_000_000
"""The numbers in all the ensembles together, which are held in memory."""


def assimilate(
    model: Any,
    times: ArrayLike,
    values: ArrayLike,
    *,
    variance: Variance | None = None,
    deviation: ArrayLike | None = None,
    inputs: Mapping[str, ArrayLike] | None = None,
    observed: Sequence[int | str] | None = None,
    filter: Any = None,
    likelihood: Likelihood | str | None = None,
    members: int | None = None,
    lag: int = 0,
    seed: int = 0,
    holds: Holds = "after",
    forecasting: Forecasting | None = None,
    priors: Priors = None,
    start: float | None = None,
) -> Result:
    """Filter a whole record. For readings that are still arriving, use an `Assimilator`.

    Do not call this row by row on its own last ensemble: every call would draw the same noise.
    The arguments that are not listed here are those of `Assimilator`.

    Args:
        times: One for each row. They may repeat, and rows out of order are sorted.
        values: A row for each time, and a column for each of `observed`. NaN is missing, and
            '<0.5' is below a limit.
        deviation: Each reading's own error, in the shape of `values`.
        inputs: For each of the model's `input_names`, a value for each time.
        lag: The cycles by which a smoother looks ahead; 0 is off.
    """
    check("lag", lag, Whole)
    check("seed", seed, Whole)
    preset = as_preset(filter)
    members = _members(preset, members)
    wrapped = as_model(model, members, priors)
    network = as_network(wrapped, observed, variance, likelihood, deviation is not None)
    (source,) = as_sources(
        wrapped,
        network,
        times,
        values,
        deviation=deviation,
        has_variance=variance is not None,
        inputs=inputs,
        holds=holds,
        start=start,
    )
    _require_room(source.cycles, members, wrapped)
    plain = Experiment(wrapped, FreeRun(), source, members, seed, forecasting or Forecasting())
    return _completed(plain, preset, lag, spinup=0)


def twin_experiment(
    model: Any,
    *,
    cycles: int,
    interval: float,
    variance: Variance | None = None,
    observed: Sequence[int | str] | None = None,
    filter: Any = None,
    likelihood: Likelihood | str | None = None,
    outliers: Outliers | None = None,
    members: int | None = None,
    spinup: int = 0,
    lag: int = 0,
    seed: int = 0,
    truth: Any = None,
    inputs: Mapping[str, ArrayLike] | None = None,
    forecasting: Forecasting | None = None,
    priors: Priors = None,
) -> Result:
    """Filter noisy observations of one run of the model, and score against that run.

    The arguments that are not listed here are those of `assimilate`.

    Args:
        cycles: How many observations there are, `interval` apart.
        outliers: An `Outliers`, for a share of gross errors.
        spinup: The cycles that the running scores leave out.
        truth: Another model, which makes the truth and its readings.
        inputs: For each of the model's `input_names`, the value during each cycle.
    """
    check("cycles", cycles, Count)
    check("interval", interval, Positive)
    for name, value in (("spinup", spinup), ("lag", lag), ("seed", seed)):
        check(name, value, Whole)
    if spinup >= cycles:
        raise InputError(f"spinup={spinup}: nothing would be scored. Use a number below {cycles}.")
    preset = as_preset(filter)
    members = _members(preset, members)
    wrapped = as_model(model, members, priors)
    _require_room(cycles, members, wrapped)
    network = as_network(wrapped, observed, variance, likelihood)
    if variance is None and network.needs_errors:
        raise InputError("give the `variance` of the readings' errors.")
    ends = interval * np.arange(1, cycles + 1)
    series = {
        name: Series(ends - interval * (name in wrapped.impulse_names), own)
        for name, own in as_inputs(wrapped, inputs, cycles).items()
    }
    nature = None if truth is None else as_model(truth, 2, priors)
    source = Twin(
        network, float(interval), cycles, outliers or Outliers(), Inputs(series, "before"), nature
    )
    plain = Experiment(wrapped, FreeRun(), source, members, seed, forecasting or Forecasting())
    return _completed(plain, preset, lag, spinup)


def _members(preset: Preset, members: int | None) -> int:
    if members is not None and isinstance(preset, Auto):
        log.warning("`members` has no effect with Auto, which chooses them.")
        members = None
    return preset.usual_members if members is None else members


def _completed(plain: Experiment, preset: Preset, lag: int, spinup: int) -> Result:
    """The result of `plain` with the filter of `preset`, or with the one that `Auto` chooses."""
    model, members, evidence = plain.model, plain.members, None
    if isinstance(preset, Auto):
        choice = chosen(preset, plain, spinup)
        preset, members, evidence = choice.preset, choice.members, choice.findings.check
    experiment = replace(plain, filter=preset.build(model, members, lag), members=members)

    def records() -> Iterator[Record]:
        experiment.check()
        yield from (record for _, record in experiment.run(*experiment.begin()))

    scorer = Scorer(model, plain.source.network, experiment.filter, spinup)
    with closing(experiment.dynamics.runner):
        datasets = _collected(records(), scorer, members, model)
    return Result(datasets, preset, evidence, Origin(experiment, spinup))


def _require_room(cycles: int, members: int, model: Model) -> None:
    if (size := cycles * members * model.state_size) > MOST_VALUES:
        raise InputError(
            f"the ensembles would hold {size:.2g} numbers, past the limit of {MOST_VALUES:.0e} in "
            "memory. Use `vfp run`, which writes them to a file."
        )


def _collected(records: Iterator[Record], scorer: Scorer, members: int, model: Model) -> Columns:
    parts: dict[str, list[Array]] = {}
    notifier, length = Notifier(), block_length(members, model.state_size, scorer.network)
    keep_freed_memory()
    with using_threads():
        while block := list(islice(records, length)):
            columns = scorer.score(block)
            notifier.see(block[0].cycle, columns)
            overall = {name: columns.pop(name) for name in list(columns) if "time_mean" in name}
            for name, rows in columns.items():
                parts.setdefault(name, []).append(rows)
    datasets = {name: np.concatenate(rows) for name, rows in parts.items()}
    scored = {name: rows[scorer.spinup :] for name, rows in datasets.items()}
    if "lost_track" not in notifier.given and (words := overconfidence(scored)):
        log.warning(f"the estimate is {words}.")
    return datasets | overall
