"""An SBML file in libroadrunner, which can be started from any state and any parameters."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any
from xml.dom import minidom

import numpy as np

from vfp_cli.models.simulators.base import Values, extra, one_line
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, RunError

START = "vfp_start_"
"""Before a name, that of a rule which is added to work out its initial assignment on demand."""


class Reactions:
    """A species is held as the file's formulas see it: a concentration, unless it is an amount.

    Attributes:
        variables: The species that reactions change, and all that rate rules and events change.
        derived: What assignment rules give.
        constants: All else that has a value: parameters, compartments and fixed species.
        forced: The variables that something other than a reaction changes.
        volumes: The compartment of each species that is a concentration.
        formative: The names from which some start is worked out.
    """

    def __init__(self, path: Path, tolerance: float) -> None:
        library = extra("roadrunner", "sbml")
        library.Logger.setLevel(library.Logger.LOG_FATAL)
        try:
            first = library.RoadRunner(str(path))
            self._document = minidom.parseString(first.getParamPromotedSBML(first.getSBML()))
            self._read_names(path)
            self._read_starts()
            self._runner = library.RoadRunner(self._document.toxml())
        except (RuntimeError, CycleError) as error:
            raise InputError(f"{path} cannot be loaded as SBML: {one_line(error)}.") from None
        self._model, self._solver = self._runner.model, self._runner.integrator
        self._solver.relative_tolerance = tolerance
        self._model.reset()  # loading has fired the events of time 0, as each run will again
        self._defaults = {name: self.get(name) for name in (*self.constants, *self.variables)}
        self._changed = set[str]()

    @property
    def names(self) -> list[str]:
        """All that has a value, the reactions' rates included."""
        return list(self._keys)

    def get(self, name: str) -> float:
        return float(self._model.getValue(self._keys[name]))

    def read(self, names: Sequence[str]) -> list[float]:
        get, keys = self._model.getValue, self._keys
        return [get(keys[name]) for name in names]

    def put(self, values: Values) -> None:
        """Change these alone. If a compartment is among them, concentrations are kept."""
        put, keys = self._model.setValue, self._keys
        if not self._compartments.isdisjoint(values):
            held = [name for name in self.volumes if name not in self.derived]
            sizes = {name: values[name] for name in self._compartments.intersection(values)}
            values = sizes | dict(zip(held, self.read(held), strict=True)) | dict(values)
        for name, value in values.items():
            put(keys[name], value)
        self._changed.update(values)

    def begin(self, values: Values) -> None:
        """Go back to the file's start, with these `values` and all that is assigned from them."""
        self._model.setTime(0)
        restored = {name: self._defaults[name] for name in (*self._changed, *self.variables)}
        self.put(restored | dict(values))
        self._changed = set(values)
        if not self.formative.isdisjoint(values):
            for name, start in self._starts.items():
                if name not in values:
                    self.put({name: start()})
        if self._model.getNumEvents():  # those of time 0 fire when the clock comes from before it
            self._model.setTime(-1)
            self._solver.restart(0)

    def resume(self, state: Sequence[float], time: float) -> None:
        """Set the state and the time.

        Species come last, since a volume may depend on the time and on other variables.
        """
        self._model.setTime(time)
        self.put(dict(zip(self.variables[::-1], state[::-1], strict=True)))

    def course(self, times: Sequence[float], names: Sequence[str]) -> list[list[float]]:
        """Return `names` at each of the `times` but the first, at which it stands now."""
        found = []
        try:
            self._model.setTime(times[0])
            self._solver.restart(times[0])
            for start, stop in itertools.pairwise(times):
                if stop > start:
                    self._solver.integrate(start, stop - start)
                found.append(self.read(names))
        except RuntimeError as error:
            raise RunError(str(error).partition("; In ")[0]) from None
        return found

    def steady_state(self) -> list[float]:
        """Return the variables once they have stopped changing, from where they stand now."""
        tolerance, last = 10 * self._solver.relative_tolerance, self.read(self.variables)
        for power in range(2, 14):
            state = self.course((0.0, 10.0**power), self.variables)[0]
            if power > 4 and np.allclose(
                state, last, tolerance, 1e-4 * tolerance * np.abs(state).max()
            ):
                return state
            last = state
        raise RunError("it reaches no steady state")

    def stoichiometry(self, species: Sequence[str]) -> Array:
        """Return a row for each of the `species`, and a column for each reaction."""
        if not self._model.getNumReactions():
            return np.zeros((len(species), 1))
        matrix = self._runner.getFullStoichiometryMatrix()
        return np.array(matrix)[[matrix.rownames.index(name) for name in species]]

    def _all(self, tag: str, within: Any = None) -> list[Any]:
        return list((within or self._document).getElementsByTagNameNS("*", tag))

    def _read_names(self, path: Path) -> None:
        def named(attribute: str, *tags: str) -> list[str]:
            return [element.getAttribute(attribute) for tag in tags for element in self._all(tag)]

        if any(self._all("delay", event) for event in self._all("event")):
            raise InputError(f"{path}: an event with a delay cannot be taken up from a state.")
        species = {element.getAttribute("id"): element for element in self._all("species")}
        self._compartments = set(named("id", "compartment"))
        valued = [*species, *named("id", "compartment", "parameter")]
        self.derived = [name for name in named("variable", "assignmentRule") if name in valued]
        self.forced = set(named("variable", "rateRule", "eventAssignment"))
        self.species = [
            name
            for name, element in species.items()
            if not (_says(element, "boundaryCondition") or _says(element, "constant"))
            and name not in self.derived
        ]
        self.variables = [name for name in valued if name in self.species or name in self.forced]
        self.constants = [name for name in valued if name not in (*self.variables, *self.derived)]
        self.volumes = {
            name: element.getAttribute("compartment")
            for name, element in species.items()
            if not _says(element, "hasOnlySubstanceUnits")
        }
        self._keys = {name: f"[{name}]" if name in self.volumes else name for name in valued}
        self._keys |= {name: name for name in named("id", "reaction")}

    def _read_starts(self) -> None:
        """Order the starts that depend on other values, so that each can be computed."""
        starts, needs = dict[str, Callable[[], float]](), dict[str, list[str]]()
        for element in self._all("species"):
            name, volume = element.getAttribute("id"), element.getAttribute("compartment")
            key, power = ("Amount", -1) if name in self.volumes else ("Concentration", 1)
            if (given := element.getAttribute(f"initial{key}")) and name not in self.derived:
                starts[name] = partial(self._scaled, float(given), volume, power)
                needs[name] = [volume]
        for element in (*self._all("initialAssignment"), *self._all("assignmentRule")):
            name = element.getAttribute("symbol") or element.getAttribute("variable")
            needs[name] = [word.firstChild.data.strip() for word in self._all("ci", element)]
            if element.localName == "initialAssignment" and name in self._keys:
                starts[name] = partial(self.get, self._added_rule(element, START + name))
        order = list(TopologicalSorter(needs).static_order())
        self._starts = {name: starts[name] for name in order if name in starts}
        self.formative = set(self._compartments)
        for name in reversed(order):
            if name in starts or name in self.formative:
                self.formative.update(needs.get(name, ()))

    def _scaled(self, given: float, volume: str, power: int) -> float:
        return given * self.get(volume) ** power

    def _added_rule(self, assignment: Any, name: str) -> str:
        """Give the document a parameter of this `name`, whose rule is the initial `assignment`."""
        rule, parameter = map(self._document.createElement, ("assignmentRule", "parameter"))
        rule.setAttribute("variable", name)
        rule.appendChild(self._all("math", assignment)[0].cloneNode(deep=True))
        parameter.setAttribute("id", name)
        parameter.setAttribute("constant", "false")
        listed, self._keys[name] = assignment.parentNode, name
        self._list("listOfParameters", listed, listed).appendChild(parameter)
        self._list("listOfRules", listed, listed.nextSibling).appendChild(rule)
        return name

    def _list(self, tag: str, sibling: Any, before: Any) -> Any:
        model = sibling.parentNode
        found = [child for child in model.childNodes if child.nodeName == tag]
        return found[0] if found else model.insertBefore(self._document.createElement(tag), before)


def _says(element: Any, attribute: str) -> bool:
    return element.getAttribute(attribute) in ("true", "1")
