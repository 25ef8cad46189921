"""Scores of a block of cycles. No value depends on where the blocks begin and end."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from vfp_cli.arrays import Array
from vfp_cli.experiment.loop import Experiment, Record
from vfp_cli.experiment.monitor import CLIP, Monitor

Columns: TypeAlias = dict[str, Array]


def mean_square(values: Array) -> Array:
    """Over every axis but the first."""
    flat = values.reshape(len(values), -1)
    return np.vecdot(flat, flat) / max(flat.shape[1], 1)


def crps(errors: Array) -> Array:
    """mean|x − truth| − ½·mean|x − x′| over all N² pairs, from (cycles, members, state) errors."""
    members = errors.shape[1]
    ordered = np.sort(errors, axis=1)
    weights = (2 * np.arange(members) + 1 - members) / members**2
    return np.abs(ordered).mean(axis=2).mean(axis=1) - (weights @ ordered).mean(axis=1)


def rank_counts(errors: Array) -> Array:
    """For each cycle, how many variables have 0, 1, ..., N members below the truth."""
    cycles, members, _ = errors.shape
    ranks = (errors < 0).sum(axis=1) + (members + 1) * np.arange(cycles)[:, None]
    return np.bincount(ranks.ravel(), minlength=cycles * (members + 1)).reshape(cycles, -1)


class Scorer:
    """Turns records into columns. `memory` holds the running sums, for a checkpoint."""

    def __init__(self, experiment: Experiment, spinup: int, memory: Array | None = None) -> None:
        self.spinup = spinup
        self.constraints = experiment.model.feasible_set
        self.error_variance = experiment.source.network.noise.variance
        names = ["rmse", "crmse", *(f"crmse_{group}" for group in self.constraints.groups)]
        self._place = {name: Monitor.SIZE + index for index, name in enumerate(names)}
        self.memory = np.zeros(Monitor.SIZE + len(names)) if memory is None else memory.copy()
        self._monitor = Monitor(self.memory[: Monitor.SIZE])

    def score(self, records: Sequence[Record]) -> Columns:
        cycles = np.array([record.cycle for record in records])
        ensembles = np.array([record.analysis.ensemble for record in records])
        members, means = ensembles.shape[1], ensembles.mean(axis=1)
        columns = {
            "time": np.array([record.time for record in records]),
            "inflation": np.array([record.inflation for record in records]),
            "flow_steps": np.array([record.analysis.steps for record in records]),
            "projection_failures": np.array([record.analysis.failures for record in records]),
            "ensemble": ensembles,
            "mean": means,
            "spread": np.sqrt(mean_square(ensembles - means[:, None]) * members / (members - 1)),
        }
        columns |= self._against_constraints(records, cycles)
        columns |= self._against_observations(records)
        if records[0].state.truth is not None:
            truths = np.array([record.state.truth for record in records])
            errors = ensembles - truths[:, None]
            squares = mean_square(errors)
            columns |= {
                "truth": truths,
                "member_error": np.sqrt(squares),
                "mean_error": np.sqrt(mean_square(means - truths)),
                "rmse": self._running("rmse", squares, cycles),
                "crps": crps(errors),
                "rank_counts": rank_counts(errors),
            }
        return columns

    def _against_constraints(self, records: Sequence[Record], cycles: Array) -> Columns:
        violations = np.zeros((len(records), 0))
        if self.constraints:
            violations = np.array([r.manifold.violations(r.analysis.ensemble) for r in records])
        squares = mean_square(violations)
        columns = {"violation": np.sqrt(squares), "crmse": self._running("crmse", squares, cycles)}
        for group, part in self.constraints.groups.items():
            name = f"crmse_{group}"
            columns[name] = self._running(name, mean_square(violations[..., part]), cycles)
        return columns

    def _against_observations(self, records: Sequence[Record]) -> Columns:
        values = np.array([record.observations for record in records])
        predicted = np.array([record.predicted for record in records])
        means = predicted.mean(axis=1)
        predicted -= means[:, None]
        variance = np.square(predicted, out=predicted).sum(axis=1) / (predicted.shape[1] - 1)
        expected = np.sqrt(variance + self.error_variance)
        innovation, present = values - means, np.isfinite(values)
        filled = np.where(present, innovation, 0.0)
        count = np.where(present.any(axis=1), present.sum(axis=1), np.nan)
        surprise = np.square(filled / expected)
        return {
            "observations": values,
            "innovation": innovation,
            "innovation_spread": expected,
            "forecast_error": np.sqrt(np.square(filled).sum(axis=1) / count),
            "innovation_ratio": np.sqrt(surprise.sum(axis=1) / count),
            "lost_track": self._monitor.watch(surprise.clip(max=CLIP).sum(axis=1) / count),
        }

    def _running(self, name: str, squares: Array, cycles: Array) -> Array:
        """The root of the mean of `squares` from the end of the spin-up; NaN before it."""
        scored, place = cycles >= self.spinup, self._place[name]
        sums = np.cumsum(np.append(self.memory[place], squares * scored))[1:]
        self.memory[place] = sums[-1]
        return np.sqrt(sums / np.where(scored, cycles - self.spinup + 1, np.nan))
