"""Scores of a block of cycles. No value depends on where the blocks begin and end."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from vfp_cli.arrays import Array
from vfp_cli.experiment.loop import Experiment, Record
from vfp_cli.experiment.monitor import CLIP, watch
from vfp_cli.experiment.smoother import Smoothed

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


def score_smoothed(cycles: Sequence[Smoothed]) -> Columns:
    if not cycles:
        return {}
    ensembles = np.array([one.ensemble for one in cycles])
    columns = {
        "smoothed_ensemble": ensembles,
        "smoothed_violation": np.sqrt(mean_square(np.array([one.violations for one in cycles]))),
        "smoothed_projection_failures": np.array([one.failures for one in cycles]),
    }
    if cycles[0].truth is not None:
        errors = ensembles.mean(axis=1) - np.array([one.truth for one in cycles])
        columns["smoothed_mean_error"] = np.sqrt(mean_square(errors))
    return columns


class Scorer:
    """Turns records into columns. `memory` holds all that it carries from block to block."""

    def __init__(self, experiment: Experiment, spinup: int) -> None:
        self.spinup = spinup
        self.constraints = experiment.model.feasible_set
        self.error_variance = experiment.source.network.noise.variance
        names = ["rmse", "crmse", *(f"crmse_{group}" for group in self.constraints.groups)]
        self.memory = {f"sum_{name}": np.zeros(()) for name in (*names, "mean", "truth")}
        self.memory |= {"surprise": np.zeros(()), "lost": np.zeros(())}

    def score(self, records: Sequence[Record]) -> Columns:
        cycles = np.array([record.cycle for record in records])
        ensembles = np.array([record.analysis.ensemble for record in records])
        members, means = ensembles.shape[1], ensembles.mean(axis=1)
        columns = {
            "time": np.array([record.time for record in records]),
            "inflation": np.array([record.inflation for record in records]),
            "flow_steps": np.array([record.analysis.steps for record in records]),
            "unconverged": np.array([not record.analysis.converged for record in records], np.int8),
            "projection_failures": np.array([record.analysis.failures for record in records]),
            "ensemble": ensembles,
            "mean": means,
            "time_mean": self._running_mean("mean", means, cycles)[-1],
            "spread": np.sqrt(mean_square(ensembles - means[:, None]) * members / (members - 1)),
        }
        columns |= self._against_constraints(records, cycles)
        columns |= self._against_observations(records)
        if records[0].truth is not None:
            truths = np.array([record.truth for record in records])
            errors = ensembles - truths[:, None]
            squares = mean_square(errors)
            columns |= {
                "truth": truths,
                "time_mean_truth": self._running_mean("truth", truths, cycles)[-1],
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
        # An exact reading that all members agree with differs from them by round-off alone.
        surprise = np.square(filled / np.maximum(expected, 1e-12 * np.abs(means) + 1e-100))
        return {
            "observations": values,
            "innovation": innovation,
            "innovation_spread": expected,
            "forecast_error": np.sqrt(np.square(filled).sum(axis=1) / count),
            "innovation_ratio": np.sqrt(surprise.sum(axis=1) / count),
            "lost_track": watch(surprise.clip(max=CLIP).sum(axis=1) / count, self.memory),
        }

    def _running(self, name: str, squares: Array, cycles: Array) -> Array:
        return np.sqrt(self._running_mean(name, squares, cycles))

    def _running_mean(self, name: str, values: Array, cycles: Array) -> Array:
        """From the end of the spin-up; NaN before it."""
        scored = cycles >= self.spinup
        terms = (values.T * scored).T
        terms[0] += self.memory[f"sum_{name}"]
        sums = np.cumsum(terms, axis=0) if len(terms) > 1 else terms
        self.memory[f"sum_{name}"] = sums[-1]
        return (sums.T / np.where(scored, cycles - self.spinup + 1, np.nan)).T
