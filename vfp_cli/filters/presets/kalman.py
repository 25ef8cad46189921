"""The ensemble Kalman filters."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from vfp_cli.constraints.metric import MetricName
from vfp_cli.covariance.shrinkage import Shrinkage
from vfp_cli.filters.base import Filter, Update
from vfp_cli.filters.etkf import GlobalTransform
from vfp_cli.filters.presets.base import WithWindow, local_transform
from vfp_cli.filters.projector import NoProjector, Projector
from vfp_cli.filters.sequential import Sequential
from vfp_cli.filters.wrappers import Projected, PseudoObserved, Reweighted
from vfp_cli.models.base import Model
from vfp_cli.support.errors import InputError
from vfp_cli.support.settings import Positive

if TYPE_CHECKING:
    from vfp_cli.filters.letkf import LocalTransform

METRIC_COVARIANCE = Shrinkage(weight=0.1)
"""What `metric=covariance` means for a Kalman filter, which has no estimate of its own."""


@dataclass(frozen=True)
class ETKF(WithWindow):
    """The ensemble transform Kalman filter.

    Args:
        inflation: A factor on the forecast's anomalies, `adaptive`, or `auto`: adaptive for a
            nonlinear model, and none for a linear one.
        rotate: Mix the members at random in each cycle. `auto` does so where it is harmless.
        window: The cycles through which the model is run again inside an analysis; 0 is off.
        iterations: The most runs through the window in one analysis.
    """

    def update(self, model: Model, members: int) -> Update:
        inner = self._unconstrained(model)
        if self.exact:
            inner = Projected(inner, self._projector(model))
        return self._rotated(inner, model, members)

    def _filter(self, model: Model, members: int) -> Filter:
        plain = self._sequential(self.update(model, members), model)
        return self._windowed(plain, model, members) if self.window else plain

    def _unconstrained(self, model: Model) -> Update:
        return Reweighted(self._augmented(self._local(model) or GlobalTransform(), model))

    def _augmented(self, transform: Update, model: Model) -> Update:
        return transform

    def _windowed(self, plain: Sequential, model: Model, members: int) -> Filter:
        from vfp_cli.filters.window.filter import Windowed
        from vfp_cli.filters.window.rounds import Method

        method = Method(
            update=self._released(self._unconstrained(model), model),
            settle=plain.projector,
            linearises=False,
            iterations=self.iterations,
        )
        return Windowed(
            plain=plain,
            method=method,
            rotation=self._rotation(model, members),
            suits=lambda observation, forecast: True,
            length=self.window,
        )


@dataclass(frozen=True)
class ETKFP(ETKF):
    """The ETKF, then a projection onto the constraints.

    Args:
        metric: Of the projection: `curvature`, `euclidean`, `variance` or `covariance`.
    """

    metric: MetricName = "curvature"

    exact = True

    def _projector(self, model: Model) -> NoProjector:
        return Projector(self.metric, METRIC_COVARIANCE.bind(model.geometry))


@dataclass(frozen=True)
class ETKFA(ETKF):
    """The ETKF with the equalities as pseudo-observations.

    Args:
        constraint_variance: Their error, in the constraints' units squared.
    """

    constraint_variance: Positive = 1e-3

    def _augmented(self, transform: Update, model: Model) -> Update:
        constraints = model.feasible_set
        if constraints.per_member or constraints.subspace is not None:
            raise InputError(
                "etkfa and letkfa observe one value of a few constraints for the whole ensemble, "
                "but this model's are per member or per grid point. Use etkfp or letkfp."
            )
        if constraints.equalities is None:
            return transform
        return PseudoObserved(transform, self.constraint_variance)


@dataclass(frozen=True)
class LETKF(ETKF):
    """The local ETKF.

    Args:
        radius: The half-width of its Gaspari-Cohn taper, in the model's coordinates.
    """

    radius: Positive | None = None

    def _local(self, model: Model) -> "LocalTransform":
        return local_transform(model, self.radius)


@dataclass(frozen=True)
class LETKFP(LETKF, ETKFP):
    """The LETKF, then a projection onto the constraints."""


@dataclass(frozen=True)
class LETKFA(LETKF, ETKFA):
    """The LETKF with the equalities as pseudo-observations, which reach every point."""
