"""Random rotations of the members, which keep their mean and covariance.

A square-root filter moves its members by the least that it can. Over many nonlinear forecasts one
of them tends to end up holding most of the spread, and mixing them prevents that (Sakov and Oke,
2008). A square-root update commutes with a rotation. So it is done before the analysis, which
leaves a constrained analysis on its manifold.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy
from numpy.random import Generator

from vfp_cli.filters.transforms import Transform
from vfp_cli.support.arrays import Array, Ensemble, anomalies_of, slabs

MANY_MEMBERS = 100
"""Past this, a members × members matrix costs more than the analysis."""


@dataclass(slots=True)
class Rotation(Transform):
    """Mixes the anomalies by an orthogonal `matrix`."""

    matrix: Array

    def __call__(self, ensembles: Array) -> Array:
        mixed = np.empty(ensembles.shape)
        for part in slabs(ensembles):
            anomalies = anomalies_of(ensembles[..., part])
            np.add(self.matrix @ anomalies, ensembles[..., part] - anomalies, out=mixed[..., part])
        return mixed


@dataclass(slots=True)
class Turn(Transform):
    """A rotation that takes the orthonormal columns `old` to `new`, without forming its matrix.

    What is orthogonal to both stays as it is, and what is orthogonal to `old` turns by the least
    angle that makes it orthogonal to `new`.
    """

    old: Array
    new: Array
    halfway: Array
    ends: Array

    @classmethod
    def between(cls, old: Array, new: Array) -> "Turn":
        left, cosines, right = np.linalg.svd(old.T @ new)
        starts, ends = old @ left, new @ right.T  # the principal vectors of the two spaces
        return cls(old, new, (starts + ends) / (1 + cosines), ends)

    def __call__(self, ensembles: Array) -> Array:
        anomalies = anomalies_of(ensembles)
        coordinates = self.old.T @ anomalies
        rest = anomalies - self.old @ coordinates
        turned = self.new @ coordinates + rest - self.halfway @ (self.ends.T @ rest)
        return ensembles - anomalies + turned


def random_rotation(ensemble: Ensemble, rng: Generator) -> Transform:
    """Draw a rotation that mixes `ensemble` uniformly at random."""
    members, size = ensemble.shape
    if members > max(MANY_MEMBERS, 2 * size):
        # Only the directions that the anomalies span need a new place.
        draws = rng.standard_normal(ensemble.shape)
        return Turn.between(_zero_sum_frame(ensemble), _zero_sum_frame(draws))
    lapack = scipy.linalg.lapack
    packed, factors, *_ = lapack.dgeqrf(rng.standard_normal((members - 1, members - 1)).T)
    orthogonal = lapack.dorgqr(packed, factors)[0] * np.sign(packed.diagonal())
    basis = _zero_sum_basis(members)
    return Rotation(basis.dot(orthogonal).dot(basis.T))


def _zero_sum_frame(vectors: Array) -> Array:
    """Return orthonormal columns that sum to zero, and span the anomalies of `vectors`."""
    frame, triangle = np.linalg.qr(np.column_stack([np.ones(len(vectors)), anomalies_of(vectors)]))
    return (frame * np.where(triangle.diagonal() < 0, -1, 1))[:, 1:]


@lru_cache(maxsize=1)
def _zero_sum_basis(members: int) -> Array:
    return np.linalg.qr(np.ones((members, 1)), mode="complete")[0][:, 1:].copy()
