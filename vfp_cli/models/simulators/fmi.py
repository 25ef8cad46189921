"""A running FMU of FMI 2 or 3, by FMPy: for co-simulation, or for model exchange with CVODE."""

import hashlib
import math
import os
import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import chdir, suppress
from ctypes import c_double
from functools import cache, lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from vfp_cli.models.built_in import substeps
from vfp_cli.models.simulators.base import Values, extra, one_line
from vfp_cli.support.errors import InputError, RunError

Names: TypeAlias = tuple[str, ...]

MAX_EVENTS = 100_000
WARNING = 1
"""FMI's status from which a message tells of a fault."""


class Element(NamedTuple):
    """One number of a `variable`, which in FMI 3 may be an array of that `size`."""

    variable: Any
    place: int
    size: int


def elements_of(variable: Any) -> dict[str, Element]:
    shape = tuple(variable.shape or ())
    return {
        variable.name + "".join(f"_{n}" for n in index): Element(variable, place, math.prod(shape))
        for place, index in enumerate(np.ndindex(shape))
    }


def can_be_started(variable: Any) -> bool:
    return variable.start is not None and variable.initial != "approx"


def unpacked(path: Path) -> Path:
    """Unpack an FMU into the user's cache, under its hash, so that all processes share one copy."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "vfp"
    with path.open("rb") as file:
        folder = cache / f"fmu-{hashlib.file_digest(file, 'sha256').hexdigest()[:32]}"
    if not folder.exists():
        try:
            cache.mkdir(parents=True, exist_ok=True)
            draft = Path(tempfile.mkdtemp(dir=cache))
        except OSError:
            return Path(extra("fmpy", "fmu").extract(path))
        try:
            extra("fmpy", "fmu").extract(path, draft)
            with suppress(OSError):  # another process was quicker
                draft.rename(folder)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    return folder


class Instance(ABC):
    """Every member begins with a reset, so nothing passes from one to the next."""

    kind: str

    def __init__(
        self,
        path: Path,
        description: Any,
        elements: dict[str, Element],
        states: Names,
        tolerance: float | None,
        step: float,
    ) -> None:
        self._path, self._description, self._elements = path, description, elements
        self._states, self._tolerance, self._step = states, tolerance, step
        self._third, self._said = description.fmiVersion.startswith("3"), ""
        self._fmu: Any = None
        self._startable = all(can_be_started(elements[name].variable) for name in states)
        self._references = cache(self._plain_references)

    def run(
        self, state: list[float] | None, values: Values, times: Sequence[float], names: Names
    ) -> list[float]:
        """Return `names` at the last of the `times`, starting from `state` or its own start."""
        fresh, self._said, time = self._fmu is None, "", times[0]
        fmu = self._fmu = self._instantiated() if fresh else self._fmu
        try:
            if not fresh:
                fmu.reset()
            if not self._third:
                fmu.setupExperiment(self._tolerance, time)
            if values:
                self._put(tuple(values), list(values.values()))
            if state is not None and self._startable:
                self._put(self._states, state)
            fmu.enterInitializationMode(*(self._tolerance, time) * self._third)
            fmu.exitInitializationMode()
            self._initialised(None if self._startable else state)
            for start, stop in pairwise(times):
                self.advance(start, stop)
            return self._read(names)
        except Exception as error:
            self._fmu = None  # after an error the standard allows little but to let it go
            with suppress(Exception):
                fmu.freeInstance()
            raise RunError(one_line(f"{error} {self._said}")) from None

    @abstractmethod
    def advance(self, start: float, stop: float) -> None: ...

    def _initialised(self, state: Sequence[float] | None) -> None:  # noqa: B027
        """Finish the initialisation. `state` is given if start values could not set all of it."""

    def _instantiated(self) -> Any:
        def hear(*words: Any) -> None:
            if words[-3] >= WARNING:
                self._said = words[-1].decode(errors="replace")

        simulation = extra("fmpy.simulation", "fmu")
        try:
            folder = str(unpacked(self._path))
            with chdir(Path.cwd()):  # FMPy stays in the binary's folder if that does not load
                return simulation.instantiate_fmu(folder, self._description, self.kind, logger=hear)
        except Exception as error:
            raise InputError(f"{self._path} cannot be started: {one_line(error)}.") from None

    def _accessor(self, verb: str, variable: Any) -> Any:
        whole = "Int64" if self._third else "Integer"
        return getattr(self._fmu, verb + variable.type.replace("Enumeration", whole))

    def _get(self, element: Element) -> list[float]:
        size = (element.size,) * self._third
        return list(
            self._accessor("get", element.variable)([element.variable.valueReference], *size)
        )

    def _plain_references(self, names: Names) -> list[int] | None:
        """Return the references of `names` if each is one double, for a single call."""
        variables = [self._elements[name].variable for name in names]
        plain = all(
            variable.type in ("Real", "Float64") and not variable.shape for variable in variables
        )
        return [variable.valueReference for variable in variables] if plain else None

    def _read(self, names: Names) -> list[float]:
        if references := self._references(names):
            return (self._fmu.getFloat64 if self._third else self._fmu.getReal)(references)
        return [
            self._get(element)[element.place] for element in map(self._elements.__getitem__, names)
        ]

    def _put(self, names: Names, values: list[float]) -> None:
        if references := self._references(names):
            (self._fmu.setFloat64 if self._third else self._fmu.setReal)(references, values)
            return
        for name, value in zip(names, values, strict=True):
            variable, place, size = element = self._elements[name]
            whole = self._get(element) if size > 1 else [value]
            whole[place] = value if variable.type.startswith(("Real", "Float")) else round(value)
            self._accessor("set", variable)([variable.valueReference], whole)


class CoSimulation(Instance):
    """The FMU steps with its own solver."""

    kind = "CoSimulation"

    @lru_cache(maxsize=1)  # noqa: B019  (each member asks the same)
    def _steps(self, start: float, stop: float) -> tuple[int, float]:
        count, length = substeps(start, stop, self._step)
        varies = self._description.coSimulation.canHandleVariableCommunicationStepSize
        if not (varies or self._step == math.inf or math.isclose(length, self._step, rel_tol=1e-6)):
            raise RunError(f"its step is {self._step:g}, of which {stop - start:g} is no multiple")
        return count, length

    def advance(self, start: float, stop: float) -> None:
        count, length = self._steps(start, stop)
        for turn in range(count):
            outcome = self._fmu.doStep(start + turn * length, length)
            if self._third and outcome[1]:
                raise RunError("it asked to end the simulation")


class ModelExchange(Instance):
    """CVODE integrates the FMU's derivatives from one event to the next."""

    kind = "ModelExchange"
    _next_event: float

    def advance(self, start: float, stop: float) -> None:
        fmu, time, faults = self._fmu, start, list[Exception]()
        solver = self._solver(start, faults)
        for _ in range(MAX_EVENTS):
            crossed, _, time = solver.step(time, min(stop, self._next_event))
            if faults:
                raise faults[0]
            fmu.setTime(time)
            stepped, ended = fmu.completedIntegratorStep()
            if ended:
                raise RunError("it asked to end the simulation")
            if crossed or stepped or time >= self._next_event:
                fmu.enterEventMode()
                self._settle()
                solver.reset(time)
            if math.isclose(time, stop, rel_tol=1e-13):
                return
        raise RunError(f"it had more than {MAX_EVENTS:,} events in one forecast")

    def _initialised(self, state: Sequence[float] | None) -> None:
        self._settle()
        if state is not None:
            self._fmu.setContinuousStates((c_double * len(state))(*state), len(state))
            self._fmu.enterEventMode()
            self._settle()

    def _settle(self) -> None:
        """Iterate an event until it has settled."""
        fmu = self._fmu
        for _ in range(MAX_EVENTS):
            update = fmu.updateDiscreteStates if self._third else fmu.newDiscreteStates
            again, ended, _, _, timed, time = update()
            if ended or not again:
                break
        if ended or again:
            raise RunError("it asked to end the simulation, or its events do not settle")
        self._next_event = time if timed else math.inf
        fmu.enterContinuousTimeMode()

    def _solver(self, time: float, faults: list[Exception]) -> Any:
        """Make the solver.

        An exception cannot pass through CVODE's C, so those of its calls go to `faults`.
        """

        def guarded(call: Callable[..., Any]) -> Callable[..., None]:
            def made(*arguments: Any) -> None:
                try:
                    call(*arguments)
                except Exception as error:
                    faults.append(error)

            return made

        fmu = self._fmu
        rates = fmu.getContinuousStateDerivatives if self._third else fmu.getDerivatives
        return extra("fmpy.sundials", "fmu").CVodeSolver(
            len(self._states),
            self._description.numberOfEventIndicators,
            *map(guarded, (fmu.getContinuousStates, fmu.setContinuousStates, rates)),
            *map(guarded, (fmu.getEventIndicators, fmu.getNominalsOfContinuousStates, fmu.setTime)),
            extra("fmpy.simulation", "fmu").Input(fmu, self._description, None),
            time,
            relativeTolerance=self._tolerance or 1e-6,
            maxNumSteps=100_000,
        )
