"""Checks and `Auto`, as Python calls them."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from vfp_cli.checking.auto import Choice, choose
from vfp_cli.checking.moments import Moments
from vfp_cli.checking.opinions import Case
from vfp_cli.checking.verdict import Check, Remedies, check_run
from vfp_cli.experiment.experiment import Experiment
from vfp_cli.filters.presets.others import Auto
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, RunError, caught_warnings, log
from vfp_cli.support.settings import Positive, check
from vfp_cli.support.threads import using_threads

REPLAYED = 3
"""The cycles that are run again, to see that the model is what it was."""


@dataclass(frozen=True)
class Origin:
    """The run that made a result."""

    experiment: Experiment
    spinup: int


def chosen(auto: Auto, plain: Experiment, spinup: int) -> Choice:
    """What `auto` chooses for the problem of `plain`."""
    case = Case.of(plain, np.arange(spinup, plain.source.cycles), auto.radius)
    with using_threads():
        with closing(plain.dynamics.runner):
            plain.check()
        return choose(auto, case, Remedies(_auto, _auto), log.info)


def checked(origin: Origin, datasets: Mapping[str, Array], budget: float) -> Check:
    """The check of the run that made these `datasets`."""
    check("budget", budget, Positive)
    experiment, ensembles = origin.experiment, datasets["ensemble"]
    case = Case.of(experiment, np.arange(origin.spinup, len(ensembles)), experiment.filter.radius)
    run = Moments.joined([Moments.of(ensembles[cycle]) for cycle in case.cycles])
    with using_threads():
        if not experiment.dynamics.costly:
            _require_unchanged(experiment, ensembles[:REPLAYED])
        remedies = Remedies(_auto, "result.check(budget={})".format)
        innovations = datasets["innovation"][case.cycles]
        return check_run(case, run, innovations, budget, remedies, log.info).check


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
