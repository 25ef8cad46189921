"""The sensors of a run: what each one reads, where it is, and how it errs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from vfp_cli.observations.likelihood import Gaussian, Likelihood, ModelLikelihood
from vfp_cli.observations.noise import Noise
from vfp_cli.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Network:
    """Each array has an entry for each sensor.

    Attributes:
        indices: Into the outputs of the model's `observe`, or else into the state.
        noise: The errors of observations that come without their own.
        coordinates: A row of NaN is a sensor of the whole domain.
        turns: The full turn of an angle, and 0 for other quantities. None if there is no angle.
        residual: The model's own difference between observations and predictions, if it has one.
        model_deviation: Whether the model's `observation_deviation` takes the place of `noise`.
        order: That in which the filters take the sensors, if it is not their own. With it, the
            order of a table's columns leaves no trace in the round-off.
        reject: An observation that is further from the forecast than so many deviations is left
            out.
        records: The `Records` of one cycle, if the sensors move.
        neighbours: Which sensors reach which grid points, by radius. That is costly to find, so the
            parts of a filter that localise share it here.
    """

    indices: Array
    noise: Noise
    likelihood: Likelihood = field(default_factory=Gaussian)
    names: Sequence[str] | None = None
    coordinates: Array | None = None
    turns: Array | None = None
    residual: Callable[[Array, Array], Array] | None = None
    model_deviation: bool = False
    order: Array | None = None
    reject: float | None = None
    records: Any = None
    neighbours: dict[str, dict[float, Any]] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the neighbours out of the pickle: they are large, and can be found again."""
        return vars(self) | {"neighbours": {}}

    def cached(self, kind: str, radius: float, make: Callable[[], Any], most: int = 2) -> Any:
        """Return one kind of `neighbours` at a radius. Only the `most` last used are kept."""
        by_radius = self.neighbours.setdefault(kind, {})
        found = by_radius.pop(radius, None)
        for stale in list(by_radius)[: max(len(by_radius) + 1 - most, 0)]:
            by_radius.pop(stale, None)  # the thread that scores may have done so
        by_radius[radius] = found = make() if found is None else found
        return found

    def subset(self, kept: Array) -> "Network":
        """Return the sensors at these places."""
        return replace(
            self,
            indices=self.indices[kept],
            noise=self.noise.subset(kept),
            names=[self.labels[place] for place in kept.tolist()],
            coordinates=None if self.coordinates is None else self.coordinates[kept],
            turns=None if self.turns is None else self.turns[kept],
        )

    def in_models_order(self) -> "Network":
        rising = (np.diff(self.indices) >= 0).all()
        return replace(self, order=None if rising else np.argsort(self.indices, kind="stable"))

    @property
    def labels(self) -> Sequence[str]:
        return self.names or [f"x{index}" for index in self.indices.tolist()]

    @property
    def needs_errors(self) -> bool:
        """Whether the size of the errors has to be given."""
        return self.likelihood.has_deviation and not self.model_deviation

    @property
    def errs_by_model(self) -> bool:
        return self.model_deviation or isinstance(self.likelihood, ModelLikelihood)

    @cached_property
    def everything(self) -> Array:
        return np.arange(len(self.indices))

    @cached_property
    def leading(self) -> bool:
        """Whether the sensors read the first quantities, one each and in their order."""
        return np.array_equal(self.indices, self.everything)

    @cached_property
    def distinct(self) -> bool:
        """Whether no quantity has two sensors."""
        return bool(np.bincount(self.indices).max(initial=0) <= 1)
