"""A forecast, as a DataFrame."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vfp_cli.api.arguments import as_inputs
from vfp_cli.api.labels import is_table
from vfp_cli.config.measured import read_inputs
from vfp_cli.config.schema import File
from vfp_cli.dynamics.inputs import Inputs, Series
from vfp_cli.experiment.experiment import Experiment
from vfp_cli.experiment.outlook import MOST_TIMES, look_ahead, sensors_ahead
from vfp_cli.filters.base import State
from vfp_cli.results.export import estimate_names, reading_names, statistics
from vfp_cli.results.labelled import frame_of
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError
from vfp_cli.support.threads import using_threads

MOST_VALUES = 500_000_000


class Forecast(pd.DataFrame):
    """The columns of `vfp forecast`, such as `cases_reading_q95`, indexed by time or date.

    Attributes:
        times: In the run's units.
        ensemble: The members, shaped (times, members, state).
        readings: Draws of what the sensors would read, shaped (times, draws, sensors).
    """

    _metadata = ["times", "ensemble", "readings"]  # noqa: RUF012

    def to_pandas(self) -> pd.DataFrame:
        return pd.DataFrame(self)


def forecast_of(
    experiment: Experiment, state: State, past: Array, times: Any, inputs: Any
) -> Forecast:
    """From the `state` at the last of the times `past`."""
    model, clock = experiment.model, experiment.source.clock
    given = [times] if np.ndim(times) == 0 else list(getattr(times, "to_index", lambda: times)())
    if len(given) > MOST_TIMES or len(given) * state.ensemble.size > MOST_VALUES:
        raise InputError("the forecast is too large for the memory. Use `vfp forecast`.")
    future = np.array([clock.time("times", one) for one in given])
    if not (future.size and (np.diff(future, prepend=past[-1]) > 0).all()):
        last = clock.date(past[-1]) + f" (time {past[-1]:g})" if clock.origin else f"{past[-1]:g}"
        raise InputError(f"times must rise, and lie after the last reading at {last}.")
    driving = replace(experiment.dynamics.inputs, beside_readings=False)
    if inputs is not None:
        driving = driving.followed_by(Inputs(_series(experiment, future, inputs)), past[-1])
    with using_threads(), closing(experiment.dynamics.runner):
        ahead = look_ahead(experiment, state, past, future, driving)
        ensemble, readings = map(np.array, zip(*ahead, strict=True))
    variables = model.state_names or [f"x{index}" for index in range(model.state_size)]
    names = estimate_names(variables) + reading_names(sensors_ahead(experiment.source))
    table = np.hstack([statistics(ensemble), statistics(readings)])
    forecast = Forecast(frame_of(clock, future, names, table))
    forecast.times, forecast.ensemble, forecast.readings = future, ensemble, readings
    return forecast


def _series(experiment: Experiment, future: Array, inputs: Any) -> Mapping[str, Series]:
    """From a table with times of its own, or from a value for each `future` time."""
    model = experiment.model
    if is_table(inputs) or not hasattr(inputs, "keys"):
        source = inputs if is_table(inputs) else str(inputs)
        return read_inputs(source, File(), model, experiment.source.clock).inputs
    return {
        name: Series(future, one) for name, one in as_inputs(model, inputs, len(future)).items()
    }
