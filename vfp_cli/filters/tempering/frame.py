"""The few variables that an analysis has to sample, and unit-free coordinates for them."""

import numpy as np

from vfp_cli.constraints.differences import difference_steps
from vfp_cli.constraints.jacobians import as_sparse, selected
from vfp_cli.constraints.system import Smooth
from vfp_cli.support.arrays import EPSILON, Array, Ensemble, centre


class Frame:
    """Coordinates z for some `variables`, in which the members have mean 0 and covariance I.

    There is one for each direction in which they vary. The other variables stay at their mean.
    """

    def __init__(self, ensemble: Ensemble, variables: Array) -> None:
        self.mean, anomalies = centre(ensemble)
        deviations, sizes = anomalies.std(axis=0, ddof=1), np.abs(ensemble).max(axis=0)
        self.variables = np.flatnonzero(variables & (deviations > 100 * EPSILON * sizes))
        scales = deviations[self.variables]
        standard = anomalies[:, self.variables] / scales / np.sqrt(len(ensemble) - 1)
        left, lengths, axes = np.linalg.svd(standard, full_matrices=False)
        round_off = 100 * EPSILON * np.max(sizes[self.variables] / scales, initial=1)
        kept = lengths > max(round_off, 1e-10)
        # The first member settles each axis' sign, which round-off would otherwise do.
        axes = axes[kept] * np.where(left[0, kept] < 0, -1, 1)[:, None]
        self.rank = len(axes)
        self._to_states = lengths[kept, None] * axes * scales
        self._to_coordinates = (axes / lengths[kept, None] / scales).T

    def coordinates(self, states: Ensemble) -> Array:
        return (states - self.mean)[:, self.variables] @ self._to_coordinates

    def gradients(self) -> Array:
        """Of each coordinate with respect to the whole state."""
        rows = np.zeros((self.rank, len(self.mean)))
        rows[:, self.variables] = self._to_coordinates.T
        return rows

    def states(self, coordinates: Array) -> Ensemble:
        states = np.tile(self.mean, (len(coordinates), 1))
        states[:, self.variables] += coordinates @ self._to_states
        return states


def dependence(functions: Smooth, ensemble: Ensemble, outputs: Array | slice) -> Array:
    """Which variables any of the `outputs` depends on.

    The differences reach across the whole spread, so that they also find a jump or a kink.
    """
    steps = difference_steps(ensemble, share=1.0)
    some = ensemble[: max(4, 2000 // ensemble.shape[1])]
    jacobians = as_sparse(selected(functions.jacobian(some, steps), outputs))
    rows, columns = jacobians.pattern.rows, jacobians.pattern.columns
    effects, largest = (
        np.abs(jacobians.values).max(axis=0) * steps[columns],
        np.zeros(jacobians.shape[1]),
    )
    np.maximum.at(largest, rows, np.nan_to_num(effects))
    return np.bincount(columns[~(effects <= 1e-10 * largest[rows])], minlength=len(steps)) > 0


def moment_features(coordinates: Array) -> Array:
    """Each row's coordinates and their products, whose means are the first two moments."""
    first, second = np.triu_indices(coordinates.shape[1])
    return np.hstack([coordinates, coordinates[:, first] * coordinates[:, second]])


def root_and_inverse(anomalies: Array) -> tuple[Array, Array]:
    """The symmetric square root of AᵀA, and its pseudo-inverse, without forming AᵀA."""
    _, lengths, axes = np.linalg.svd(anomalies, full_matrices=False)
    inverse = 1 / np.where(lengths > 1e-13 * lengths[0], lengths, np.inf)
    return axes.T * lengths @ axes, axes.T * inverse @ axes


def standardised(coordinates: Array) -> Array:
    """Shifted and sheared as little as possible to a mean of 0 and a covariance of I."""
    anomalies = centre(coordinates)[1]
    return anomalies @ root_and_inverse(anomalies / np.sqrt(len(anomalies) - 1))[1]
