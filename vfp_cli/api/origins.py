"""The run that made a result, from which a forecast or a check goes on: live, or stored."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from typing import TypeAlias

import numpy as np

from vfp_cli.api.notices import status_line
from vfp_cli.checking.auto import Choice, choose
from vfp_cli.checking.opinions import Case
from vfp_cli.checking.verdict import Check, Remedies, check_run
from vfp_cli.config.jobs import building, for_forecasts, require_unchanged
from vfp_cli.config.stored import as_stored
from vfp_cli.experiment.experiment import Experiment
from vfp_cli.filters.base import State
from vfp_cli.filters.presets.base import Preset
from vfp_cli.filters.presets.others import Auto
from vfp_cli.results.check import checked_cycles, moments_of
from vfp_cli.results.layout import POSTERIOR
from vfp_cli.results.reader import Run
from vfp_cli.results.recorder import restored
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, RunError, caught_warnings
from vfp_cli.support.settings import Positive, check
from vfp_cli.support.threads import using_threads

REPLAYED = 3
"""The cycles that are run again, to see that the model is what it was."""


@dataclass(frozen=True)
class Live:
    """`ahead` makes the experiment's filter, without a window."""

    experiment: Experiment
    ahead: Preset
    last: State

    @contextmanager
    def at_the_end(self) -> Iterator[tuple[Experiment, State]]:
        ahead = self.ahead.build(self.experiment.model, self.experiment.members)
        memory = {name: self.last.memory.get(name, np.zeros(())) for name in ahead.storage.memory}
        state = State(self.last.cycle, self.last.ensemble.copy(), memory)
        yield replace(self.experiment, filter=ahead), state

    def checked(self, run: Run, budget: float) -> Check:
        check("budget", budget, Positive)
        if not self.experiment.dynamics.costly:
            with using_threads():
                _require_unchanged(self.experiment, run.read("ensemble", slice(REPLAYED)))
        return _checked(self.experiment, run, budget)


@dataclass(frozen=True)
class Stored:
    run: Run

    @contextmanager
    def at_the_end(self) -> Iterator[tuple[Experiment, State]]:
        run = self._begun()
        with building(for_forecasts(run), run.path.parent, done=run.done) as built:
            require_unchanged(run, built, "forecast from")
            yield built.experiment, restored(run, built.experiment)[0]

    def checked(self, run: Run, budget: float) -> Check:
        check("budget", budget, Positive)
        if self._begun().config["filter"]["name"] == POSTERIOR:
            raise InputError(f"{run.path} is a posterior, which has checked itself.")
        with building(as_stored(run.config), run.path.parent, done=run.done) as built:
            require_unchanged(run, built, "checked")
            return _checked(built.experiment, run, budget)

    def _begun(self) -> Run:
        if not self.run.done:
            raise InputError(f"{self.run.path} has no finished cycle.")
        return self.run


Origin: TypeAlias = Live | Stored


def chosen(auto: Auto, plain: Experiment, spinup: int) -> Choice:
    """What `auto` chooses for the problem of `plain`."""
    case = Case.of(plain, np.arange(spinup, plain.source.cycles), auto.radius)
    with using_threads(), status_line("auto") as show:
        with closing(plain.dynamics.runner):
            plain.check()
        return choose(auto, case, Remedies(_auto, _auto), show)


def _checked(experiment: Experiment, run: Run, budget: float) -> Check:
    case = Case.of(experiment, checked_cycles(run), experiment.filter.radius)
    remedies = Remedies(_auto, "result.check(budget={})".format)
    with using_threads(), status_line("check") as show:
        ours = moments_of(run), run["innovation"][case.cycles]
        return check_run(case, *ours, budget, remedies, show).check


def _auto(budget: int) -> str:
    return f"filter=Auto(budget={budget})" if budget > Auto.budget else "filter=Auto()"


def _require_unchanged(experiment: Experiment, first: Array) -> None:
    """A model has changed if it repeats itself, but not the `first` analyses of its result."""

    def replayed() -> Array:
        again = replace(experiment)
        try:
            with caught_warnings():
                again.check_filter()
                with closing(again.run(*again.begin())) as cycles:
                    return np.array([record.ensemble for _, record in islice(cycles, len(first))])
        except RunError:
            return np.zeros(first.shape)

    def alike(one: Array, other: Array) -> bool:
        return bool((np.abs(one - other) <= 1e-6 * other.std(axis=1, keepdims=True)).all())

    if not alike(once := replayed(), first) and alike(replayed(), once):
        raise InputError(
            "the model has changed since this result was made: it no longer gives the same first "
            "cycles. Restore it, or run it again."
        )
