"""The model protocol, with the default of everything optional."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from vfp_cli.constraints.system import Constraints, Smooth
from vfp_cli.covariance.geometry import Geometry
from vfp_cli.models.parameters import Parameters
from vfp_cli.observations.own import OwnErrors
from vfp_cli.support.angles import Angles
from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.errors import InputError

MOST_STEPS = 10**8


@dataclass(slots=True)
class Moment:
    """A time, and the inputs that hold at it."""

    time: float
    inputs: Mapping[str, float]


@dataclass(slots=True)
class Stretch:
    """A span of time over which the inputs stay the same."""

    start: float
    stop: float
    inputs: Mapping[str, float]


class Model(ABC):
    """A model as the rest of the package sees it. A user's class is wrapped in a `UserModel`."""

    view: ClassVar[str] = "series"
    """How `vfp plot` draws the state: series, pendulum, line or map."""
    threaded: ClassVar[bool] = False
    """Whether its methods release the GIL, and may be called from several threads at once."""
    noisy: ClassVar[bool] = True
    """Whether `forecast` may draw from its generator. If not, it is spared a stream each cycle."""
    external = False
    """Whether its forecast is another program."""
    remedy: ClassVar[str] = "Shorten the model's time step (model.step)"
    """What to do about a forecast that blows up."""

    state_names: Sequence[str] | None = None
    input_names: Sequence[str] = ()
    impulse_names: Sequence[str] = ()
    state_angles: Angles | None = None
    parameters = Parameters()
    totals: Sequence[int] = ()
    """The variables that are set to zero after each reading."""
    integers: Sequence[int] = ()
    """The variables that are always whole numbers."""

    observes = False
    """Whether it has an `observe`. Without one, state variables are observed directly."""
    observation_names: Sequence[str] | None = None
    observation_coordinates: Array | None = None
    observable_turns: Array | None = None
    """The full turn of each quantity that can be observed; 0 if it is no angle."""
    residual_function: Callable[[Array, Array], Array] | None = None
    has_likelihood = has_deviation = False
    """Whether it has a `log_likelihood`, and an `observation_deviation`."""
    reads_inputs_at_cycles = False
    """Whether `observe` or the constraints take inputs, beside `forecast`."""

    jacobian_size = 0
    """The numbers in one member's Jacobians, where they may be many. `check_functions` finds it."""

    file: Path | None = None
    """A user's source file, which must not change between a run and its resumption."""
    sample: Ensemble | None = None
    """Members on which to try it before a run. A built-in model needs none: each is known to be
    nonlinear, and to repeat itself."""

    def __init_subclass__(cls) -> None:
        cls.noisy = vars(cls).get("noisy", True)  # a user's subclass may add noise

    @property
    @abstractmethod
    def state_size(self) -> int: ...

    @abstractmethod
    def initial_ensemble(self, members: int, rng: Generator) -> Ensemble:
        """A sample of the prior."""

    @abstractmethod
    def forecast(self, ensemble: Ensemble, start: float, stop: float, rng: Generator) -> Ensemble:
        """Every member at time `stop`. The argument is left unchanged."""

    @property
    def function_rows(self) -> int:
        """How many states a user's `observe` and constraints have been handed so far."""
        return 0

    def advance(self, ensemble: Ensemble, stretch: Stretch, rng: Generator) -> Ensemble:
        """`forecast`, with the inputs of this stretch."""
        return self.forecast(ensemble, stretch.start, stretch.stop, rng)

    def check(self, start: float, stop: float) -> None:
        """Refuse, before the run, settings that would fail in a forecast from `start` to `stop`."""
        substeps(start, stop, getattr(self, "step", math.inf))

    def check_functions(self, moment: Moment) -> None:  # noqa: B027
        """Refuse, before the run, a faulty `observe` or constraint."""

    def renew(self) -> None:  # noqa: B027
        """Forget the calls that the checks made."""

    def twin_start(
        self, members: int, truth_rng: Generator, rng: Generator
    ) -> tuple[Array, Ensemble]:
        """The truth and the ensemble of a twin experiment. The truth ignores `members`."""
        return self.initial_ensemble(2, truth_rng)[0], self.initial_ensemble(members, rng)

    def restart(self, analysis: Ensemble, forecast: Ensemble) -> Ensemble:
        """The state that the next forecast starts from."""
        return analysis

    def default_network(self) -> Array:
        """What a twin experiment observes unless it is told otherwise."""
        if self.observes:
            return np.arange(len(self.observation_names or ()))
        return np.arange(self.state_size - self.parameters.count)

    def observer_at(self, moment: Moment) -> Smooth | None:
        """The observation operator h, if the model `observes`."""
        return None

    def errors_at(self, moment: Moment) -> OwnErrors | None:
        return None

    def require_whole(self, method: str, ensemble: Ensemble) -> None:
        """Refuse an `ensemble` from this method in which one of the `integers` is not whole."""
        for index in self.integers:
            if (broken := ensemble[ensemble[:, index] % 1 > 0, index]).size:
                name = self.state_names[index] if self.state_names else f"x{index}"
                raise InputError(
                    f"'{name}' is in integer_names, but the model's {method} gave {broken[0]:g}."
                )

    def constraints_at(self, moment: Moment) -> Constraints:
        return self.feasible_set

    @cached_property
    def feasible_set(self) -> Constraints:
        """The optional `constraints` and `inequalities` methods, their Jacobians, and `bounds`.

        Where they change with time, this tells only which kinds there are.
        """
        return gather_constraints(self, self.state_size)

    @cached_property
    def geometry(self) -> Geometry:
        return Geometry()


def gather_constraints(owner: Any, size: int) -> Constraints:
    bounds = read_bounds(getattr(owner, "bounds", None), size)

    def smooth(values: str, derivative: str) -> Smooth | None:
        if (function := getattr(owner, values, None)) is None:
            return None
        return Smooth(function, getattr(owner, derivative, None), bounds)

    return Constraints(
        equalities=smooth("constraints", "constraint_jacobian"),
        weights=getattr(owner, "constraint_weights", 1.0),
        inequalities=smooth("inequalities", "inequality_jacobian"),
        bounds=bounds,
    )


def read_bounds(bounds: Any, size: int) -> tuple[Array, Array] | None:
    if bounds is None:
        return None
    wanted = f"(lower, upper), each None, a number or {size} values, one for each variable"
    try:
        sides = [
            np.array([free if value is None else value for value in side], float)
            if np.ndim(side)
            else np.full(size, free if side is None else float(side))
            for side, free in zip(bounds, (-np.inf, np.inf), strict=True)
        ]
    except (TypeError, ValueError):
        raise InputError(f"the model's bounds must be {wanted}; got {bounds!r}.") from None
    for name, side in zip(("lower", "upper"), sides, strict=True):
        if side.shape != (size,) or np.isnan(side).any():
            came = "NaN" if side.shape == (size,) else f"{side.size} values"
            raise InputError(f"the model's bounds must be {wanted}; the {name} bound has {came}.")
    lower, upper = sides
    if (crossed := np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))).size:
        index = crossed[0]
        raise InputError(
            f"the model's bounds leave no room for variable {index}: its lower bound "
            f"{lower[index]:g} is above its upper bound {upper[index]:g}."
        )
    return (lower, upper) if np.isfinite(sides).any() else None


def substeps(start: float, stop: float, longest: float) -> tuple[int, float]:
    """The fewest equal steps, none longer than `longest`, that end exactly at `stop`."""
    ratio = (stop - start) / longest
    if ratio > MOST_STEPS:
        raise InputError(
            f"model.step={longest} needs {ratio:.2g} steps between two observations, past the "
            f"limit of {MOST_STEPS:.0e}. Use a longer step or a shorter interval."
        )
    count = max(1, math.ceil(ratio - 1e-6))
    return count, (stop - start) / count
