"""Scores of a block of cycles. No value depends on where the blocks begin and end."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from vfp_cli.filters.base import Filter
from vfp_cli.models.model import Model
from vfp_cli.observations.network import Network
from vfp_cli.runs.loop import Record
from vfp_cli.runs.scoring.evidence import Evidence
from vfp_cli.runs.scoring.innovations import score_innovations, shares_below
from vfp_cli.runs.scoring.monitor import Notifier, undersampled
from vfp_cli.support.angles import direction, radians, whole_turns
from vfp_cli.support.arrays import Array, column_sums, slabs

Columns: TypeAlias = dict[str, Array]

BLOCK_VALUES = 2**17
"""A block's ensembles hold about this many numbers, so that scoring them stays in the cache."""


def block_length(members: int, state_size: int, network: Network) -> int:
    """Return how many cycles to score at once."""
    width = max(state_size, len(network.indices))
    return min(max(BLOCK_VALUES // (members * width), 1), 256)


def mean_square(values: Array) -> Array:
    """Return the mean square over every axis but the first."""
    flat = values.reshape(len(values), -1)
    return np.vecdot(flat, flat) / max(flat.shape[1], 1)


def crps(errors: Array) -> Array:
    """Return mean|x − truth| − ½·mean|x − x′| from errors shaped (cycles, members, state)."""
    members, size = errors.shape[1:]
    if len(ranges := slabs(errors[0])) > 1:
        widths = np.array([part.stop - part.start for part in ranges])
        return widths @ np.array([crps(errors[..., part]) for part in ranges]) / size
    ordered = np.sort(errors, axis=1)
    weights = (2 * np.arange(members) + 1 - members) / members**2
    pairs = (weights @ ordered).mean(axis=1)
    return np.abs(ordered, out=ordered).mean(axis=2).mean(axis=1) - pairs


def rank_counts(errors: Array) -> Array:
    """Count, for each cycle, the variables that have 0, 1, ..., N members below the truth."""
    cycles, members, _ = errors.shape
    ranks = (errors < 0).sum(axis=1) + (members + 1) * np.arange(cycles)[:, None]
    return np.bincount(ranks.ravel(), minlength=cycles * (members + 1)).reshape(cycles, -1)


class Scorer:
    """Turns records into columns, and warns of the first cycle that each kind of doubt marks.

    Its `memory` holds all that it carries from block to block.
    """

    def __init__(self, model: Model, network: Network, filter: Filter, spinup: int) -> None:
        self.network, self.spinup, self.angles = network, spinup, model.state_angles
        self.groups, self.constrained = model.feasible_set.groups, bool(model.feasible_set)
        self.parameters, self.notifier = model.parameters, Notifier()
        self.evidence = Evidence(network, model.geometry.period, filter.radius)
        self.regresses = filter.regresses and filter.radius is None
        self.lag = filter.storage.sizes.get("lag", 0)
        scores = ["rmse", "crmse", *(f"crmse_{group}" for group in self.groups)]
        means = [f"{kind}{name}" for kind in ("", "cos_", "sin_") for name in ("mean", "truth")]
        self.memory = {f"sum_{name}": np.zeros(()) for name in (*scores, *means)}
        self.memory |= {"surprise": np.zeros(()), "lost": np.zeros(())}
        self.memory["window_truths"] = np.empty((0, model.state_size))

    def score(self, records: Sequence[Record]) -> Columns:
        """Return columns with a row for each record or smoothed cycle.

        A time mean has one in all.
        """
        with np.errstate(all="ignore"):
            columns = self._score(records) | self._score_smoothed(records)
        self.notifier.see(records[0].cycle, columns)
        return columns

    def _score(self, records: Sequence[Record]) -> Columns:
        cycles, outcomes = (
            np.array([record.cycle for record in records]),
            [r.outcome for r in records],
        )
        each = [record.ensemble for record in records]
        ensembles = np.array(each) if len(each) > 1 else np.ascontiguousarray(each[0])[None]
        members = ensembles.shape[1]
        means = column_sums(ensembles) / members
        infos = [outcome.analysis.info for outcome in outcomes]
        columns = {
            "time": np.array([outcome.observation.readings.time for outcome in outcomes]),
            "inflation": np.array([outcome.inflation for outcome in outcomes]),
            "method": np.array([info.method for info in infos]),
            "result_code": np.array([info.result for info in infos]),
            "flow_steps": np.array([info.steps for info in infos]),
            "sampler_stages": np.array([info.stages for info in infos]),
            "unconverged": np.array([not info.converged for info in infos], np.int8),
            "projection_failures": np.array([info.failures for info in infos]),
            "function_rows": np.array([record.function_rows for record in records]),
            "model_runs": np.array([record.tally.runs for record in records]),
            "failed_members": np.array([record.tally.failed for record in records]),
            "ensemble": ensembles,
            "mean": means,
            "time_mean": self._time_mean("mean", means, cycles),
            "spread": np.sqrt(mean_square(ensembles - means[:, None]) * members / (members - 1)),
        }
        columns |= {
            name: np.array([outcome.columns[name] for outcome in outcomes])
            for name in outcomes[0].columns
        }
        columns |= self._against_constraints(records, cycles)
        columns |= score_innovations(outcomes, self.network, self.evidence, self.memory)
        exposed = [self.regresses and outcome.observation.taper is None for outcome in outcomes]
        columns["undersampled"] = undersampled(ensembles, columns.pop("signal") * exposed)
        if records[0].truth is None:
            return columns | {"forecast_probability": shares_below(outcomes)}
        truths = self._truths(records)
        nearest = self._on_turn_of(means, truths)
        errors = ensembles - nearest[:, None]
        squares = mean_square(errors)
        return columns | {
            "truth": truths,
            "time_mean_truth": self._time_mean("truth", truths, cycles),
            "member_error": np.sqrt(squares),
            "mean_error": np.sqrt(mean_square(means - nearest)),
            "rmse": self._running("rmse", squares, cycles),
            "crps": crps(errors),
            "rank_counts": rank_counts(errors),
        }

    def _score_smoothed(self, records: Sequence[Record]) -> Columns:
        smoothed = [past for record in records for past in record.outcome.smoothed]
        truths = None
        if self.lag and records[0].truth is not None:
            earlier = self.memory["window_truths"][: records[0].cycle]
            truths = np.vstack([earlier, self._truths(records)])
            self.memory["window_truths"] = truths[-self.lag :]
        if not smoothed:
            return {}
        ensembles = self.parameters.reported(np.array([past.ensemble for past in smoothed]))
        columns = {
            "smoothed_ensemble": ensembles,
            "smoothed_violation": np.sqrt(mean_square(np.array([s.violations for s in smoothed]))),
            "smoothed_projection_failures": np.array([past.failures for past in smoothed]),
        }
        if truths is not None:  # the oldest truth that is held is that of the first to leave
            means = ensembles.mean(axis=1)
            errors = means - self._on_turn_of(means, truths[: len(means)])
            columns["smoothed_mean_error"] = np.sqrt(mean_square(errors))
        return columns

    def _against_constraints(self, records: Sequence[Record], cycles: Array) -> Columns:
        violations, outcomes = np.zeros((len(records), 0)), [record.outcome for record in records]
        if self.constrained:
            violations = np.array(
                [outcome.manifold.violations(outcome.analysis.ensemble) for outcome in outcomes]
            )
        squares = mean_square(violations)
        columns = {"violation": np.sqrt(squares), "crmse": self._running("crmse", squares, cycles)}
        for group, part in self.groups.items():
            name = f"crmse_{group}"
            columns[name] = self._running(name, mean_square(violations[..., part]), cycles)
        return columns

    def _truths(self, records: Sequence[Record]) -> Array:
        return self.parameters.reported(np.array([record.truth for record in records]))

    def _on_turn_of(self, means: Array, truths: Array) -> Array:
        if self.angles is None:
            return truths
        return truths + whole_turns(means - truths, self.angles.turns)

    def _time_mean(self, name: str, states: Array, cycles: Array) -> Array:
        plain = self._running_mean(name, states, cycles)[-1]
        if self.angles is None:
            return plain
        turns = self.angles.turns
        cosines = self._running_mean(f"cos_{name}", np.cos(radians(states, turns)), cycles)[-1]
        sines = self._running_mean(f"sin_{name}", np.sin(radians(states, turns)), cycles)[-1]
        return np.where(turns > 0, self.angles.in_range(direction(cosines, sines, turns)), plain)

    def _running(self, name: str, squares: Array, cycles: Array) -> Array:
        return np.sqrt(self._running_mean(name, squares, cycles))

    def _running_mean(self, name: str, values: Array, cycles: Array) -> Array:
        """Return the running mean from the end of the spin-up; NaN before it."""
        scored = cycles >= self.spinup
        terms = (values.T * scored).T
        terms[0] += self.memory[f"sum_{name}"]
        sums = np.cumsum(terms, axis=0) if len(terms) > 1 else terms
        self.memory[f"sum_{name}"] = sums[-1]
        return (sums.T / np.where(scored, cycles - self.spinup + 1, np.nan)).T
