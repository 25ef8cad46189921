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
from vfp_cli.support.arrays import Array, Ensemble, centre, variances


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
        sensors = np.zeros((among.shape[0], sum(map(len, parts))))
        ends = np.cumsum([len(part) for part in parts])[:-1]
        for part, columns in zip(parts, np.hsplit(sensors, ends), strict=True):
            columns[present] = part.T
        self.order = present[np.argsort(-variances(anomalies), kind="stable")]
        self.moves = np.empty((len(present), sensors.shape[1]))
        self.stretches = np.empty(len(present))
        counts = self.members, sensors.shape[1] - len(innovations)
        self.log_density: float = update_sensors(
            self.order, *_parts(among), sensors, *counts, self.moves, self.stretches
        )
        self.predicted = sensors[present] if keeps_predicted else None

    @classmethod
    def of(cls, observation: Observation, residuals: Array) -> "SerialUpdate":
        """Make the update from the members' whitened residuals, with the observation's taper."""
        assert observation.taper is not None
        innovation, anomalies = centre(residuals)
        anomalies *= -1  # those of the predictions
        return cls(observation.taper, observation.present, anomalies, innovation[None])

    def __call__(self, ensembles: Array) -> Array:
        if ensembles.ndim == 3:
            return np.array([self.applied(ensemble, self.taper) for ensemble in ensembles])
        return self.applied(ensembles, self.taper)

    def applied(self, ensemble: Ensemble, taper: Taper) -> Ensemble:
        """Update an ensemble whose variables have this `taper` to the sensors."""
        columns, mean = np.zeros((ensemble.shape[1], self.members + 1)), ensemble.mean(axis=0)
        np.subtract(ensemble, mean, out=columns[:, :-1].T)
        self.regress(columns, taper)
        return np.add(columns[:, :-1].T, mean + columns[:, -1], order="C")

    def regress(self, columns: Array, taper: Taper) -> None:
        """Update in place the `columns`, which have a row for each variable."""
        from vfp_cli.filters.serial_kernels import update_variables

        weights = *_parts(taper.to_states), taper.height
        update_variables(self.order, *weights, columns, self.members, self.moves, self.stretches)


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
