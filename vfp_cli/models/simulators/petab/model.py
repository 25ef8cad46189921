"""A PEtab problem as one model, whose state is that of every condition side by side."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

from vfp_cli.models.simulators.base import Columns, FromFile, Values
from vfp_cli.models.simulators.petab.priors import SCALES
from vfp_cli.models.simulators.petab.problem import Problem, Setting, listed_files
from vfp_cli.models.simulators.reactions import Reactions
from vfp_cli.observations.likelihood import LOG_ROOT_TWO_PI
from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.errors import InputError, RunError, suggest
from vfp_cli.support.settings import Positive


@dataclass(frozen=True, eq=False)
class PEtab(FromFile):
    """Use it as `infer(problem, problem.readings, likelihood=problem.likelihood)`.

    A solver that stops at every observation is three times slower. So each draw's whole course is
    simulated at its start, and a forecast looks that up while the member is still on it.
    """

    tolerance: Positive = 1e-6

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self._columns

    @classmethod
    def files(cls, path: Path) -> list[Path]:
        return [path, *(path_of for paths in listed_files(path).values() for path_of in paths)]

    @cached_property
    def _reactions(self) -> Reactions:
        return Reactions(listed_files(Path(self.path))["sbml_files"][0], self.tolerance)

    @cached_property
    def _problem(self) -> Problem:
        settable = [*self._reactions.constants, *self._reactions.variables]
        return Problem(listed_files(Path(self.path)), settable)

    @cached_property
    def _conditions(self) -> list[tuple[str, str]]:
        return list(dict.fromkeys(quantity.conditions for quantity in self._problem.readings))

    @cached_property
    def _times(self) -> list[float]:
        return sorted({0.0}.union(*self._problem.readings.values()))

    @cached_property
    def _columns(self) -> list[str]:
        """One condition's part of the state: its variables, and what else the formulas need."""
        problem, reactions = self._problem, self._reactions
        columns = dict.fromkeys(reactions.variables)
        for series in problem.readings:
            given = {"time", *problem.priors, *dict(series.placeholders)}
            formula, noise, *_ = problem.observables[series.observable]
            for expression, known in ((formula, given), (noise, given | {series.observable})):
                for name in sorted(expression.symbols - known):
                    if name not in reactions.names:
                        advice = suggest(name, [*reactions.names, *known])
                        raise InputError(f"{expression.where}: '{name}' is not known. {advice}")
                    columns[name] = None
        return list(columns)

    @property
    def priors(self) -> dict[str, Any]:
        return self._problem.priors

    @cached_property
    def state_names(self) -> list[str]:
        return [
            self._labelled(name, condition)
            for condition in self._conditions
            for name in self._columns
        ]

    @cached_property
    def observation_names(self) -> list[str]:
        names, seen = [], Counter[str]()
        for series in self._problem.readings:
            seen[name := self._labelled(series.observable, series.conditions)] += 1
            names.append(name + f" #{seen[name]}" * (seen[name] > 1))
        return names

    def _labelled(self, name: str, conditions: tuple[str, str]) -> str:
        if len(self._conditions) == 1:
            return name + " of the model" * (name in self.priors)
        return f"{name} in " + " after ".join(filter(None, conditions[::-1]))

    @property
    def readings(self) -> Any:
        """The measurements as a DataFrame, with a column for each of the `observation_names`."""
        import pandas as pd

        columns = dict(zip(self.observation_names, self._problem.readings.values(), strict=True))
        return pd.DataFrame(columns, index=self._times).rename_axis("time").reset_index()

    @cached_property
    def likelihood(self) -> str:
        kinds = {
            self._problem.observables[quantity.observable][2:]
            for quantity in self._problem.readings
        }
        return "gaussian" if kinds == {("lin", "normal")} else "model"

    def initial_ensemble(self, members: int, rng: Generator, parameters: Columns) -> Ensemble:
        rows, size = self._rows(parameters), len(self.state_names)
        courses = np.full((members, len(self._times), size), np.nan)
        for course, row in zip(courses, rows.tolist(), strict=True):
            try:
                self._simulate(course, dict(zip(self.priors, row, strict=True)))
            except RunError as error:
                self._report(error)
        self._latest[:] = courses, {row.tobytes(): n for n, row in enumerate(rows)}
        return courses[:, 0].copy()

    def forecast(
        self, ensemble: Ensemble, start: float, stop: float, rng: Generator, parameters: Columns
    ) -> Ensemble:
        rows, moved, known = self._rows(parameters), ensemble.copy(), np.zeros(len(ensemble), bool)
        if self._latest and start in self._times and stop in self._times:
            courses, numbers = self._latest
            known_rows = np.array([numbers.get(row.tobytes(), -1) for row in rows])
            known = (known_rows >= 0) & (
                courses[known_rows, self._times.index(start)] == ensemble
            ).all(axis=1)
            moved = courses[known_rows, self._times.index(stop)]

        def resumed(member: int) -> list[float]:
            values, found = dict(zip(self.priors, rows[member].tolist(), strict=True)), []
            states = ensemble[member].reshape(len(self._conditions), -1)
            for (_, name), state in zip(self._conditions, states.tolist(), strict=True):
                reactions.begin(self._settings(name, values))
                reactions.resume(state[: len(reactions.variables)], start)
                found += reactions.course((start, stop), self._columns)[0]
            return found

        reactions = self._reactions
        moved[~known] = self._each_member(resumed, np.flatnonzero(~known).tolist(), moved.shape[1])
        return moved

    def observe(self, ensemble: Ensemble, parameters: Columns, time: float = 0.0) -> Array:
        return self._evaluated(ensemble, parameters, time, None)

    @property
    def observation_deviation(self) -> Callable[..., Array] | None:
        return self._deviations if self.likelihood == "gaussian" else None

    def log_likelihood(
        self,
        observed: Array,
        predicted: Array,
        ensemble: Ensemble,
        parameters: Columns,
        time: float,
    ) -> Array:
        """Return the density of the observations themselves, whatever the scale of their noise."""
        deviations = self._deviations(predicted, ensemble, parameters, time)
        densities = np.zeros(predicted.shape)
        for place, series in enumerate(self._problem.readings):
            _, _, scale, distribution = self._problem.observables[series.observable]
            read, prediction, width = observed[place], predicted[:, place], deviations[:, place]
            misses, slope = (read - prediction) / width, 1.0
            if factor := SCALES[scale]:
                misses, slope = np.log(read / prediction) / (factor * width), read * factor
            falls = misses**2 / 2 + LOG_ROOT_TWO_PI
            falls = falls if distribution == "normal" else np.abs(misses) + np.log(2)
            densities[:, place] = -falls - np.log(width * slope)
        return densities

    def nominal_log_likelihood(self) -> float:
        """Return the log-likelihood at the nominal values; NaN if the table lacks one."""
        values = {name: np.array([value]) for name, value in self._problem.nominal.items()}
        course, total = np.full((len(self._times), len(self.state_names)), np.nan), 0.0
        try:
            self._simulate(course, self._problem.nominal)
        except RunError:
            return np.nan
        for time, state in zip(self._times, course[:, None], strict=True):
            read = np.array(
                [quantity.get(time, np.nan) for quantity in self._problem.readings.values()]
            )
            with np.errstate(all="ignore"):
                densities = self.log_likelihood(
                    read, self.observe(state, values, time), state, values, time
                )
            total += densities[0, ~np.isnan(read)].sum()
        return float(total)

    @cached_property
    def _latest(self) -> list[Any]:
        """The courses of the draws that were begun last, and each one's place by its parameters."""
        return []

    def _rows(self, parameters: Columns) -> Array:
        return np.column_stack([parameters[name] for name in self.priors])

    def _settings(self, condition: str, values: Values) -> dict[str, float]:
        shared = {name: values[name] for name in self._shared}
        return shared | _resolved(self._problem.conditions[condition], values)

    @cached_property
    def _shared(self) -> list[str]:
        """The parameters that the SBML file has too."""
        settable = {*self._reactions.constants, *self._reactions.variables}
        return [name for name in self.priors if name in settable]

    def _simulate(self, course: Array, values: Values) -> None:
        """Fill in the state at each of the times, as far as the solver gets."""
        reactions, size = self._reactions, len(self._columns)
        for turn, (before, name) in enumerate(self._conditions):
            steady = {}
            if before:
                reactions.begin(self._settings(before, values))
                steady = dict(zip(reactions.variables, reactions.steady_state(), strict=True))
            reactions.begin(self._settings(name, values))
            reactions.put(
                {k: v for k, v in steady.items() if k not in self._problem.conditions[name]}
            )
            part = course[:, turn * size : (turn + 1) * size]
            part[0] = reactions.read(self._columns)
            part[:] = reactions.course([0.0, *self._times], self._columns)

    def _deviations(
        self, predicted: Array, ensemble: Ensemble, parameters: Columns, time: float
    ) -> Array:
        return self._evaluated(ensemble, parameters, time, predicted)

    def _evaluated(
        self, ensemble: Ensemble, parameters: Columns, time: float, predicted: Array | None
    ) -> Array:
        """Return each series' formula; or its noise's, given what is `predicted`."""
        states = ensemble.T.reshape(len(self._conditions), len(self._columns), -1)
        known = {
            condition: {**parameters, "time": time} | dict(zip(self._columns, state, strict=True))
            for condition, state in zip(self._conditions, states, strict=True)
        }
        found = np.empty((len(ensemble), len(self._problem.readings)))
        for place, (series, read) in enumerate(self._problem.readings.items()):
            symbols = known[series.conditions] | _resolved(dict(series.placeholders), parameters)
            formula, noise, *_ = self._problem.observables[series.observable]
            with np.errstate(all="ignore"):
                found[:, place] = formula(symbols)
                if predicted is not None:
                    found[:, place] = noise({series.observable: found[:, place]} | symbols)
            if time not in read:  # as a ratio may be at the start, before it is ever read
                found[~np.isfinite(found[:, place]), place] = 0
        return found


def _resolved(settings: Mapping[str, Setting], values: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: values[setting] if isinstance(setting, str) else setting
        for name, setting in settings.items()
    }
