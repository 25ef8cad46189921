"""The Kalman update of draws of the prior, with the prior's own covariance and estimated slopes."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.random import Generator

from vfp_cli.models.parameters import Parameters
from vfp_cli.support.arrays import Array, anomalies_of
from vfp_cli.tasks.inference.sensitivities import Runs, Sensitivities

MAX_CHOSEN = 2500
"""The slopes are estimated in at most so many parameters. The others follow by their prior."""
LONGEST_STEP = 3.0
"""No score's mean moves further from one batch to the next."""
INDEPENDENT, EVEN = 0.2, 1.0
"""A few runs show only some directions of the linear model's errors. So each observation gets an
independent error too, with these shares of its own variance and of the mean one."""


class Basis:
    """The parameters in which slopes are estimated, and the white noise that moves all."""

    def __init__(self, parameters: Parameters, chosen: Array) -> None:
        self.chosen, self._count, self._parts = chosen, parameters.count, []
        rank = 0
        for prior, place in parameters.parts():
            first, last = np.searchsorted(chosen, [place.start, place.stop])
            if last > first:
                local = chosen[first:last] - place.start
                extension = prior.extension(local, prior.root(local))
                white = slice(rank, rank := rank + extension.root.shape[1])
                self._parts.append((slice(first, last), white, place, extension))

    @classmethod
    def of(cls, parameters: Parameters, runs: Runs, chance: float, rng: Generator) -> "Basis":
        """Choose all parameters, or of many: small priors, the most correlated, and a sample."""
        if parameters.count <= MAX_CHOSEN:
            return cls(parameters, np.arange(parameters.count))
        priority = rng.random(parameters.count)
        priority[runs.most_correlated(2 * MAX_CHOSEN // 3, chance)] += 1
        for prior, place in parameters.parts():
            priority[place] += 2 * (prior.size <= MAX_CHOSEN // 25)
        return cls(parameters, np.sort(np.argsort(-priority)[:MAX_CHOSEN]))

    def whitened(self, slopes: Array) -> Array:
        """Turn slopes in the chosen scores into slopes in the white noise."""
        return np.hstack(
            [slopes[:, chosen] @ extension.root for chosen, *_, extension in self._parts]
        )

    def changes(self, white: Array) -> Array:
        """Return what this `white` noise adds to all the scores."""
        changes = np.zeros((len(white), self._count))
        for _, source, place, extension in self._parts:
            changes[:, place] = extension(white[:, source])
        return changes


@dataclass(frozen=True)
class Linearised:
    """A linear problem whose observations have the errors of the linear model added to their own.

    That tempers an update: it goes only as far as the slopes can be trusted.
    """

    basis: Basis
    sensitivities: Sensitivities

    def effect(self, changes: Array) -> Array:
        """Return what these changes of the scores add to the whitened predictions."""
        return changes[:, self.basis.chosen] @ self.sensitivities.slopes.T

    def errors(self, count: int, rng: Generator) -> Array:
        """Draw errors of the linear model."""
        shared, deviations = self._error_factors()
        separate = deviations * rng.standard_normal((count, len(deviations)))
        return separate + rng.standard_normal((count, len(shared))) @ shared

    def solved(self, innovations: Array) -> tuple[Array, Array]:
        """Return the shortest white noise that explains each row of `innovations`, within errors.

        With it come the multipliers: what is left of the innovations as the observations' own
        error.
        """
        shared, deviations = self._error_factors()
        slopes, scales = self.basis.whitened(self.sensitivities.slopes), np.hypot(1, deviations)
        matrix, right = np.hstack([slopes, shared.T]) / scales[:, None], innovations / scales
        if matrix.shape[0] > matrix.shape[1]:
            white = _plus_identity_solved(matrix.T @ matrix, right @ matrix)
            left = right - white @ matrix.T
        else:
            left = _plus_identity_solved(matrix @ matrix.T, right)
            white = left @ matrix
        return white[:, : slopes.shape[1]], left / scales

    def _error_factors(self) -> tuple[Array, Array]:
        """Return rows that carry the errors' sample covariance, and independent deviations."""
        errors = self.sensitivities.errors / np.sqrt(len(self.sensitivities.errors))
        variances = np.square(errors).sum(axis=0)
        return errors, np.sqrt(INDEPENDENT * variances + EVEN * variances.mean())


@dataclass(frozen=True)
class Update:
    """Makes draws of the prior into draws of the `linear` problem's posterior.

    Attributes:
        centre: The scores about which it is linearised, where it leaves these `residuals`.
        stride: The share of the way from there to the posterior's mean that the draws go.
        explores: Whether the draws also get the spread that the linear model's errors leave.
    """

    linear: Linearised
    centre: Array
    residuals: Array
    stride: float = 1.0
    explores: bool = True

    def __call__(
        self, prior: Array, perturbations: Array, rng: Generator
    ) -> tuple[Array, Array, Array]:
        """Return the updated scores, the white noise that has moved them, and the multipliers."""
        linear = self.linear
        innovations = self.residuals + perturbations - linear.effect(prior - self.centre)
        if self.explores:
            innovations += centred(linear.errors(len(prior), rng))
        white, multipliers = linear.solved(innovations)
        scores = prior + linear.basis.changes(white)
        step = scores.mean(axis=0) - self.centre
        share = self.stride / max(np.abs(step).max() / LONGEST_STEP, 1) if len(scores) > 1 else 1
        return scores - (1 - share) * step, white, multipliers


def centred(noise: Array) -> Array:
    return anomalies_of(noise) if len(noise) > 1 else noise


def _plus_identity_solved(gram: Array, rows: Array) -> Array:
    gram[np.diag_indices_from(gram)] += 1 + 1e-13 * gram.diagonal()
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram, overwrite_a=True), rows.T).T


def chance_level(parameters: Parameters, rng: Generator) -> float:
    """Return the χ² of the strongest chance correlation, among so many independent parameters."""
    probes = parameters.times_covariance(rng.standard_normal((8, parameters.count)))
    independent = parameters.count**2 / np.square(probes).sum(axis=1).mean()
    return float(2 * np.log(max(independent, 5)))
