"""Random rotations of the members, which keep their mean and covariance.

A square-root filter moves its members by the least that it can. Over many nonlinear forecasts one
of them tends to end up holding most of the spread, and mixing them prevents that (Sakov and Oke,
2008).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy
from numpy.random import Generator

from vfp_cli.constraints.manifold import Manifold
from vfp_cli.filters.base import Analysis, Update, unchanged
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble, Function, anomalies_of

MANY_MEMBERS = 100
"""Past this, a members × members matrix costs more than the analysis."""


@dataclass(frozen=True)
class Rotation:
    """Chooses each cycle's rotation.

    Mixing makes the members look Gaussian, and so may take some where none could be. A `cautious`
    rotation is left out in a cycle in which it would cross a bound or the zero of a variable that
    has one sign. Any rotation is left out if `observe` may be undefined where it leads.
    """

    cautious: bool = False

    def choose(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> tuple[Function, Ensemble]:
        """The rotation, and what it makes of `forecast`."""
        rotate = random_rotation(forecast, rng)
        mixed = rotate(forecast)
        harmful = self._harms(forecast, mixed, observation, manifold)
        return (unchanged, forecast) if harmful else (rotate, mixed)

    def _harms(
        self, forecast: Ensemble, mixed: Ensemble, observation: Observation, manifold: Manifold
    ) -> bool:
        if self.cautious:
            low, high = forecast.min(axis=0), forecast.max(axis=0)
            crossed = ((low >= 0) & (mixed < 0)) | ((high <= 0) & (mixed > 0))
            idle = not np.ptp(observation.predict(forecast), axis=0).any()  # nothing to assimilate
            if idle or crossed.any() or not manifold.inside(mixed).all():
                return True
        if observation.observer is None:
            return False
        if manifold.inside(forecast).all() and not manifold.inside(mixed).all():
            return True
        return not np.isfinite(observation.predict(mixed)).all()


@dataclass(frozen=True)
class Rotated:
    """Mix the members, then run `inner`.

    A square-root update commutes with this, so it equals rotating the analysis; done first, it
    leaves a constrained analysis on its manifold.
    """

    inner: Update
    rotation: Rotation

    def analyse(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        rotate, mixed = self.rotation.choose(forecast, observation, manifold, rng)
        analysis = self.inner.analyse(mixed, observation, manifold, rng)
        carry = analysis.carry
        analysis.carry, analysis.undo = lambda past: carry(rotate(past)), unchanged
        return analysis


def random_rotation(ensemble: Ensemble, rng: Generator) -> Function:
    """A map of ensembles, or stacks of them, that mixes `ensemble` uniformly at random."""
    members, size = ensemble.shape
    if members > max(MANY_MEMBERS, 2 * size):
        # Only the directions that the anomalies span need a new place.
        old, new = (
            _zero_sum_frame(vectors) for vectors in (ensemble, rng.standard_normal(ensemble.shape))
        )
        turn = rotation_between(old, new)
    else:
        lapack = scipy.linalg.lapack
        packed, factors, *_ = lapack.dgeqrf(rng.standard_normal((members - 1, members - 1)).T)
        orthogonal = lapack.dorgqr(packed, factors)[0] * np.sign(packed.diagonal())
        basis = _zero_sum_basis(members)
        turn = basis.dot(orthogonal).dot(basis.T).__matmul__

    def rotate(ensembles: Array) -> Array:
        anomalies = anomalies_of(ensembles)
        return ensembles - anomalies + turn(anomalies)

    return rotate


def rotation_between(old: Array, new: Array) -> Function:
    """An orthogonal map that takes the orthonormal columns `old` to `new`, as a function.

    What is orthogonal to both stays as it is, and what is orthogonal to `old` turns by the least
    angle that makes it orthogonal to `new`.
    """
    left, cosines, right = np.linalg.svd(old.T @ new)
    starts, ends = old @ left, new @ right.T  # the principal vectors of the two spaces
    halfway = (starts + ends) / (1 + cosines)

    def turn(vectors: Array) -> Array:
        coordinates = old.T @ vectors
        rest = vectors - old @ coordinates
        return new @ coordinates + rest - halfway @ (ends.T @ rest)

    return turn


def _zero_sum_frame(vectors: Array) -> Array:
    """Orthonormal columns that sum to zero, and span the anomalies of `vectors`."""
    frame, triangle = np.linalg.qr(np.column_stack([np.ones(len(vectors)), anomalies_of(vectors)]))
    return (frame * np.where(triangle.diagonal() < 0, -1, 1))[:, 1:]


@lru_cache(maxsize=1)
def _zero_sum_basis(members: int) -> Array:
    return np.linalg.qr(np.ones((members, 1)), mode="complete")[0][:, 1:].copy()
