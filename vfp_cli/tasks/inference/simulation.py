"""Simulate draws over the whole record, with no filter, and set them beside the observations."""

import base64
import hashlib
from dataclasses import dataclass, replace

import numpy as np

from vfp_cli.filters.blocks import made_feasible
from vfp_cli.models.dynamics.dynamics import Dynamics
from vfp_cli.models.dynamics.records import RecordRunner, runner_for
from vfp_cli.models.dynamics.runners import Forecasts, Leg, Runner, run_isolating
from vfp_cli.models.model import Model
from vfp_cli.runs.experiment import Experiment
from vfp_cli.runs.sources import Source
from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.journal import Journal
from vfp_cli.support.streams import BEFORE_START
from vfp_cli.tasks.inference.sampler import HopelessPrior
from vfp_cli.tasks.inference.subjects import NOT_FINITE

HOPELESS = 12
"""If so many runs fail before any succeeds, the rest of the budget is not spent."""


@dataclass(frozen=True)
class Simulations:
    """Each array has a row for each draw, which is NaN if the model has failed on it.

    Attributes:
        residuals: The deviance residuals of all the subjects' observations.
        predicted: What the first subject's sensors would read, shaped (draws, cycles, sensors).
        states: Its variables, shaped (draws, cycles, variables); with no cycles unless asked for.
        cause: That of one failure.
    """

    residuals: Array
    predicted: Array
    states: Array
    cause: str = ""

    @property
    def succeeded(self) -> Array:
        return np.square(self.residuals).sum(axis=1) < 1e200

    @property
    def misfits(self) -> Array:
        return np.square(self.residuals).mean(axis=1)

    def __getitem__(self, rows: Array | slice) -> "Simulations":
        return Simulations(
            self.residuals[rows], self.predicted[rows], self.states[rows], self.cause
        )

    @classmethod
    def joined(cls, *parts: "Simulations") -> "Simulations":
        names = "residuals", "predicted", "states"
        residuals, predicted, states = (
            np.concatenate([vars(part)[name] for part in parts]) for name in names
        )
        return cls(
            residuals, predicted, states, next((part.cause for part in parts if part.cause), "")
        )


def simulate(
    experiment: Experiment, runner: Runner, values: Array, effects: Array, keeps_states: bool
) -> Simulations:
    """Simulate each row of the shared `values`, with its `effects` for each subject."""
    subjects = []
    for number, source in enumerate(experiment.subjects.values()):
        dynamics = experiment.dynamics_of(source, f"simulation {number}")
        dynamics = replace(dynamics, runner=runner_for(experiment.model, runner))
        columns = np.hstack([values, effects[:, number]]) if effects.size else values
        with np.errstate(all="ignore"):
            subjects.append(_of_subject(source, dynamics, columns, keeps_states and not number))
    residuals = np.hstack([subject.residuals for subject in subjects])
    found = replace(
        subjects[0], residuals=residuals, cause=next((s.cause for s in subjects if s.cause), "")
    )
    return found if found.succeeded.all() else replace(found, cause=found.cause or NOT_FINITE)


def _of_subject(
    source: Source, dynamics: Dynamics, columns: Array, keeps_states: bool
) -> Simulations:
    model, count, cause = dynamics.model, len(columns), ""
    states = model.initial_states(columns, dynamics.streams("ensemble", BEFORE_START))
    alive, residuals = np.arange(count), [np.empty((count, 0))]
    predicted = np.full((count, source.cycles, len(source.network.indices)), np.nan)
    kept = np.full((count, source.cycles * keeps_states, model.variable_count), np.nan)
    if isinstance(dynamics.runner, RecordRunner):
        made = dynamics.runner.records(model, states, dynamics.leg(0))
        records, cause = (
            made.ensemble.reshape(count, source.cycles, -1),
            next(iter(made.failures.values()), ""),
        )
    for cycle, (observation, _) in enumerate(source.measurements(dynamics, None, 0)):
        residuals.append(np.full((count, len(observation.values)), np.nan))
        if model.simulates:  # many parameters are not copied in each cycle, unless they are read
            states = records[:, cycle]
            states = np.hstack([states, columns]) if source.network.errs_by_model else states
        elif alive.size:
            if dynamics.moves(cycle):
                made = run_isolating(
                    lambda rows, leg: dynamics.runner.run(model, rows, leg),
                    states,
                    dynamics.leg(cycle),
                    1,
                    states.shape[1],
                )
                states, cause = made.ensemble, cause or next(iter(made.failures.values()), "")
            states, failed = made_feasible(states, dynamics, cycle)
            states, alive = states[~failed], alive[~failed]
        if not alive.size:
            continue
        predicted[alive, cycle] = read = observation.predict_all(states)
        if observation:
            resolved = observation.resolvable(np.nan_to_num(states), screens=False)
            residuals[-1][alive] = resolved.deviance_residuals(observation.of_present(read), states)
        if keeps_states:
            kept[alive, cycle] = states[:, : model.variable_count]
    whole = np.hstack(residuals)
    whole[np.setdiff1d(np.arange(count), alive)] = np.nan
    return Simulations(whole, predicted, kept, cause)


class JournalledRunner(Runner):
    """Notes each member's run as soon as it ends, and repeats none that the journal holds.

    A model with `simulate`, or one that is another program, is called for one member at a time.
    """

    def __init__(self, inner: Runner, journal: Journal) -> None:
        self.inner, self.separate, self._journal = inner, inner.separate, journal
        self._known = {
            key: entry for key, entry, *_ in journal.entries() if isinstance(entry, list)
        }
        self._failures: int | None = 0
        """The runs that have failed, until one succeeds."""

    def run(self, model: Model, ensemble: Ensemble, leg: Leg) -> Forecasts:
        if not (self.separate or model.simulates or model.external):
            return self.inner.run(model, ensemble, leg)
        changed = leg.width(model) if leg.record else model.variable_count
        keys = [f"{leg.streams.replicate} {leg.key} {self._digest(row)}" for row in ensemble]
        made: dict[int, Forecasts | str] = {}

        def done(member: int, result: Forecasts | str) -> None:
            made[member] = result
            self._count(result)
            if self._journal.path is not None:
                entry = (
                    [result, ""]
                    if isinstance(result, str)
                    else ["", _text(result.ensemble[0, :changed])]
                )
                self._journal.append([keys[member], entry])

        for member, key in enumerate(keys):
            if key in self._known:
                cause, text = self._known[key]
                rest = () if leg.record else ensemble[member, changed:]
                row = np.append(np.frombuffer(base64.b64decode(text)), rest)
                made[member] = cause or Forecasts(row[None], random=False)
                self._count(made[member])
        self.inner.each(model, ensemble, leg, [n for n in range(len(keys)) if n not in made], done)
        return Forecasts.joined([made[member] for member in range(len(keys))], leg.width(model))

    def _digest(self, row: Array) -> str:
        return "" if self._journal.path is None else hashlib.sha256(row.tobytes()).hexdigest()[:24]

    def _count(self, result: Forecasts | str) -> None:
        failed = isinstance(result, str) or not np.isfinite(result.ensemble).any()
        self._failures = self._failures + 1 if failed and self._failures is not None else None
        if self._failures == HOPELESS:
            cause = result if isinstance(result, str) else NOT_FINITE
            raise HopelessPrior(
                f"the model fails on each of its first {HOPELESS} runs. For one: {cause}"
            )


def _text(values: Array) -> str:
    return base64.b64encode(values.tobytes()).decode()
