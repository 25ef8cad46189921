"""The named filters: their settings, and how each is composed for a model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np

from vfp_cli.arrays import Array
from vfp_cli.constraints.metric import MetricName
from vfp_cli.covariance.laplacian import Laplacian
from vfp_cli.covariance.operators import Covariance, Diagonal, Estimator
from vfp_cli.covariance.sample import Sample
from vfp_cli.covariance.shrinkage import Shrinkage
from vfp_cli.errors import InputError, SettingError
from vfp_cli.filters.base import Filter
from vfp_cli.filters.etkf import GlobalTransform
from vfp_cli.filters.flow.drifts import DRIFTS
from vfp_cli.filters.flow.flow import Flow
from vfp_cli.filters.flow.integrators import Euler, Integrator
from vfp_cli.filters.flow.treatments import OnManifold, Stabilized, Unconstrained
from vfp_cli.filters.inflation import Adaptive, Fixed, Inflation
from vfp_cli.filters.observation import Observation
from vfp_cli.filters.release import Released
from vfp_cli.filters.rotation import Rotated
from vfp_cli.filters.tempering.filter import Tempered
from vfp_cli.filters.wrappers import Projected, PseudoObserved, Reweighted
from vfp_cli.models.base import Model
from vfp_cli.settings import Checked, NonNegative, Positive, Whole

METRIC_COVARIANCE = Shrinkage(weight=0.1)
"""What `metric=covariance` means for a Kalman filter, which has no estimate of its own."""


@dataclass(frozen=True)
class Scheme:
    """What the cycle loop runs. An `exact` scheme keeps every member it hands on feasible."""

    filter: Filter | None
    inflation: Inflation
    exact: bool = False
    metric: MetricName = "curvature"
    projects_smoothed: bool = False
    reach: Callable[[Observation], Array | None] | None = None


@dataclass(frozen=True)
class Free(Checked):
    """No assimilation; the base of the others."""

    def build(self, model: Model, members: int) -> Scheme:
        return Scheme(None, Fixed(1.0))


@dataclass(frozen=True)
class _Assimilating(Free):
    inflation: Positive | Literal["adaptive"] = 1.0
    rotate: bool | Literal["auto"] = False

    exact: ClassVar[bool] = False

    def build(self, model: Model, members: int) -> Scheme:
        inner = self._filter(model, members)
        if self.exact and (bounds := model.feasible_set.bounds):
            inner = Released(inner, *bounds)
        inflation = Adaptive() if self.inflation == "adaptive" else Fixed(float(self.inflation))
        # The filters that move members toward the constraints are those with a metric.
        metric: MetricName | None = getattr(self, "metric", None)
        return Scheme(
            inner,
            inflation,
            self.exact,
            metric or "curvature",
            metric is not None,
            self._reach(model),
        )

    def _filter(self, model: Model, members: int) -> Filter:
        raise NotImplementedError

    def _reach(self, model: Any) -> Any:
        radius = getattr(self, "radius", None) or getattr(
            getattr(self, "covariance", None), "radius", None
        )
        return (
            _local(model, radius).reach
            if radius and (model.observer is None or model.observation_coordinates is not None)
            else None
        )


def _local(model: Model, radius: float | None) -> Filter:
    from vfp_cli.filters.letkf import LocalTransform  # brings in Numba

    geometry = model.geometry
    if geometry.coordinates is None:
        raise InputError(
            "a localised filter needs distances, and this model has no `coordinates`. "
            "Use etkf, etkfp or etkfa."
        )
    if radius is None:
        raise SettingError("filter.radius", None, "give the taper's half-width, a number above 0.")
    return LocalTransform(geometry.coordinates, geometry.period, radius)


@dataclass(frozen=True)
class ETKF(_Assimilating):
    """The ensemble transform Kalman filter."""

    def _filter(self, model: Model, members: int) -> Filter:
        inner = Reweighted(self._constrain(self._transform(model), model))
        return Rotated(inner) if self.rotate else inner

    def _transform(self, model: Model) -> Filter:
        return GlobalTransform()

    def _constrain(self, inner: Filter, model: Model) -> Filter:
        return inner


@dataclass(frozen=True)
class ETKFP(ETKF):
    """The ETKF, then a projection onto the constraints."""

    metric: MetricName = "curvature"

    exact = True

    def _constrain(self, inner: Filter, model: Model) -> Filter:
        return Projected(inner, self.metric, METRIC_COVARIANCE.bind(model.geometry))


@dataclass(frozen=True)
class ETKFA(ETKF):
    """The ETKF with the equalities as pseudo-observations, of error `constraint_variance`."""

    constraint_variance: Positive = 1e-3

    def _constrain(self, inner: Filter, model: Model) -> Filter:
        constraints = model.feasible_set
        if constraints.per_member or constraints.subspace is not None:
            raise InputError(
                "etkfa and letkfa observe one value of a few constraints for the whole ensemble, "
                "but this model's are per member or per grid point. Use etkfp or letkfp."
            )
        if constraints.equalities is None:
            return inner
        return PseudoObserved(inner, constraints.equalities, self.constraint_variance)


@dataclass(frozen=True)
class LETKF(ETKF):
    """The local ETKF; `radius` is the half-width of its Gaspari-Cohn taper."""

    radius: Positive | None = None

    def _transform(self, model: Model) -> Filter:
        return _local(model, self.radius)


@dataclass(frozen=True)
class LETKFP(LETKF, ETKFP):
    """The LETKF, then a projection onto the constraints."""


@dataclass(frozen=True)
class LETKFA(LETKF, ETKFA):
    """The LETKF with the equalities as pseudo-observations, which reach every point."""


@dataclass(frozen=True)
class VFP(_Assimilating):
    """The variational Fokker-Planck flow, which ignores the constraints."""

    inflation: Positive | Literal["adaptive"] = 1.0
    rotate: bool | Literal["auto"] = "auto"
    drift: Literal["transported", "preconditioned", "plain"] = "transported"
    diffusion: NonNegative = 0.0
    noise: Literal["covariance", "laplacian", "unit_laplacian"] | list[NonNegative] = "covariance"
    perturbation: NonNegative = 0.0
    start: Literal["forecast", "etkfp"] = "forecast"
    integrator: Integrator = field(default_factory=Euler)
    covariance: Estimator = field(default_factory=Shrinkage)
    samples: Whole = field(default=1000, kw_only=True)

    def _filter(self, model: Model, members: int) -> Filter:
        singular = isinstance(self.covariance, Sample) and members <= model.state_size
        if singular and self.drift != "transported":
            raise InputError(
                f"covariance=sample is singular with members={members} and {model.state_size} "
                f"variables, and filter.drift={self.drift} needs its inverse. "
                "Use filter.drift=transported, or another covariance."
            )
        estimate = self.covariance.bind(model.geometry)
        radius = getattr(self.covariance, "radius", None)
        start = ETKFP(metric="euclidean")._filter(model, members) if self.start == "etkfp" else None
        flow: Filter = Flow(
            drift=DRIFTS[self.drift],
            estimate=estimate,
            integrator=self.integrator,
            treatment=self._treatment(),
            kalman=Reweighted(GlobalTransform() if radius is None else _local(model, radius)),
            diffusion=self.diffusion,
            noise=self._noise(model),
            perturbation=self.perturbation,
            start=start,
        )
        if self.rotate is True or (self.rotate == "auto" and members > model.state_size):
            flow = Rotated(flow, cautious=self.rotate == "auto")
        if not self.samples or self.drift != "transported":
            return flow
        return Tempered(
            gaussian=flow,
            estimate=estimate,
            treatment=self._treatment(),
            metric=getattr(self, "metric", "euclidean"),
            samples=self.samples,
            max_steps=self.integrator.max_steps,
        )

    def _treatment(self) -> Unconstrained:
        return Unconstrained()

    def _noise(self, model: Model) -> Covariance | None:
        if self.noise == "covariance" or not self.diffusion:
            return None
        if self.drift == "transported":
            raise SettingError(
                "filter.noise",
                self.noise,
                "the transported drift diffuses along its own covariance. Use "
                "filter.noise=covariance, or filter.drift=preconditioned.",
            )
        if isinstance(self.noise, str):
            unit = self.noise == "unit_laplacian"
            return Laplacian("unit" if unit else "physical").shape(model.geometry)
        if len(self.noise) != model.state_size:
            wanted = f"give {model.state_size} numbers, one for each variable."
            raise SettingError("filter.noise", self.noise, wanted)
        return Diagonal(np.array(self.noise, float))


@dataclass(frozen=True)
class VFPSTAB(VFP):
    """The flow, pulled toward the constraints at the rate `stabilization`."""

    stabilization: NonNegative = 10.0
    metric: MetricName = "curvature"

    def _treatment(self) -> Unconstrained:
        return Stabilized(self.stabilization, self.metric)


@dataclass(frozen=True)
class VFPDAE(VFP):
    """The flow, on the constraint manifold after every step."""

    metric: MetricName = "curvature"

    exact = True

    def _treatment(self) -> Unconstrained:
        return OnManifold(self.integrator.projection, self.metric)
