"""Any object with `initial_ensemble` and `forecast`, as a `Model`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy
from numpy.random import Generator

from vfp_cli.constraints.system import Constraints, Smooth
from vfp_cli.covariance.geometry import Geometry
from vfp_cli.models.base import Model, Moment, Stretch, read_bounds
from vfp_cli.models.custom import attributes
from vfp_cli.models.custom.checks import check_function
from vfp_cli.models.custom.functions import PREFIXES, UserFunction
from vfp_cli.models.custom.program import Program
from vfp_cli.observations.own import OwnErrors
from vfp_cli.support.angles import Angles
from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.errors import InputError
from vfp_cli.support.threads import lending_cores
from vfp_cli.support.user_code import UserObject, before_the_run

MOST_SAMPLED = 1000
"""Members of the sample for the checks. The limit on a run's size is checked only after that."""
SAMPLED_VALUES, FEWEST_SAMPLED = 2**20, 8
"""Of a large sample, only so many numbers or members are kept for the probes."""


class UserModel(Model):
    """`given` is the user's object, or the `ClassSource` that makes it.

    Every call gets a copy of the ensemble, and has the shape of its result checked.

    Args:
        priors: Changes to the model's own.
        scored: As in `Parameters`. If false, each draw of the parameters is run by itself and may
            fail, so the model is tried only at the middle of their priors.
    """

    remedy = "Check the model's `forecast`, give it `bounds`"
    sample: Ensemble
    _also_observed: Sequence[int] = ()
    """The variables that can be read beside the outputs of `observe`."""

    def __init__(
        self, given: Any, members: int, priors: Mapping[str, Any] = {}, scored: bool = True
    ) -> None:
        user = self.user = UserObject(given)
        for method in ("initial_ensemble", "forecast"):
            if not callable(user.get(method)):
                raise InputError(
                    f"{user.name} has no method `{method}`. A model needs initial_ensemble"
                    "(members, rng) and forecast(ensemble, start, stop, rng)."
                )
        attributes.warn_of_misspellings(user)
        self.file, self.external = user.file, isinstance(user.inner, Program)
        self.parameters = parameters = attributes.parameters(user, priors, scored)
        with before_the_run():
            rng, count = np.random.default_rng(0), min(members, MOST_SAMPLED)
            self.sample = self._draw(count, "state", rng)
            self._read_variables()
            self._functions = {
                method: UserFunction(user, method, self._bounds, parameters)
                for method in PREFIXES
                if user.get(method) is not None
            }
            self._read_inputs()
            self._read_observations()
            self._read_angles()
        self.sample = self.sample[: max(SAMPLED_VALUES // self.state_size, FEWEST_SAMPLED)].copy()

    @property
    def state_size(self) -> int:
        return self.sample.shape[1]

    @property
    def function_rows(self) -> int:
        return sum(function.rows for function in self._functions.values())

    def check(self, start: float, stop: float) -> None:
        if callable(self.user.get("check_forecast")):
            with before_the_run():
                self.user.invoke(
                    "check_forecast", self.parameters.variables(self.sample), start, stop
                )

    def default_network(self) -> Array:
        network = super().default_network()
        return network[: len(network) - len(self._also_observed)]

    def check_functions(self, moment: Moment) -> None:
        with before_the_run():
            sizes = [check_function(one, moment, self.sample) for one in self._functions.values()]
        self.jacobian_size = sum(sizes)
        _ = self.geometry

    def renew(self) -> None:
        self.user.renew()

    def initial_ensemble(self, members: int, rng: Generator) -> Ensemble:
        return self._draw(members, self._variables, rng)

    def initial_states(self, columns: Array, rng: Generator, size: int | str = 0) -> Ensemble:
        """A member for each row of the parameters' `columns`. It need not be finite."""
        shape, offered = (len(columns), size or self._variables), self.parameters.offered(columns)
        with np.errstate(all="ignore"):
            drawn = self.user.call("initial_ensemble", shape, len(columns), rng, **offered)
        return np.hstack([drawn, columns]) if self.parameters.count else drawn

    def twin_start(
        self, members: int, truth_rng: Generator, rng: Generator
    ) -> tuple[Array, Ensemble]:
        # A prior built from its own sample moments needs a fair number of members.
        draws = self.initial_ensemble(64 if self.state_size < 10_000 else 2, truth_rng)
        return draws[0].copy(), self.initial_ensemble(members, rng)

    def forecast(self, ensemble: Ensemble, start: float, stop: float, rng: Generator) -> Ensemble:
        return self.advance(ensemble, Stretch(start, stop, {}), rng)

    def advance(self, ensemble: Ensemble, stretch: Stretch, rng: Generator) -> Ensemble:
        variables, offered = self.parameters.variables(ensemble), self.parameters.offered(ensemble)
        for index in self.integers:  # a probe or a window makes states that no filter would
            np.rint(variables[:, index], out=variables[:, index])
        arguments = variables, stretch.start, stretch.stop, rng
        with lending_cores():
            moved = self.user.call(
                "forecast", variables.shape, *arguments, inputs=stretch.inputs, **offered
            )
        if not self.parameters.count:
            return moved
        states = ensemble.copy()
        states[:, : self._variables] = moved
        return states

    def errors_at(self, moment: Moment) -> OwnErrors:
        def called(method: str, states: Ensemble, *arguments: Array) -> Array:
            offered = (
                self.parameters.offered(states) if self.user.takes(method, "parameters") else {}
            )
            offered |= {"time": moment.time, "inputs": dict(moment.inputs)}
            if self.user.takes(method, "ensemble"):
                offered["ensemble"] = self.parameters.variables(states)
            shape = arguments[-1].shape
            result = self.user.invoke(method, *(one.copy() for one in arguments), **offered)
            return self.user.as_array(method, shape, result)

        return OwnErrors(
            len(self.observation_names or ()) if self.observes else self._variables,
            deviation=lambda predicted, states: called("observation_deviation", states, predicted),
            density=lambda read, predicted, states: called(
                "log_likelihood", states, read, predicted
            ),
        )

    def observer_at(self, moment: Moment) -> Smooth | None:
        own, also = self._bound("observe", moment), self._also_observed
        if own is None or not also:
            return own

        def values(states: Ensemble) -> Array:
            return np.hstack([own.values(states), states[:, also]])

        return replace(own, values=values, derivative=None, pattern=None)

    def constraints_at(self, moment: Moment) -> Constraints:
        return Constraints(
            equalities=self._bound("constraints", moment),
            inequalities=self._bound("inequalities", moment),
            bounds=self._bounds,
        )

    @cached_property
    def feasible_set(self) -> Constraints:
        return self.constraints_at(self._some_moment)

    @cached_property
    def geometry(self) -> Geometry:
        """A parameter is at no place, so a model with any cannot be localised."""
        geometry = attributes.geometry(self.user, self._variables, self._fields)
        return Geometry() if self.parameters.count else geometry

    @property
    def _variables(self) -> int:
        return self.state_size - self.parameters.count

    @property
    def _some_moment(self) -> Moment:
        """For a call that is made before the readings are known, and only for its shape."""
        return Moment(0.0, dict.fromkeys(self.input_names, 1.0))

    def _bound(self, method: str, moment: Moment) -> Smooth | None:
        return self._functions[method].at(moment) if method in self._functions else None

    def _draw(self, members: int, size: int | str, rng: Generator) -> Ensemble:
        scores = np.empty((members, 0))
        if count := self.parameters.count:
            scores = _normal_sample(members, count, rng) * (1 if self.parameters.scored else 0.01)
        drawn = self.initial_states(self.parameters.columns(scores), rng, size)
        return self.user.finite("initial_ensemble", drawn)

    def _compare(self, method: str, observed: Array, predicted: Array) -> Array:
        return self.user.call(method, predicted.shape, observed.copy(), predicted.copy())

    def _read_variables(self) -> None:
        """Their names and kinds, and their bounds. The parameters follow them."""
        user, count, declared = self.user, self._variables, list(self.parameters.priors)
        own = attributes.names(user, "state_names", count)
        names = list(own or (f"x{index}" for index in range(count)))
        if shared := [name for name in declared if name in names]:
            raise InputError(f"{user.name} has a variable and a parameter named '{shared[0]}'.")
        self.state_names = names + declared if declared else own
        self.totals = attributes.chosen(user, "total_names", names, "variable")
        self.integers = attributes.chosen(user, "integer_names", names, "variable")
        self.require_whole("initial_ensemble", self.sample)
        self._fields, given = attributes.fields(user, count), user.get("bounds")
        if self._fields is not None and declared:
            raise InputError(
                f"{user.name} has `fields`, so its parameters must be fixed, or fields."
            )
        given = given if self._fields is None else self._fields.bounds(given)
        self._bounds = bounds = read_bounds(given, count)
        if bounds is not None:
            free = np.full(len(declared), np.inf)
            self._bounds = np.append(bounds[0], -free), np.append(bounds[1], free)

    def _read_inputs(self) -> None:
        user, functions = self.user, self._functions.values()
        self.input_names = attributes.names(user, "input_names", None) or ()
        impulses = attributes.chosen(user, "impulse_names", self.input_names, "input")
        self.impulse_names = [self.input_names[place] for place in impulses]
        errors = (user.takes(one, "inputs") for one in ("log_likelihood", "observation_deviation"))
        self.reads_inputs_at_cycles = any(one.takes("inputs") for one in functions) or any(errors)
        if self.input_names and not (
            self.reads_inputs_at_cycles or user.takes("forecast", "inputs")
        ):
            raise InputError(
                f"{user.name} has `input_names`, but none of its methods has a parameter `inputs`. "
                "Write forecast(self, ensemble, start, stop, rng, inputs)."
            )

    def _read_observations(self) -> None:
        user = self.user
        if callable(user.get("residual")):
            self.residual_function = partial(self._compare, "residual")
        self.has_likelihood = callable(user.get("log_likelihood"))
        self.has_deviation = callable(user.get("observation_deviation"))
        if (observe := self._functions.get("observe")) is None:
            return
        named = attributes.names(user, "observation_names", None)
        if named and (observe.takes("time") or observe.takes("inputs")):
            count = observe.count = len(named)
        else:
            count = observe.values(self._some_moment, self.sample).shape[1]
        default = [f"y{index}" for index in range(count)]
        self.observes = True
        names = attributes.names(user, "observation_names", count) or default
        if user.get("observe_variables") is True:
            own = (self.state_names or ())[: self._variables]
            self._also_observed = [n for n, name in enumerate(own) if name not in names]
            names = [*names, *(own[place] for place in self._also_observed)]
        self.observation_names = names
        self.observation_coordinates = attributes.points(
            user, "observation_coordinates", len(names)
        )

    def _read_angles(self) -> None:
        if self.user.get("angles") is None:
            return
        variables = self.state_names or [f"x{index}" for index in range(self.state_size)]
        declared = attributes.angles(self.user, [*variables, *(self.observation_names or ())])

        def turns_of(names: Sequence[str]) -> Array:
            return np.array([declared.get(name, 0.0) for name in names], float)

        self.observable_turns = turns_of(self.observation_names or variables)
        if not (turns := turns_of(variables)).any():
            return
        if self._bounds is not None and np.isfinite(self._bounds)[:, turns > 0].any():
            raise InputError(f"{self.user.name}.bounds limit an angle, which wraps. Leave it free.")
        signed = (self.sample < 0).any(axis=0)
        self.state_angles = Angles(turns, np.where(signed, 0.0, turns / 2))


def _normal_sample(members: int, count: int, rng: Generator) -> Array:
    """Standard normal columns in a Latin hypercube, so that even a few members cover each prior."""
    strata = rng.permuted(np.tile(np.arange(members)[:, None], count), axis=0)
    return scipy.special.ndtri((strata + rng.uniform(1e-9, 1 - 1e-9, strata.shape)) / members)
