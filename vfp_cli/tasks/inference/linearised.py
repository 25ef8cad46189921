"""The Kalman update of draws of the prior, with the prior's own covariance and estimated slopes."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.random import Generator

from vfp_cli.models.parameters import Parameters
from vfp_cli.support.arrays import Array
from vfp_cli.tasks.inference.sensitivities import Runs, Sensitivities

MAX_CHOSEN = 2500
"""The slopes are estimated in at most so many parameters. The others follow by their prior."""
OWN_SHARE = 0.2
"""The share of the linear model's errors that is taken as independent between observations."""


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

    Attributes:
        damping: The factor on the covariance of those errors.
    """

    basis: Basis
    sensitivities: Sensitivities
    damping: float = 1.0

    def effect(self, changes: Array) -> Array:
        """Return what these changes of the scores add to the whitened predictions."""
        return changes[:, self.basis.chosen] @ self.sensitivities.slopes.T

    def errors(self, count: int, rng: Generator) -> Array:
        """Draw errors of the linear model."""
        shared, deviations = self._error_factors()
        separate = deviations * rng.standard_normal((count, len(deviations)))
        return separate + rng.standard_normal((count, len(shared))) @ shared

    def solved(self, innovations: Array) -> Array:
        """Return the shortest white noise that explains each row of `innovations`."""
        shared, deviations = self._error_factors()
        slopes, scales = self.basis.whitened(self.sensitivities.slopes), np.hypot(1, deviations)
        matrix, right = np.hstack([slopes, shared.T]) / scales[:, None], innovations / scales
        if matrix.shape[0] > matrix.shape[1]:
            return _plus_identity_solved(matrix.T @ matrix, right @ matrix)[:, : slopes.shape[1]]
        return _plus_identity_solved(matrix @ matrix.T, right) @ matrix[:, : slopes.shape[1]]

    def _error_factors(self) -> tuple[Array, Array]:
        errors = self.sensitivities.errors * np.sqrt(self.damping / len(self.sensitivities.errors))
        return np.sqrt(1 - OWN_SHARE) * errors, np.sqrt(OWN_SHARE) * np.linalg.norm(errors, axis=0)


def _plus_identity_solved(gram: Array, rows: Array) -> Array:
    gram[np.diag_indices_from(gram)] += 1 + 1e-13 * gram.diagonal()
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram, overwrite_a=True), rows.T).T


def chance_level(parameters: Parameters, rng: Generator) -> float:
    """Return the χ² of the strongest chance correlation, among so many independent parameters."""
    probes = parameters.times_covariance(rng.standard_normal((8, parameters.count)))
    independent = parameters.count**2 / np.square(probes).sum(axis=1).mean()
    return float(2 * np.log(max(independent, 5)))
