"""An update of the members, as data that a smoother or a window applies to earlier ensembles."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from vfp_cli.support.arrays import Array, anomalies_of


class Transform(ABC):
    is_local = False
    """Whether each variable has weights of its own, so that only whole states can be updated."""

    @abstractmethod
    def __call__(self, ensembles: Array) -> Array:
        """Update an ensemble, or each in a (times, members, state) stack."""

    def undo(self, ensembles: Array) -> Array:
        """Return the inverse, where that is cheap. Elsewhere the identity stands in for it."""
        return ensembles


class Composed(Transform):
    """Applies its `transforms` from the first to the last."""

    def __init__(self, *transforms: Transform) -> None:
        self.transforms = transforms

    def __call__(self, ensembles: Array) -> Array:
        for transform in self.transforms:
            ensembles = transform(ensembles)
        return ensembles


IDENTITY: Transform = Composed()


@dataclass(frozen=True)
class Resampled(Transform):
    """Each new member is a copy of the old one that `parents` names."""

    parents: Array

    def __call__(self, ensembles: Array) -> Array:
        return ensembles.take(self.parents, axis=-2)


@dataclass(frozen=True)
class Regression(Transform):
    """Some coordinates of the members got `increments`, and all else follows by least squares.

    `inverse` is the pseudo-inverse of those coordinates' anomalies.
    """

    increments: Array
    inverse: Array

    def __call__(self, ensembles: Array) -> Array:
        members, coordinates = self.increments.shape
        if members < coordinates:
            return ensembles + (self.increments @ self.inverse) @ anomalies_of(ensembles)
        return ensembles + self.increments @ (self.inverse @ anomalies_of(ensembles))


@dataclass(frozen=True)
class Lazy(Transform):
    """A transform that is worked out only if it is used."""

    make: Callable[[], Transform]

    @cached_property
    def _made(self) -> Transform:
        return self.make()

    def __call__(self, ensembles: Array) -> Array:
        return self._made(ensembles)

    def undo(self, ensembles: Array) -> Array:
        return self._made.undo(ensembles)
