"""The few variables that an analysis has to sample, and unit-free coordinates for them."""

import numpy as np

from vfp_cli.numerics.constraints.differences import difference_steps
from vfp_cli.numerics.constraints.jacobians import as_sparse, selected
from vfp_cli.numerics.constraints.system import Constraints, Smooth
from vfp_cli.numerics.covariance.sample import deviations_of, span
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble, centre


class Frame:
    """Coordinates z for some `variables`, in which the members have mean 0 and covariance I.

    There is one for each direction in which they vary. The first `shaped_rank` span the `shaped`
    variables, which are known not to be Gaussian. The other variables stay at their mean.
    """

    def __init__(self, ensemble: Ensemble, variables: Array, shaped: Array) -> None:
        self.mean, anomalies = centre(ensemble)
        self.variables = np.flatnonzero(variables & np.isfinite(deviations_of(ensemble)))
        basis, first = span(ensemble[:, self.variables]), span(ensemble[:, shaped])
        if first.size:
            basis = basis @ np.linalg.svd(basis.T @ first)[0]
        # The first member settles each axis' sign, which round-off would otherwise do.
        coordinates = basis * np.where(basis[0] < 0, -1, 1) * np.sqrt(len(ensemble) - 1)
        self.rank, self.shaped_rank = basis.shape[1], first.shape[1]
        chosen = anomalies[:, self.variables]
        scales = np.linalg.norm(chosen, axis=0)
        self._to_states = coordinates.T @ chosen / (len(ensemble) - 1)
        self._to_coordinates = np.linalg.pinv(self._to_states / scales) / scales[:, None]

    def coordinates(self, states: Ensemble) -> Array:
        return (states - self.mean)[:, self.variables] @ self._to_coordinates

    def gradients(self) -> Array:
        """Return the gradient of each coordinate with respect to the whole state."""
        rows = np.zeros((self.rank, len(self.mean)))
        rows[:, self.variables] = self._to_coordinates.T
        return rows

    def states(self, coordinates: Array) -> Ensemble:
        states = np.tile(self.mean, (len(coordinates), 1))
        states[:, self.variables] += coordinates @ self._to_states
        return states


def read_variables(ensemble: Ensemble, observation: Observation) -> Array:
    """Tell which variables the observations depend on."""
    observer, read = observation.observer, np.zeros(ensemble.shape[1], bool)
    if observer is None:
        read[observation.indices] = True
    else:
        read = _dependence(observer, ensemble, observation.indices)
    if observation.errors is not None:
        bounds = None if observer is None else observer.bounds
        density = Smooth(lambda states: observation.log_likelihood(states)[:, None], bounds=bounds)
        read |= _dependence(density, ensemble, slice(None))
    return read


def constrained_variables(ensemble: Ensemble, constraints: Constraints) -> tuple[Array, Array]:
    """Tell which variables have a bound, and which the equalities and inequalities depend on."""
    bounded, joined = np.zeros((2, ensemble.shape[1]), bool)
    if constraints.bounds is not None:
        bounded = np.isfinite(constraints.bounds[0]) | np.isfinite(constraints.bounds[1])
    for functions in (constraints.equalities, constraints.inequalities):
        if functions is not None:
            joined |= _dependence(functions, ensemble, slice(None))
    return bounded, joined


def _dependence(functions: Smooth, ensemble: Ensemble, outputs: Array | slice) -> Array:
    """Tell which variables any of the `outputs` depends on.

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
    """Return each row's coordinates and their products, whose means are the first two moments."""
    first, second = np.triu_indices(coordinates.shape[1])
    return np.hstack([coordinates, coordinates[:, first] * coordinates[:, second]])


def root_and_inverse(anomalies: Array) -> tuple[Array, Array]:
    """Return the symmetric square root of AᵀA, and its pseudo-inverse, without forming AᵀA."""
    _, lengths, axes = np.linalg.svd(anomalies, full_matrices=False)
    inverse = 1 / np.where(lengths > 1e-13 * lengths[0], lengths, np.inf)
    return axes.T * lengths @ axes, axes.T * inverse @ axes


def standardised(coordinates: Array) -> Array:
    """Shift and shear the points as little as possible to a mean of 0 and a covariance of I."""
    anomalies = centre(coordinates)[1]
    return anomalies @ root_and_inverse(anomalies / np.sqrt(len(anomalies) - 1))[1]
