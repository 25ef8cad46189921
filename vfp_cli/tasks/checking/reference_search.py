"""Search for a converged reference: pairs of runs with growing ensembles, within a budget."""

import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace

import numpy as np

from vfp_cli.filters.particle import MIN_EFFECTIVE
from vfp_cli.filters.presets.base import Preset
from vfp_cli.models.dynamics.probes import is_repeatable
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import RunError
from vfp_cli.tasks.checking.families import Family, families
from vfp_cli.tasks.checking.moments import Gap, Moments
from vfp_cli.tasks.checking.reference_runs import (
    DEGENERATE,
    OUT_OF_TIME,
    Case,
    PairRunner,
    ReferenceRun,
    RunSettings,
)

MAX_GROWTH = 8
LUCK = 1.5
"""Two particle runs may be near each other by chance. A first pair's gap counts so many times."""
UNKNOWN_BIAS = 0.5
"""In a choice between references, no Gaussian one counts as further off than this."""
WINDOW = 2
SECONDS_PER_PRODUCT = 1e-9

Progress = Callable[[str], None]


@dataclass(frozen=True)
class Reference:
    """Two independent runs, taken together.

    Attributes:
        preset: The settings of the first.
        moments: Those of the `pair`, pooled.
        gap: The distance between them.
        uncertainty: The gap, or more if there is a sign that it understates their sampling error.
        bias: What a Gaussian update, which both share, may add to that.
        innovations: Those of the first run, as in `ReferenceRun`.
    """

    family: Family
    preset: Preset
    members: int
    pair: tuple[Moments, Moments]
    moments: Moments
    gap: float
    uncertainty: float
    bias: float
    innovations: Array

    @property
    def words(self) -> str:
        return self.family.words.format(self.members)

    def is_within(self, tolerance: float) -> bool:
        return max(self.uncertainty, self.bias) <= tolerance


@dataclass
class _Sequence:
    """How far one family has come.

    Attributes:
        pace: The seconds that one of its runs takes for each member.
        sampling: The uncertainty of its last pair, times the root of their members.
        tried: The members of its last pair.
        overruns: How often a run was too slow for the time that was left.
        fewest: It needs more members than this.
        cause: Why it can go no further, if it cannot.
    """

    family: Family
    pace: float
    references: list[Reference] = field(default_factory=list)
    sampling: float = 0.0
    tried: int = 0
    overruns: int = 0
    fewest: float = 0.0
    cause: str = ""

    def needs(self, tolerance: float) -> float:
        """Estimate the members that a pair needs to agree: the error falls with their root."""
        return max((self.sampling / tolerance) ** 2, self.fewest, self.family.members)


class ReferenceSearch:
    """Makes pairs of ever larger reference runs, as replicates from `first_replicate` on."""

    def __init__(
        self, case: Case, tolerance: float, budget: float, first_replicate: int, progress: Progress
    ) -> None:
        self.case, self.budget, self._first_replicate = case, budget, first_replicate
        self.began, self._pairs, self._progress = time.monotonic(), PairRunner(case), progress
        pace, window = self._probe()
        self._sequences = [
            _Sequence(family, pace + family.gaussian * _algebra(case, family.members))
            for family in families(case, tolerance, window)
        ]

    @property
    def spent(self) -> float:
        return time.monotonic() - self.began

    @property
    def references(self) -> list[Reference]:
        return [reference for sequence in self._sequences for reference in sequence.references]

    @property
    def best(self) -> Reference | None:
        usable = (reference for reference in self.references if np.isfinite(reference.uncertainty))
        return min(usable, key=_rank, default=None)

    @property
    def causes(self) -> list[str]:
        """Why each family that has stopped did so."""
        return [sequence.cause for sequence in self._sequences if sequence.cause]

    def converge(self, tolerance: float) -> Reference | None:
        """Go on until a reference is within `tolerance`. None if the budget does not reach."""
        while True:
            if (best := self.best) is not None and best.is_within(tolerance):
                return best
            steps = [
                (sequence, self._next_size(sequence, tolerance)) for sequence in self._sequences
            ]
            if not (steps := [(sequence, members) for sequence, members in steps if members]):
                return None
            self._take(*min(steps, key=lambda step: _effort(step[0], tolerance)), tolerance)

    def cost(self, tolerance: float) -> float | None:
        """Estimate how many seconds would be enough; None if no method is known to converge."""
        costs = [
            3 * sequence.pace * members
            for sequence in self._sequences
            if _is_promising(sequence, tolerance)
            and (members := 1.5 * sequence.needs(tolerance)) <= self.case.max_members
        ]
        return max(min(costs), 2 * self.budget) if costs else None

    def close(self) -> None:
        self._pairs.close()

    def _next_size(self, sequence: _Sequence, tolerance: float) -> int:
        """Return the members of the family's next pair, or 0 if there is no point in one."""
        family, needed = sequence.family, sequence.needs(tolerance)
        if sequence.cause or (
            sequence.references and sequence.references[-1].uncertainty <= tolerance
        ):
            return 0
        left = self.budget - self.spent
        shared = self._pairs.at_once(left / 2)
        margin = (1.2 if shared else 2.2) * 2 ** max(sequence.overruns - 1, 0)
        affordable = min(left / sequence.pace / margin, self.case.max_members)
        wanted, least = float(family.members), float(family.fewest or family.members)
        if sequence.tried and not family.gaussian and needed > MAX_GROWTH * affordable:
            return 0
        if sequence.tried:
            doublings = np.clip(np.ceil(np.log2(1.2 * needed / sequence.tried)), 1, None)
            wanted = sequence.tried * min(2**doublings, MAX_GROWTH)
            least = max(1.5 * sequence.tried, 0 if family.gaussian else min(needed / 2, wanted / 2))
        members = min(wanted, affordable)
        return int(float(f"{members:.3g}")) if members >= min(least, wanted) else 0

    def _take(self, sequence: _Sequence, members: int, tolerance: float) -> None:
        family = sequence.family
        self._progress(family.words.format(members))
        first, second = family.presets(members)
        trials = (
            RunSettings(first, members, self._first_replicate, family.max_bias),
            RunSettings(second, members, self._first_replicate + 1),
        )
        # A first pair may give up at once, which would waste the start of another process.
        each = sequence.pace * members if sequence.references or sequence.overruns else 0
        runs = self._pairs.run(*trials, each, self.budget - self.spent)
        last = runs[-1]
        if last.cause in ("", DEGENERATE, OUT_OF_TIME):
            sequence.pace = max(run.seconds for run in runs) / members
        if last.cause == OUT_OF_TIME:
            sequence.overruns += 1
            return
        sequence.tried = members
        if last.cause == DEGENERATE:
            sequence.fewest = 10 * MAX_GROWTH * members
        elif last.cause:
            sequence.cause = last.cause
        else:
            sequence.references.append(self._reference(sequence, runs))

    def _reference(self, sequence: _Sequence, runs: list[ReferenceRun]) -> Reference:
        (first, second), turns = (run.moments for run in runs), self.case.turns
        assert first is not None and second is not None
        members, pooled = runs[0].trial.members, first.pooled(second, turns)
        first_gap, other = Gap.between(first, pooled, turns), Gap.between(second, pooled, turns)
        gap = Gap(first_gap.shifts - other.shifts, first_gap.log_ratios - other.log_ratios)
        uncertainty = gap.distance * (1 if sequence.family.gaussian else LUCK)
        if sequence.references:  # the pair before is further evidence on the sampling error
            before = sequence.references[-1]
            expected = min(before.gap, 1) * np.sqrt(before.members / members)
            uncertainty = max(gap.distance, expected / LUCK)
        uncertainty = max(uncertainty, members**-0.5)
        sequence.sampling = min(uncertainty, 2) * np.sqrt(members)
        if (effective := min(run.effective for run in runs)) < MIN_EFFECTIVE:
            uncertainty = np.inf  # both may have missed the same far part of the posterior
            sequence.fewest = 1.5 * members * MIN_EFFECTIVE / max(effective, 1)
        return Reference(
            sequence.family,
            runs[0].trial.preset,
            members,
            (first, second),
            pooled,
            gap.distance,
            uncertainty,
            runs[0].bias,
            runs[0].innovations,
        )

    def _probe(self) -> tuple[float, int]:
        """Measure the least seconds of a run for each member, and the window that is allowed.

        The trial forecasts grow from two members, so that a slow model cannot overrun the budget.
        """
        experiment, count = replace(self.case.experiment), int(self.case.cycles[-1]) + 1
        dynamics, pace, window = experiment.dynamics, 0.0, 0
        moving = [cycle for cycle in range(count) if dynamics.moves(cycle)]
        with closing(dynamics.runner), suppress(RunError), np.errstate(all="ignore"):
            prior = experiment.source.begin(dynamics, experiment.members)[1]
            for rows in (2, 2, 16, 128, 1024) if moving else ():
                states, began = np.resize(prior, (rows, prior.shape[1])), time.monotonic()
                dynamics.forecast(states, moving[0])
                took = time.monotonic() - began
                # The very first call may have compiled the model, and so counts only if it must.
                again = not pace and took < self.budget / 3
                pace = took / rows * len(moving)
                if took > self.budget / 100 and not again:
                    break
            if moving and pace * experiment.members < self.budget:
                window = WINDOW * is_repeatable(dynamics, moving[0])
        return max(pace, 1e-9), window


def _rank(reference: Reference) -> tuple[float, float]:
    return max(reference.uncertainty, min(reference.bias, UNKNOWN_BIAS)), reference.uncertainty


def _algebra(case: Case, members: int) -> float:
    """Estimate the seconds that a Gaussian run's matrices take for each member."""
    size = case.experiment.model.state_size
    return float(case.cycles[-1] + 1) * size * min(size, members) * SECONDS_PER_PRODUCT


def _effort(sequence: _Sequence, tolerance: float) -> float:
    return max(sequence.family.patience, sequence.needs(tolerance) / sequence.family.members)


def _is_promising(sequence: _Sequence, tolerance: float) -> bool:
    """Tell whether more members should bring it within `tolerance`, as far as is known."""
    if sequence.cause or not sequence.references:
        return not (sequence.cause or sequence.tried)
    last = sequence.references[-1]
    return last.bias <= tolerance and (last.gap < 1 or sequence.family.gaussian)
