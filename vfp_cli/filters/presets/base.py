"""What the settings of all filters have in common, and how the parts are put together."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, Literal

from vfp_cli.filters.base import Filter, FreeRun, Update
from vfp_cli.filters.inflation import Inflation
from vfp_cli.filters.projector import NoProjector
from vfp_cli.filters.release import Released
from vfp_cli.filters.rotation import Rotated, Rotation
from vfp_cli.filters.sequential import Sequential
from vfp_cli.filters.smoother import Smoothing
from vfp_cli.models.base import Model
from vfp_cli.support.errors import InputError, SettingError
from vfp_cli.support.settings import Checked, Count, Positive, Whole

if TYPE_CHECKING:
    from vfp_cli.filters.letkf import LocalTransform


@dataclass(frozen=True)
class Free(Checked):
    """No assimilation: the model runs on from its prior. It is the base of the other filters."""

    usual_members: ClassVar[int] = 40

    def build(self, model: Model, members: int, lag: int = 0) -> Filter:
        """The filter that these settings describe, with a smoother if `lag` is above 0."""
        inner = self._filter(model, members)
        return Smoothing(inner, lag, self._smoothed_projector(model)) if lag else inner

    def _filter(self, model: Model, members: int) -> Filter:
        return FreeRun()

    def _projector(self, model: Model) -> NoProjector:
        return NoProjector()

    def _smoothed_projector(self, model: Model) -> NoProjector:
        return self._projector(model)


@dataclass(frozen=True)
class Updating(Free):
    """A filter that inflates and rotates each forecast, and then updates it."""

    inflation: Positive | Literal["adaptive", "auto"] = 1.0
    rotate: bool | Literal["auto"] = False

    exact: ClassVar[bool] = False
    """Whether every member that it hands on is feasible."""
    remedy: ClassVar[str] = "Lower filter.inflation."

    def _filter(self, model: Model, members: int) -> Filter:
        raise NotImplementedError

    def _sequential(self, update: Update, model: Model) -> Sequential:
        """The ordinary cycle around `update`, which is all that is done with one forecast."""
        inflation = Inflation(self.inflation, self._local(model))
        released = self._released(update, model)
        return Sequential(released, inflation, self._projector(model), self.remedy)

    def _local(self, model: Model) -> "LocalTransform | None":
        """The local analysis whose reach is this filter's, if it localises."""
        return None

    def _rotation(self, model: Model, members: int) -> Rotation | None:
        if self.rotate == "auto":
            return Rotation(cautious=True) if members > model.state_size else None
        return Rotation() if self.rotate else None

    def _rotated(self, inner: Update, model: Model, members: int) -> Update:
        rotation = self._rotation(model, members)
        return inner if rotation is None else Rotated(inner, rotation)

    def _released(self, inner: Update, model: Model) -> Update:
        bounds = model.feasible_set.bounds
        return Released(inner, *bounds) if self.exact and bounds else inner


@dataclass(frozen=True)
class WithWindow(Updating):
    """One that can run the model again inside its analysis."""

    window: Whole = field(default=0, kw_only=True)
    iterations: Count = field(default=10, kw_only=True)


def local_transform(model: Model, radius: float | None) -> "LocalTransform":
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
