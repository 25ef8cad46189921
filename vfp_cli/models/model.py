"""`as_model`: any object that follows the protocol, as the rest of the package sees it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy
from numpy.random import Generator

from vfp_cli.constraints.system import Constraints, Smooth
from vfp_cli.covariance.geometry import Geometry
from vfp_cli.models import attributes
from vfp_cli.models.built_in import BuiltIn
from vfp_cli.models.derivative_checks import check_function
from vfp_cli.models.functions import UserFunction
from vfp_cli.models.parameters import Parameters
from vfp_cli.models.program import Program
from vfp_cli.models.protocol import GROUPS, Moment, Stretch, methods_receiving, names_in
from vfp_cli.observations.model_errors import ModelErrors
from vfp_cli.support.angles import Angles
from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.errors import InputError, SettingError, log
from vfp_cli.support.names import Names
from vfp_cli.support.threads import lending_cores
from vfp_cli.support.user_code import UserObject, before_the_run

MAX_SAMPLED = 1000
"""Members of the sample for the checks. The limit on a run's size is checked only after that."""
SAMPLED_VALUES, MIN_SAMPLED = 2**20, 8
"""Of a large sample, only so many numbers or members are kept for the probes."""


def as_model(
    given: Any,
    members: int,
    priors: Mapping[str, Any] | None = None,
    scored: bool = True,
    *,
    sample: Ensemble | None = None,
    fields: Any = None,
) -> "Model":
    """Read a built-in model, a simulator, a program or a user's object, group by group.

    Args:
        given: The object, or the `ClassSource` that makes it.
        members: The size of the sample of the prior on which the model is tried.
        priors: Changes to the priors that the model declares.
        scored: Whether the state holds the parameters as normal scores. If not, each draw of them
            is run by itself and may fail, so the model is tried only at the middle of the priors.
        sample: Members on which to try the model, in the place of a new sample of its prior.
        fields: The `FieldState` of a `sample` that another program has made. The model is then
            asked for its constraints alone.
    """
    model = Model(given if isinstance(given, UserObject) else UserObject(given))
    readers: dict[str, Callable[[], None]] = {
        "parameters": partial(model._read_parameters, priors or {}, scored),
        "dynamics": partial(model._read_dynamics, members),
        "variables": model._read_variables,
        "constraints": model._read_constraints,
        "inputs": model._read_inputs,
        "observations": model._read_observations,
    }
    if sample is not None:
        model.sample, model.state_size, model._fields = sample, sample.shape[1], fields
    with before_the_run():
        for group in GROUPS if fields is None else ["constraints"]:
            readers[group]()
    if model.sample is not None:
        model.sample = model.sample[: max(SAMPLED_VALUES // model.state_size, MIN_SAMPLED)].copy()
        if fields is not None and model._bounds is not None:
            model.sample = model.sample.clip(*model._bounds)
    return model


class Model:
    """A model's variables, parameters, inputs, prior, step, sensors, constraints and traits.

    Unless the model is `trusted`, every call gets a copy of the ensemble, and has the shape of its
    result checked.
    """

    state_size: int
    state_names: Sequence[str] | None = None
    state_angles: Angles | None = None
    parameters = Parameters()
    totals: Sequence[int] = ()
    """The variables that are set to zero after each observation."""
    integers: Sequence[int] = ()
    """The variables that are always whole numbers."""
    input_names: Sequence[str] = ()
    impulse_names: Sequence[str] = ()
    reads_inputs_at_cycles = False
    """Whether `observe` or the constraints take inputs, beside `forecast`."""

    observes = False
    """Whether it has an `observe`. Without one, state variables are observed directly."""
    observation_names: Sequence[str] | None = None
    observation_coordinates: Array | None = None
    observable_turns: Array | None = None
    """The full turn of each quantity that can be observed; 0 if it is no angle."""
    residual_function: Callable[[Array, Array], Array] | None = None
    has_likelihood = has_deviation = False
    """Whether it has a `log_likelihood`, and an `observation_deviation`."""

    jacobian_size = 0
    """The numbers in one member's Jacobians, where they may be many. `check_functions` finds it."""
    sample: Ensemble | None = None
    """Members on which to try it before a run. A trusted model needs none: each is known to be
    nonlinear, and to repeat itself."""

    _fields: Any = None
    _bounds: tuple[Array, Array] | None = None
    _uses_built_in_constraints = False
    _also_observed: Sequence[int] = ()
    """The variables that can be observed beside the outputs of `observe`."""

    def __init__(self, user: UserObject) -> None:
        self.user, self._functions = user, dict[str, UserFunction]()
        built_in = self._built_in
        self.trusted = built_in is not None and built_in.trusted
        self.external = isinstance(user.inner, Program)
        self.view = (built_in or BuiltIn).view
        self.threaded = self.trusted and user.inner.threaded
        self.noisy = not self.trusted or user.inner.noisy
        self.remedy = "Check the model's `forecast`, give it `bounds`"
        if self.trusted:
            self.remedy = user.inner.remedy
        else:
            attributes.warn_of_misspellings(user)

    @property
    def variable_count(self) -> int:
        """The columns of the state that are not parameters."""
        return self.state_size - self.parameters.count

    @property
    def function_rows(self) -> int:
        """How many states a user's `observe` and constraints have been handed so far."""
        return sum(function.rows for function in self._functions.values())

    @property
    def has_moving_sensors(self) -> bool:
        """Whether observations of it come with their places, and are interpolated from fields."""
        return self._fields is not None and not self.observes

    @cached_property
    def observables(self) -> Names:
        """What it offers to observe: the outputs of its `observe`, or else its variables."""
        variables = self.state_names and self.state_names[: self.variable_count]
        return Names(self.observation_names if self.observes else variables, self.variable_count)

    @cached_property
    def feasible_set(self) -> Constraints:
        """The constraints. Where they change with time, this tells only which kinds there are."""
        return self.constraints_at(self._some_moment)

    @cached_property
    def geometry(self) -> Geometry:
        """The variables' places. A parameter has none, so a model with any cannot be localised."""
        geometry = attributes.geometry(self.user, self.variable_count, self._fields)
        if geometry.coordinates is None and self._built_in is not None:
            geometry = self._built_in.geometry
        return Geometry() if self.parameters.count else geometry

    def check(self, start: float, stop: float) -> None:
        """Refuse, before the run, settings that would fail in a forecast from `start` to `stop`."""
        if self._built_in is not None:
            self._built_in.check(start, stop)
        if self.sample is not None and callable(self.user.get("check_forecast")):
            with before_the_run():
                variables = self.parameters.variables(self.sample)
                self.user.invoke("check_forecast", variables, start, stop)

    def check_functions(self, moment: Moment) -> None:
        """Refuse, before the run, a faulty `observe` or constraint."""
        if (sample := self.sample) is None:
            return
        with before_the_run():
            functions = self._functions.values()
            self.jacobian_size = sum(check_function(each, moment, sample) for each in functions)

    def renew(self) -> None:
        """Forget the calls that the checks made."""
        self.user.renew()

    def require_whole(self, method: str, ensemble: Ensemble) -> None:
        """Refuse an `ensemble` from this method in which one of the `integers` is not whole."""
        for index in self.integers:
            if (broken := ensemble[ensemble[:, index] % 1 > 0, index]).size:
                name = self.state_names[index] if self.state_names else f"x{index}"
                raise InputError(
                    f"'{name}' is in integer_names, but the model's {method} gave {broken[0]:g}."
                )

    def initial_ensemble(self, members: int, rng: Generator) -> Ensemble:
        """Draw a sample of the prior."""
        if self.trusted:
            return self.user.inner.initial_ensemble(members, rng)
        return self._draw(members, self.variable_count, rng)

    def initial_states(self, columns: Array, rng: Generator, size: int | str = 0) -> Ensemble:
        """Draw a member for each row of the parameters' `columns`. It need not be finite."""
        shape = len(columns), size or self.variable_count
        offered = self.parameters.offered(columns)
        with np.errstate(all="ignore"):
            drawn = self.user.call("initial_ensemble", shape, len(columns), rng, **offered)
        return np.hstack([drawn, columns]) if self.parameters.count else drawn

    def twin_start(
        self, members: int, truth_rng: Generator, rng: Generator
    ) -> tuple[Array, Ensemble]:
        """Draw the truth and the ensemble of a twin experiment. The truth ignores `members`."""
        built_in = self._built_in
        if built_in is not None and not (self.parameters.priors or self.parameters.fixed):
            has_other_prior = built_in.overrides("initial_ensemble")
            if built_in.overrides("twin_start") or not has_other_prior:
                return built_in.twin_start(members, truth_rng, rng)
        # A prior built from its own sample moments needs a fair number of members.
        draws = self.initial_ensemble(64 if self.state_size < 10_000 else 2, truth_rng)
        return draws[0].copy(), self.initial_ensemble(members, rng)

    def advance(self, ensemble: Ensemble, stretch: Stretch, rng: Generator) -> Ensemble:
        """Forecast every member through the `stretch`, leaving the argument unchanged."""
        if self.trusted:
            return self.user.inner.forecast(ensemble, stretch.start, stretch.stop, rng)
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
        states[:, : self.variable_count] = moved
        return states

    def restart(self, analysis: Ensemble, forecast: Ensemble) -> Ensemble:
        """Return the state that the next forecast starts from."""
        if (built_in := self._built_in) is None or self.parameters.count:
            return analysis
        return built_in.restart(analysis, forecast)

    def default_network(self) -> Array:
        """Return what a twin experiment observes unless it is told otherwise."""
        if self.observes:
            return np.arange(self.observables.count - len(self._also_observed))
        network = None if self._built_in is None else self._built_in.default_network()
        return np.arange(self.variable_count) if network is None else network

    def observer_at(self, moment: Moment) -> Smooth | None:
        """Return the observation operator h, if the model `observes`."""
        if self.trusted:
            return Smooth(self.user.inner.observe) if self.observes else None
        observer, variables = self._function_at("observe", moment), self._also_observed
        if observer is None or not variables:
            return observer

        def values(states: Ensemble) -> Array:
            return np.hstack([observer.values(states), states[:, variables]])

        return replace(observer, values=values, derivative=None, pattern=None)

    def errors_at(self, moment: Moment) -> ModelErrors:
        """Return the model's `observation_deviation` and `log_likelihood` at this moment."""

        def called(method: str, states: Ensemble, *arguments: Array) -> Array:
            offered: dict[str, Any] = {"time": moment.time, "inputs": dict(moment.inputs)}
            if self.user.takes(method, "parameters"):
                offered |= self.parameters.offered(states)
            if self.user.takes(method, "ensemble"):
                offered["ensemble"] = self.parameters.variables(states)
            result = self.user.invoke(method, *(array.copy() for array in arguments), **offered)
            return self.user.as_array(method, arguments[-1].shape, result)

        return ModelErrors(
            self.observables.count,
            deviation=lambda predicted, states: called("observation_deviation", states, predicted),
            density=lambda observed, predicted, states: called(
                "log_likelihood", states, observed, predicted
            ),
        )

    def constraints_at(self, moment: Moment) -> Constraints:
        if self._uses_built_in_constraints:
            return self.user.inner.feasible_set
        return Constraints(
            equalities=self._function_at("constraints", moment),
            inequalities=self._function_at("inequalities", moment),
            bounds=self._bounds,
        )

    @property
    def _built_in(self) -> BuiltIn | None:
        return self.user.inner if isinstance(self.user.inner, BuiltIn) else None

    @property
    def _some_moment(self) -> Moment:
        """A moment for a call that is made before the observations are known, for its shape."""
        return Moment(0.0, dict.fromkeys(self.input_names, 1.0))

    def _function_at(self, method: str, moment: Moment) -> Smooth | None:
        return self._functions[method].at(moment) if method in self._functions else None

    def _draw(self, members: int, size: int | str, rng: Generator) -> Ensemble:
        scores = np.empty((members, 0))
        if count := self.parameters.count:
            scores = _latin_hypercube(members, count, rng) * (1 if self.parameters.scored else 0.01)
        drawn = self.initial_states(self.parameters.columns(scores), rng, size)
        return self.user.finite("initial_ensemble", drawn)

    def _residual(self, observed: Array, predicted: Array) -> Array:
        return self.user.call("residual", predicted.shape, observed.copy(), predicted.copy())

    def _wrap_function(self, method: str) -> None:
        if self.user.get(method) is not None:
            self._functions[method] = UserFunction(self.user, method, self._bounds, self.parameters)

    def _read_parameters(self, changes: Mapping[str, Any], scored: bool) -> None:
        if self.trusted and changes:
            name, prior = next(iter(changes.items()))
            problem = "a built-in model declares no parameters. Give a fit a range for its keys."
            raise SettingError(f"priors.{name}", prior, problem)
        self.parameters = attributes.parameters(self.user, changes, scored)

    def _read_dynamics(self, members: int) -> None:
        attributes.require_methods(self.user)
        if self.trusted:
            self.state_size = self.user.inner.state_size
        elif self.sample is None:
            self.sample = self._draw(min(members, MAX_SAMPLED), "state", np.random.default_rng(0))
            self.state_size = self.sample.shape[1]

    def _read_variables(self) -> None:
        """Read the variables' names and kinds. The parameters follow them in the state."""
        user, count, declared = self.user, self.variable_count, list(self.parameters.priors)
        self.state_names = attributes.names(user, "state_names", count)
        if self.sample is None:
            return  # the size of a trusted model has yet to pass the limit on memory
        names = list(self.state_names or (f"x{index}" for index in range(count)))
        if shared := [name for name in declared if name in names]:
            raise InputError(f"{user.name} has a variable and a parameter named '{shared[0]}'.")
        if declared:
            self.state_names = names + declared
        self.totals = attributes.chosen(user, "total_names", names, "variable")
        self.integers = attributes.chosen(user, "integer_names", names, "variable")
        self.require_whole("initial_ensemble", self.sample)
        self._fields = attributes.fields(user, count)
        if self._fields is not None and declared:
            raise InputError(
                f"{user.name} has `fields`, so its parameters must be fixed, or fields."
            )
        _ = self.geometry

    def _read_constraints(self) -> None:
        if (built_in := self._built_in) is not None and self._fields is None:
            changed = self.parameters.count or any(map(built_in.overrides, names_in("constraints")))
            self._uses_built_in_constraints = not changed
            if not changed:
                return
            if built_in.feasible_set.subspace is not None:
                log.warning(f"{self.user.name} does not keep the constraints of its base class.")
        given = self.user.get("bounds")
        given = given if self._fields is None else self._fields.bounds(given)
        if (bounds := attributes.read_bounds(given, self.variable_count)) is not None:
            free = np.full(self.parameters.count, np.inf)
            self._bounds = np.append(bounds[0], -free), np.append(bounds[1], free)
        self._wrap_function("constraints")
        self._wrap_function("inequalities")

    def _read_inputs(self) -> None:
        user = self.user
        self.input_names = attributes.names(user, "input_names", None) or ()
        impulses = attributes.chosen(user, "impulse_names", self.input_names, "input")
        self.impulse_names = [self.input_names[place] for place in impulses]
        receivers = {name for name in methods_receiving("inputs") if user.takes(name, "inputs")}
        self.reads_inputs_at_cycles = bool(receivers - {"forecast"})
        if self.input_names and not receivers:
            raise InputError(
                f"{user.name} has `input_names`, but none of its methods has a parameter `inputs`. "
                "Write forecast(self, ensemble, start, stop, rng, inputs)."
            )

    def _read_observations(self) -> None:
        user = self.user
        if callable(user.get("residual")):
            self.residual_function = self._residual
        self.has_likelihood = callable(user.get("log_likelihood"))
        self.has_deviation = callable(user.get("observation_deviation"))
        self.observes = user.get("observe") is not None
        if self.observes:
            self.observation_names = attributes.names(user, "observation_names", None)
        if self.sample is not None:
            if self.observes:
                self._read_observer(self.sample)
            self._read_angles(self.sample)

    def _read_observer(self, sample: Ensemble) -> None:
        self._wrap_function("observe")
        user, observe = self.user, self._functions["observe"]
        if self.observation_names and (observe.takes("time") or observe.takes("inputs")):
            count = observe.count = len(self.observation_names)
        else:
            count = observe.values(self._some_moment, sample).shape[1]
        names = attributes.names(user, "observation_names", count)
        names = names or [f"y{index}" for index in range(count)]
        if user.get("observe_variables") is True:
            variables = (self.state_names or ())[: self.variable_count]
            self._also_observed = [n for n, name in enumerate(variables) if name not in names]
            names = [*names, *(variables[place] for place in self._also_observed)]
        self.observation_names = names
        self.observation_coordinates = attributes.points(
            user, "observation_coordinates", len(names)
        )

    def _read_angles(self, sample: Ensemble) -> None:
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
        signed = (sample < 0).any(axis=0)
        self.state_angles = Angles(turns, np.where(signed, 0.0, turns / 2))


def _latin_hypercube(members: int, count: int, rng: Generator) -> Array:
    """Draw standard normal columns in strata, so that even a few members cover each prior."""
    strata = rng.permuted(np.tile(np.arange(members)[:, None], count), axis=0)
    return scipy.special.ndtri((strata + rng.uniform(1e-9, 1 - 1e-9, strata.shape)) / members)
