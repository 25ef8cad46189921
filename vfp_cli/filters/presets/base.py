"""What the settings of all filters have in common, and how the parts are put together."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np

from vfp_cli.filters.base import Filter, FreeRun
from vfp_cli.filters.method import Policy
from vfp_cli.filters.projector import NoProjection, Projector
from vfp_cli.filters.sequential import Sequential
from vfp_cli.filters.smoother import Smoothing
from vfp_cli.filters.whole import WholeNumbers
from vfp_cli.models.model import Model
from vfp_cli.support.errors import InputError, SettingError
from vfp_cli.support.settings import Checked, Count, Positive, Whole

if TYPE_CHECKING:
    from vfp_cli.filters.local_fields import Local


@dataclass(frozen=True)
class Preset(Checked, ABC):
    """The settings of a named filter."""

    usual_members: ClassVar[int] = 40
    scored: ClassVar[bool] = True
    """Whether its state holds the parameters as their normal scores."""

    def build(self, model: Model, members: int, lag: int = 0) -> Filter:
        """Build the filter that these settings describe, with a smoother if `lag` is above 0."""
        inner = self._filter(model, members)
        if lag:
            inner = Smoothing(inner, lag, self._smoothed_projector(model))
        return WholeNumbers(inner, np.array(model.integers)) if model.integers else inner

    @abstractmethod
    def _filter(self, model: Model, members: int) -> Filter: ...

    def _projector(self, model: Model) -> Projector:
        return NoProjection()

    def _smoothed_projector(self, model: Model) -> Projector:
        return self._projector(model)


@dataclass(frozen=True)
class Free(Preset):
    """No assimilation: the model runs on from its prior."""

    def _filter(self, model: Model, members: int) -> Filter:
        return FreeRun()


@dataclass(frozen=True)
class Updating(Preset):
    """A filter that prepares each forecast, and then updates it."""

    inflation: Positive | Literal["adaptive", "auto"] = 1.0
    rotate: bool | Literal["auto"] = False
    decorrelate: bool | Literal["auto"] = field(default=False, kw_only=True)

    remedy: ClassVar[str] = "Lower filter.inflation."

    def _sequential(self, policy: Policy, model: Model) -> Sequential:
        return Sequential(
            policy=policy,
            inflation=self.inflation,
            rotate=self.rotate,
            decorrelate=self.decorrelate,
            local=self._local(model),
            projector=self._projector(model),
            remedy=self.remedy,
        )

    def _local(self, model: Model) -> "Local | None":
        """Return the local analysis whose reach is this filter's, if it localises."""
        return None


@dataclass(frozen=True)
class WithWindow(Updating):
    """A filter that can run the model again inside its analysis."""

    window: Whole = field(default=0, kw_only=True)
    iterations: Count = field(default=10, kw_only=True)


def local_kalman(model: Model, radius: Any, vertical_radius: Any = None) -> "Local":
    from vfp_cli.filters.letkf import LocalKalman  # brings in Numba

    geometry = model.geometry
    if geometry.coordinates is None:
        raise InputError(
            "a localised filter needs distances, and this model has "
            + (
                "parameters, which are at no place"
                if model.parameters.count
                else "no `coordinates`"
            )
            + ". Use etkf, etkfp or etkfa."
        )
    if radius is None:
        raise SettingError("filter.radius", None, "give the taper's half-width, a number above 0.")
    if geometry.fields is not None:
        from vfp_cli.filters.local_fields import FieldKalman

        return FieldKalman(geometry.fields, radius, vertical_radius)
    if vertical_radius is not None or isinstance(radius, dict):
        raise InputError(
            "filter.vertical_radius, and a radius by name, need a model with `fields`."
        )
    return LocalKalman(geometry.coordinates, geometry.period, radius)
