"""How far sample correlations can be trusted, judged from the ensembles themselves.

Among N members, two variables with the correlation ρ have a mean squared sample correlation of
about ρ² + (1 − ρ²)²/(N − 1). The factor on their sample covariance that leaves the least squared
error is then a function of ρ² alone (Ménétrier, Montmerle, Michel and Berre, 2015). One sample
says little of ρ², so squared correlations are pooled: over the cycles for each pair of variables,
or over all the pairs at one distance. Correlations have no units, and so neither has the taper.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy

from vfp_cli.numerics.covariance.sample import deviations_of, sample_factor
from vfp_cli.numerics.covariance.taper import gaspari_cohn
from vfp_cli.support.arrays import TINY, Array, Ensemble

FALSE_ALARM = 0.003
"""The chance that two independent variables are taken to be correlated."""
PER_OCTAVE, BINS = 4, 80
"""The classes of distance in each factor of two, and in all. The radii have the same steps."""
_EDGE = 0.37
"""Keeps the edges of the classes away from the distances of a regular grid."""


def correlation_factor(ensemble: Ensemble) -> Array:
    """Return F with FᵀF the sample correlation. It is 0 for a constant or undefined variable."""
    factor = sample_factor(ensemble)
    factor /= deviations_of(ensemble)
    return np.nan_to_num(factor, copy=False)


def pair_weights(mean_squares: Array, samples: int, members: int) -> "scipy.sparse.csr_array":
    """Return the taper of pairs whose squared correlations have these means over some `samples`.

    A pair counts only by how far its mean exceeds the most that chance is likely to give.
    """
    chance = _chance_level(samples, members)
    places = np.flatnonzero(mean_squares > chance)
    squares = np.minimum((mean_squares.ravel()[places] - chance) / (1 - chance), 1)
    weights = squares / (squares + (1 - np.square(squares)) / (members - 1))
    rows, columns = mean_squares.shape
    starts = np.searchsorted(places, columns * np.arange(rows + 1))
    return scipy.sparse.csr_array((weights, places % columns, starts), (rows, columns))


@cache
def _chance_level(samples: int, members: int) -> float:
    """Return the mean of so many squared correlations that independence seldom exceeds.

    One of them has a beta distribution. Their mean is given the one with the same two moments.
    """
    mean, concentration = 1 / (members - 1), samples * (members + 1) / 2 - 1
    shapes = mean * concentration, max(1 - mean, TINY) * concentration
    return min(float(scipy.special.betaincinv(*shapes, 1 - FALSE_ALARM)), 1 - 1e-9)


def left_out_errors(values: Array, predicted: Array, weights: Array) -> Array:
    """Return the squared errors of local analyses whose truth is each of the members in turn.

    The analysis' mean is a ridge regression on the other members, so leaving one out has a closed
    form. The observations' errors add what the gain lets through.

    Args:
        values: The anomalies of one variable, with an entry for each member.
        predicted: Those of the observations, in deviations of their errors, as rows.
        weights: A taper over the observations in each row. The result has a row for each.
    """
    members = len(values)
    tapered = weights[:, None] * predicted.T
    ridge = max(members - 2, 1)
    inverses = np.linalg.inv(tapered @ predicted + ridge * np.eye(members))
    solved, kept = inverses @ values, ridge * inverses.diagonal(axis1=1, axis2=2) - 1 / members
    residuals, gains = ridge * solved / np.maximum(kept, TINY), (solved[:, None] @ tapered)[:, 0]
    return np.square(residuals) + np.square(gains).sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class DistanceClasses:
    """Pools pairs by their distance, in a domain whose diameter is `extent`."""

    extent: float

    @classmethod
    def of(cls, points: Array) -> "DistanceClasses":
        return cls(float(np.linalg.norm(np.ptp(points, axis=0))) or 1.0)

    @property
    def middles(self) -> Array:
        """The distance that stands for each class. The last class holds the pairs at one place."""
        octaves = (np.arange(BINS - 1) + 0.5 - _EDGE) / PER_OCTAVE
        return np.append(self.extent * 2**-octaves, 0)

    def totals(self, distances: Array, correlations: Array, weights: Array | float = 1.0) -> Array:
        """Return, as two rows, each class's count of pairs and its sum of squared correlations.

        A correlation of exactly 0 is that of a constant, and does not count.
        """
        octaves = np.log2(self.extent / np.maximum(distances.ravel(), 1e-30 * self.extent))
        classes = (PER_OCTAVE * octaves + _EDGE).clip(0, BINS - 1).astype(np.intp)
        terms = weights * (correlations != 0), weights * np.square(correlations)
        return np.array([np.bincount(classes, term.ravel(), BINS) for term in terms])

    def fitted(
        self,
        totals: Array,
        members: int,
        scaled: bool = False,
        max_pairs: float = np.inf,
        accuracy: float = 0.0,
    ) -> tuple[float, float]:
        """Return the radius and the height of the Gaspari-Cohn taper with the least squared error.

        A weight w on a sample correlation r leaves the error w²·E[r²] − 2w·ρ² + ρ². That is linear
        in the pooled sums, so their noise averages out and needs no threshold.

        Args:
            scaled: Whether the height is fitted too, as between different times. Else it is 1.
            max_pairs: The taper links no more of the pairs that `totals` counts.
            accuracy: For a taper on R⁻¹, as the LETKF's: the observations' prior variance over
                their errors'. A weight there acts as w·(1 + a)/(1 + w·a) does on the covariance.
        """
        pairs, squares = totals
        signal = (squares * (members - 1) - pairs) / max(members - 2, 1)
        radii, tapers = _candidates()
        tapers = tapers * (1 + accuracy) / (1 + tapers * accuracy)
        gained, risked = tapers @ signal, np.square(tapers) @ squares
        heights = (gained / (risked + TINY)).clip(0, 1) if scaled else np.ones(len(radii))
        errors = heights * (heights * risked - 2 * gained)
        errors[1:][((tapers > 0) @ pairs)[1:] > max_pairs] = np.inf
        best = int(errors.argmin())
        return float(self.extent * radii[best]), float(heights[best])


@cache
def _candidates() -> tuple[Array, Array]:
    """Return rising radii for an extent of 1, and each one's taper in every class."""
    radii = 2 ** (np.arange(-BINS, PER_OCTAVE + 1) / PER_OCTAVE)
    return radii, gaspari_cohn(DistanceClasses(1.0).middles / radii[:, None], 1.0)
