"""A Functional Mock-up Unit, as Modelica tools and Simulink export it."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from vfp_cli.models.simulators import fmi
from vfp_cli.models.simulators.base import Simulator, Values, extra, one_line
from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.errors import InputError, RunError, log
from vfp_cli.support.settings import Positive

TRIED_FORECASTS = 10
"""How many forecasts of the run's length are made in halves, to look for a hidden state."""


@dataclass(frozen=True, eq=False)
class FMU(Simulator):
    """An FMU is a program: run only one that you trust. By default each setting is its own.

    Args:
        outputs: The variables that sensors can read, beside the states.
        states: Those that carry its state, for an FMU that names no derivatives.
        step: The longest step of co-simulation.
        tolerance: The solver's.
    """

    outputs: list[str] | None = None
    states: list[str] | None = None
    step: Positive | None = None
    tolerance: Positive | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self.observation_names
        if self.step is not None and self._exchanges:
            log.warning("model.step has no effect on model exchange. See model.tolerance.")

    @cached_property
    def _description(self) -> Any:
        library = extra("fmpy", "fmu")
        try:
            description = library.read_model_description(self.path, validate=False)
            platforms = library.supported_platforms(self.path)
        except Exception as error:
            raise InputError(f"{self.path} cannot be read as an FMU: {one_line(error)}.") from None
        if description.fmiVersion[0] not in "23":
            raise InputError(
                f"{self.path} is of FMI {description.fmiVersion}. Export it as 2 or 3."
            )
        if library.platform not in platforms:
            raise InputError(
                f"{self.path} has no binary for this machine ({library.platform}). It has: "
                f"{', '.join(platforms) or 'none'}. Export it again, or see `fmpy compile`."
            )
        return description

    @cached_property
    def _elements(self) -> dict[str, fmi.Element]:
        variables = self._description.modelVariables
        numbers = [
            variable for variable in variables if variable.type not in ("String", "Binary", "Clock")
        ]
        return {
            name: element for number in numbers for name, element in fmi.elements_of(number).items()
        }

    def _with(self, causality: str) -> list[str]:
        return [
            name
            for name, element in self._elements.items()
            if element.variable.causality == causality
        ]

    @cached_property
    def _continuous(self) -> list[str]:
        states = [derivative.variable.derivative for derivative in self._description.derivatives]
        return [name for state in states if state is not None for name in fmi.elements_of(state)]

    def _startable(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if fmi.can_be_started(self._elements[name].variable)]

    @cached_property
    def _exchanges(self) -> bool:
        """Whether to use model exchange.

        The FMU's solver is preferred if start values can set the state.
        """
        description, states = self._description, self._continuous
        can_cosimulate = description.coSimulation is not None and self._startable(states) == states
        return description.modelExchange is not None and self.states is None and not can_cosimulate

    @cached_property
    def state_names(self) -> fmi.Names:
        names = self._continuous if self._exchanges else self._startable(self._continuous)
        if self.states is not None:
            names = list(self._known("states", self.states, self._startable(list(self._elements))))
        if not names or not (self._exchanges or self._description.coSimulation):
            raise InputError(
                f"{self.path} has no states that can be set. Export it for model exchange, or "
                "name variables that have start values in model.states."
            )
        return tuple(names)

    @cached_property
    def observation_names(self) -> Sequence[str]:
        chosen = self._with("output") if self.outputs is None else self.outputs
        return self._known("outputs", chosen, list(self._elements))

    @cached_property
    def input_names(self) -> Sequence[str]:
        chosen = self._with("input") if self.inputs is None else self.inputs
        return self._known("inputs", chosen, [*self._with("input"), *self._constants])

    @cached_property
    def _constants(self) -> Sequence[str]:
        return self._with("parameter")

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        def limit(name: str, side: str, free: float) -> float:
            variable = self._elements[name].variable
            given = getattr(variable, side) or getattr(variable.declaredType, side, None)
            return float(given) if given and abs(float(given)) < 1e30 else free

        lower = [limit(name, "min", -np.inf) for name in self.state_names]
        return np.array(lower), np.array([limit(name, "max", np.inf) for name in self.state_names])

    @cached_property
    def _instance(self) -> fmi.Instance:
        description, usual = self._description, self._description.defaultExperiment
        tolerance = self.tolerance or float(getattr(usual, "tolerance", 0) or 0) or None
        fixed = getattr(description.coSimulation, "fixedInternalStepSize", None)
        span = float(getattr(usual, "stopTime", 0) or 0) - float(
            getattr(usual, "startTime", 0) or 0
        )
        step = self.step or float(getattr(usual, "stepSize", 0) or fixed or span / 500 or math.inf)
        kind = fmi.ModelExchange if self._exchanges else fmi.CoSimulation
        return kind(Path(self.path), description, self._elements, self.state_names, tolerance, step)

    def _start(self, values: Values) -> Array:
        return np.array(self._course(None, values, 0.0))

    def _course(self, state: list[float] | None, values: Values, *times: float) -> list[float]:
        return self._instance.run(state, values, times, self.state_names)

    def _advance(self, states: Ensemble, values: Values, start: float, stop: float) -> Ensemble:
        return self._each(states, values, (start, stop), self.state_names)

    def _sense(self, states: Ensemble, values: Values, time: float) -> Array:
        if set(names := tuple(self.observation_names)) <= set(self.state_names):
            return states[:, list(map(self.state_names.index, names))]
        return self._each(states, values, (time,), names)

    def _each(
        self, states: Ensemble, values: Values, times: Sequence[float], names: fmi.Names
    ) -> Array:
        run = self._instance.run
        return self._each_member(
            lambda state: run(state, values, times, names), states.tolist(), len(names)
        )

    def check_forecast(self, ensemble: Ensemble, start: float, stop: float) -> None:
        """Compare each of a few forecasts with its two halves, with and without a reset between."""
        state, name = np.median(ensemble, axis=0).tolist(), Path(self.path).name
        times = (start + (stop - start) / 2 * np.arange(2 * TRIED_FORECASTS + 1)).tolist()
        try:
            probe = np.clip(np.multiply(state, 1.01) + 0.01, *self.bounds).tolist()
            if (
                not np.allclose(self._course(probe, {}, start), probe, 1e-4, 0)
                and not self._exchanges
            ):
                raise InputError(
                    f"{name} has no states that can be set: it ignores their start values. Export "
                    "it for model exchange."
                )
            whole, halved = (self._course(state, {}, *times[::every]) for every in (2, 1))
            resumed = state
            for pair in itertools.pairwise(times):
                resumed = self._course(resumed, {}, *pair)
        except RunError:
            return  # with its own inputs the run may do better, and else it says why not
        allowed = 1e-3 * (np.abs(np.subtract(halved, state)) + np.abs(halved)) + 1e-12
        if (gaps := np.abs(np.subtract(resumed, halved)) / allowed).max() > 1:
            log.warning(
                f"{name} hides part of its state, such as a delay, a switch or a sampled value: "
                f"two half steps end in another '{self.state_names[gaps.argmax()]}' than one step. "
                "That part is lost at each observation, so the estimate may be wrong. Make it a "
                "continuous state, or name it in model.states."
            )
        elif (np.abs(np.subtract(whole, halved)) > 10 * allowed).any():
            log.warning(f"the result of {name} depends on its step. Set a shorter model.step.")
