"""Whole runs in one call."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vfp_cli.api.arguments import Priors, Variance, as_inputs, as_model, as_network, as_preset
from vfp_cli.api.completion import completed, members_of, require_room
from vfp_cli.api.notices import kept_warnings
from vfp_cli.api.records import Given, only_subject
from vfp_cli.api.result import Result
from vfp_cli.dynamics.inputs import Holds, Inputs, Series
from vfp_cli.dynamics.settings import Forecasting
from vfp_cli.experiment.experiment import Experiment
from vfp_cli.experiment.sources import Outliers, Twin
from vfp_cli.filters.base import FreeRun
from vfp_cli.observations.likelihood import Likelihood
from vfp_cli.support.errors import InputError
from vfp_cli.support.settings import Count, Positive, Whole, check


@kept_warnings()
def assimilate(
    model: Any,
    data: Any = None,
    values: Any = None,
    *,
    variance: Variance | None = None,
    deviation: Any = None,
    inputs: Any = None,
    observed: Sequence[int | str] | None = None,
    filter: Any = None,
    likelihood: Likelihood | str | None = None,
    members: int | None = None,
    lag: int = 0,
    seed: int = 0,
    holds: Holds = "after",
    forecasting: Forecasting | None = None,
    priors: Priors = None,
    start: Any = None,
    **keys: Any,
) -> Result:
    """Filter a whole record. For readings that are still arriving, use an `Assimilator`.

    Do not call this row by row on its own last ensemble: every call would draw the same noise.
    The arguments that are not listed here are those of `Assimilator`.

    Args:
        data: A DataFrame, a Series, a Dataset or a path, which is read as `vfp run` reads a file.
            With `values`, it is only their times: numbers or dates, in any order.
        values: A row for each time, and a column for each of `observed`. Columns that have names
            go by those. NaN is missing, and '<0.5' is below a limit.
        deviation: Each reading's own error: the columns that hold them, or an array like `values`.
        inputs: A table of their own, if they are no columns of `data`. With `values`, it has a
            value at each time for each of the model's `input_names`.
        keys: Any other of the `observations.` keys, such as `columns`, `time_unit` or `held_out`.
        lag: The cycles by which a smoother looks ahead; 0 is off.
    """
    check("lag", lag, Whole)
    check("seed", seed, Whole)
    preset = as_preset(filter)
    members = members_of(preset, members)
    wrapped = as_model(model, members, priors)
    given = Given.of(
        data,
        values,
        keys,
        variance=variance,
        deviation=deviation,
        inputs=inputs,
        observed=observed,
        likelihood=likelihood,
        holds=holds,
        start=start,
    )
    source = only_subject(given.sources(wrapped))
    plain = Experiment(wrapped, FreeRun(), source, members, seed, forecasting or Forecasting())
    return completed(plain, preset, lag)


@kept_warnings()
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
    members = members_of(preset, members)
    wrapped = as_model(model, members, priors)
    require_room(cycles, members, wrapped.state_size)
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
    return completed(plain, preset, lag, spinup)
