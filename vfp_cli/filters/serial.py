"""The serial square-root filter (Whitaker and Hamill, 2002), for any taper.

It takes one observation at a time, so it needs no taper to be positive definite. First the
predicted observations update one another. Any other ensemble then follows by regression on what
they did (Anderson and Collins, 2007), which serves the state and a smoother's earlier states alike.
The most informative observation goes first, so their order in the network leaves no trace.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from vfp_cli.filters.etkf import GlobalKalman
from vfp_cli.filters.method import Analysis, Info, Local, MethodName
from vfp_cli.filters.transforms import Transform
from vfp_cli.numerics.constraints.manifold import Manifold
from vfp_cli.numerics.covariance.taper import Taper
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble, column_sums, slabs, variances

MAX_PASSES = 6
"""A large state is updated in so many parts, since each needs a transposed copy."""


class SerialUpdate(Transform):
    """One pass through the observations, which are whitened so that each has an error of 1.

    Its arrays have a column for each member's anomaly, then for each further anomaly that is only
    `carried` along, and last for each of the `innovations`.

    Attributes:
        log_density: That of the first innovation under the forecast, but for a constant.
        predicted: The columns of the observations themselves after the pass, if they are kept.
    """

    is_local = True

    def __init__(
        self,
        taper: Taper,
        present: Array,
        anomalies: Array,
        innovations: Array,
        carried: Array | None = None,
        keeps_predicted: bool = False,
    ) -> None:
        from vfp_cli.filters.serial_kernels import update_sensors  # brings in Numba

        self.taper, self.members, among = taper, len(anomalies), taper.to_sensors
        parts = [anomalies, *([] if carried is None else [carried]), -innovations]
        sensors = np.empty((len(present), sum(map(len, parts))))
        np.concatenate(parts, out=sensors.T)
        self.rows = np.argsort(-variances(anomalies), kind="stable")
        self.order, self.stretches = present[self.rows], np.empty(len(present))
        self.moves = np.empty(sensors.shape) if keeps_predicted else sensors
        self.predicted = sensors if keeps_predicted else None
        held = sensors, _places(present, among.shape[0])
        counts = self.members, sensors.shape[1] - len(innovations)
        self.log_density: float = update_sensors(
            self.order, *_parts(among), *held, *counts, keeps_predicted, self.moves, self.stretches
        )

    @classmethod
    def of(cls, observation: Observation, residuals: Array) -> "SerialUpdate":
        """Make the update from the members' whitened `residuals`, which are overwritten."""
        assert observation.taper is not None
        innovation = column_sums(residuals) / len(residuals)
        anomalies = np.subtract(innovation, residuals, out=residuals)  # those of the predictions
        return cls(observation.taper, observation.present, anomalies, innovation[None])

    def __call__(self, ensembles: Array) -> Array:
        if ensembles.ndim == 3:
            return np.array([self.applied(ensemble, self.taper) for ensemble in ensembles])
        return self.applied(ensembles, self.taper)

    def applied(self, ensemble: Ensemble, taper: Taper) -> Ensemble:
        """Update an ensemble whose variables have this `taper` to the sensors."""
        updated, mean = np.empty(ensemble.shape), ensemble.mean(axis=0)
        for part in slabs(ensemble, MAX_PASSES):
            columns = np.zeros((part.stop - part.start, self.members + 1))
            np.subtract(ensemble[:, part], mean[part], out=columns[:, :-1].T)
            self.regress(columns, taper, part.start)
            np.add(columns[:, :-1].T, mean[part] + columns[:, -1], out=updated[:, part])
            del columns
        return updated

    def regress(self, columns: Array, taper: Taper, first: int = 0) -> None:
        """Update in place the `columns`, which have a row for each variable from the `first` on."""
        from vfp_cli.filters.serial_kernels import update_variables

        weights = *_parts(taper.to_states), taper.height
        held = columns, _places(first + np.arange(len(columns)), taper.to_states.shape[1])
        moves = self.moves, self.rows, self.stretches
        update_variables(self.order, *weights, *held, self.members, *moves)


def _places(chosen: Array, count: int) -> Array:
    """Return each of `count` items' place among the `chosen`, or −1."""
    places = np.full(count, -1, np.int32)
    places[chosen] = np.arange(len(chosen))
    return places


def _parts(weights: Any) -> tuple[Array, Array, Array]:
    """Return the arrays of a sparse matrix, in the one type for which the kernels are compiled."""
    starts, targets = (np.asarray(part, np.int32) for part in (weights.indptr, weights.indices))
    return starts, targets, weights.data


@dataclass(frozen=True)
class TaperedKalman(Local):
    """The serial update with the observation's estimated taper; the ETKF if it has none."""

    def __call__(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        if observation.taper is None:
            return GlobalKalman()(forecast, observation, manifold, rng)
        update = SerialUpdate.of(observation, observation.residuals(forecast))
        return Analysis(update(forecast), update, Info(MethodName.KALMAN))

    def reach(self, observation: Observation) -> Array | None:
        """Tell which variables lie within reach of one of these observations; None if all do."""
        if observation.taper is None:
            return None
        weights = observation.taper.to_states
        reached = np.bincount(observation.present, minlength=weights.shape[0]) @ weights > 0
        return None if reached.all() else reached
