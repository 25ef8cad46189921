"""The posterior of a model's declared parameters, from Python."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vfp_cli.api.arguments import Priors, Variance, as_inputs, as_model, as_network
from vfp_cli.api.records import as_sources
from vfp_cli.dynamics.inputs import Holds, Inputs, Series
from vfp_cli.dynamics.settings import Forecasting
from vfp_cli.experiment.outlook import look_ahead
from vfp_cli.inference import posterior
from vfp_cli.inference.likelihood import Likelihood, Problem
from vfp_cli.inference.predictive import Predictive, predictive
from vfp_cli.observations.likelihood import Likelihood as Errors
from vfp_cli.results.export import STATISTICS, reading_names, statistics
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, log
from vfp_cli.support.settings import Draws, Whole, check
from vfp_cli.support.threads import using_threads

MEMORY_GB = 16.0


@dataclass(frozen=True)
class Forecast:
    """`forecast[name]` is that column of `vfp forecast`, such as `cases_reading_q95`.

    Attributes:
        ensemble: The members, shaped (times, members, state).
        readings: Draws of what the sensors would read, shaped (times, draws, sensors).
    """

    times: Array
    ensemble: Array = field(repr=False)
    readings: Array = field(repr=False)
    columns: Mapping[str, Array] = field(repr=False)

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    @property
    def mean(self) -> Array:
        return self.ensemble.mean(axis=1)

    @property
    def deviation(self) -> Array:
        return self.ensemble.std(axis=1, ddof=1)


class Posterior:
    """What `infer` found.

    Attributes:
        draws: For each parameter, equally weighted draws of its posterior.
        log_evidence: The log density of all the readings under the model and its priors.
        warnings: Every doubt about the above. It is empty if there is none.
        summary: What `infer.json` holds.
    """

    def __init__(self, problem: Problem, found: posterior.Inference) -> None:
        self._problem, self._found = problem, found
        self.draws = {name: values.ravel() for name, values in found.draws.items()}
        self.log_evidence, self.warnings = found.log_evidence, found.warnings
        self.summary = found.summary()

    def __repr__(self) -> str:
        each = (f"{name} = {one.mean():.4g} ± {one.std():.2g}" for name, one in self.draws.items())
        return f"Posterior({', '.join(each)}; log evidence {self.log_evidence:.1f})"

    def forecast(
        self, times: ArrayLike, *, inputs: Mapping[str, ArrayLike] | None = None
    ) -> Forecast:
        """The state and the readings at later `times`, with the parameters' uncertainty.

        Args:
            inputs: For each of the model's `input_names`, a value at each of the `times`.
        """
        if len(self._problem.sources) > 1:
            raise InputError("a forecast follows one subject, and this posterior is of several.")
        model, source = self._problem.model, self._problem.sources[0]
        past, future = source.readings.times, np.atleast_1d(np.asarray(times, float))
        if future.ndim != 1 or not (future.size and (np.diff(future, prepend=past[-1]) > 0).all()):
            raise InputError(f"times must rise, and lie after the last reading at {past[-1]:g}.")
        with using_threads(), closing(self._problem.runner):
            experiment, state = self._filtered.experiment, self._filtered.state
            driving = replace(experiment.dynamics.inputs, beside_readings=False)
            if inputs is not None:
                columns = as_inputs(model, inputs, len(future))
                later = Inputs({name: Series(future, own) for name, own in columns.items()})
                driving = driving.followed_by(later, past[-1])
            ahead = look_ahead(experiment, state, past, future, driving)
            ensemble, readings = map(np.array, zip(*ahead, strict=True))
        names = [f"{name}_{one}" for name in model.state_names or () for one in STATISTICS]
        names += reading_names(source.network.labels)
        table = np.hstack([statistics(ensemble), statistics(readings)])
        return Forecast(
            future, ensemble, readings, {"time": future} | dict(zip(names, table.T, strict=True))
        )

    @cached_property
    def _filtered(self) -> Predictive:
        return predictive(self._problem, self._found, self._problem.sources[0])


def infer(
    model: Any,
    times: ArrayLike,
    values: ArrayLike,
    *,
    variance: Variance | None = None,
    deviation: ArrayLike | None = None,
    inputs: Mapping[str, ArrayLike] | None = None,
    observed: Sequence[int | str] | None = None,
    likelihood: Errors | str | None = None,
    seed: int = 0,
    holds: Holds = "after",
    forecasting: Forecasting | None = None,
    priors: Priors = None,
    start: float | None = None,
    subjects: ArrayLike | None = None,
    draws: int | None = None,
    filter: Any = None,
    members: int | None = None,
    lag: int = 0,
) -> Posterior:
    """The posterior of the model's `priors`, given a whole record.

    The arguments that are not listed here are those of `assimilate`. Its `filter`, `members` and
    `lag` have no effect, since each draw gets the filter that it needs.

    Args:
        subjects: A label for each row. Each label's rows are an independent series.
        draws: How many. By default 800, or 2000 for a model without noise, and more if need be.
    """
    check("seed", seed, Whole)
    check("draws", draws, Draws | None)
    if filter is not None or members is not None or lag:
        log.warning("`filter`, `members` and `lag` have no effect on `infer`.")
    wrapped = as_model(model, 40, priors, scored=False)
    network = as_network(wrapped, observed, variance, likelihood, deviation is not None)
    sources = as_sources(
        wrapped,
        network,
        times,
        values,
        deviation=deviation,
        has_variance=variance is not None,
        inputs=inputs,
        holds=holds,
        start=start,
        subjects=subjects,
    )
    problem = Problem.checked(wrapped, sources, seed, forecasting or Forecasting())
    with closing(Likelihood(problem, None, MEMORY_GB)) as weigher, using_threads(1):
        found = posterior.infer(weigher, draws, log.info)
    for warning in found.warnings:
        log.warning(warning)
    return Posterior(problem, found)
