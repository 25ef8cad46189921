"""The local ETKF: one transform for each grid point, with R⁻¹ tapered by distance."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy
from numpy.random import Generator

from vfp_cli.filters.etkf import EnsembleTransform
from vfp_cli.filters.local_batch import LANES, quadrature_rules, station_sums, update_sites
from vfp_cli.filters.method import Analysis, Info, Local, MethodName
from vfp_cli.filters.transforms import Transform
from vfp_cli.numerics.constraints.manifold import Manifold
from vfp_cli.numerics.covariance.taper import distinct_sites, taper_matrix
from vfp_cli.observations.network import Network
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble, Function, sum_of_squares, variances
from vfp_cli.support.errors import InputError
from vfp_cli.support.threads import for_each

PIECE = 8 * LANES
"""Sites handed to a thread at a time."""
MAX_BATCHED_RATIO = 1e6
"""The batched form works with squares. Past this ratio of an observation's prior variance to its
error's, they would cost the weakly observed directions their digits."""


@dataclass(frozen=True)
class Piece:
    """The taper of some sites, over the stations that they reach; dense if that is the quicker.

    `observations` are the network's that lie at those stations, and `station` says at which.
    """

    taper: Any
    observations: Array
    station: Array


@dataclass(frozen=True)
class Neighbours:
    """A `taper` of (sites, stations), where a station is a point with one or more observations."""

    taper: Any
    station: Array

    def reached_by(self, stations: Array) -> Array | None:
        """Tell which sites lie within reach of `stations`; None if all do."""
        reached = self.taper @ np.bincount(stations, minlength=self.taper.shape[1]) > 0
        return None if reached.all() else reached

    @cached_property
    def reached(self) -> Array | None:
        return self.reached_by(self.station)

    @cached_property
    def pieces(self) -> list[Piece]:
        count = len(self.station)
        at_station = scipy.sparse.csr_array((np.ones(count), (self.station, np.arange(count))))
        pieces = []
        for first in range(0, self.taper.shape[0], PIECE):
            part = self.taper[first : first + PIECE]
            reached, columns = np.unique(part.indices, return_inverse=True)
            shape = part.shape[0], len(reached)
            part = scipy.sparse.csr_array((part.data, columns.astype(np.int32), part.indptr), shape)
            pairs = at_station[reached].tocoo()
            taper = part.toarray() if 4 * part.nnz > shape[0] * shape[1] else part
            pieces.append(Piece(taper, pairs.col.astype(np.intp), pairs.row.astype(np.intp)))
        return pieces


@dataclass(frozen=True)
class LocalTransform(Transform):
    """The sites' transforms would take members² numbers each, so they are made again when used."""

    apply: Function

    is_local = True

    def __call__(self, ensembles: Array) -> Array:
        return self.apply(ensembles)


class LocalKalman(Local):
    """The LETKF of Hunt and others (2007). Variables at one point share an analysis.

    `radius` is the taper's half-width.
    """

    def __init__(self, coordinates: Array, period: Array | None, radius: float) -> None:
        self.coordinates, self.period, self._radius = coordinates, period, radius

    @property
    def radius(self) -> float:
        return self._radius

    def neighbours(self, network: Network) -> Neighbours:
        make = partial(self._find_neighbours, network)
        found: Neighbours = network.cached("stations", self.radius, make)
        return found

    def __call__(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        neighbours = self.neighbours(observation.network)
        residuals = observation.residuals(forecast)
        if observation.noise.correlated or is_too_accurate(residuals):
            update = partial(self._one_by_one, forecast, observation, neighbours)
        else:
            update = partial(self._batched, residuals, observation, neighbours)
        return Analysis(update(forecast), LocalTransform(update), Info(MethodName.KALMAN))

    def reach(self, observation: Observation) -> Array | None:
        """Tell which variables lie within reach of one of these observations; None if all do."""
        near = self.neighbours(observation.network)
        whole = len(observation.present) == len(near.station)
        sites = near.reached if whole else near.reached_by(near.station[observation.present])
        if sites is None:
            return None
        reached = np.empty(len(self.coordinates), bool)
        reached[self._sites[1]] = sites
        return reached

    @cached_property
    def _sites(self) -> tuple[Array, Array]:
        """The distinct points, and a (slots, sites) table of their variables, padded by repeats."""
        points, site = distinct_sites(self.coordinates)
        counts = np.bincount(site)
        places = np.cumsum(counts) - counts + np.arange(counts.max())[:, None] % counts
        return points, np.argsort(site, kind="stable")[places]

    def _find_neighbours(self, network: Network) -> Neighbours:
        if network.coordinates is None:
            raise InputError(
                "localisation needs to know where each observation is. Give the model "
                "`observation_coordinates` beside `observe`, or use a filter without localisation."
            )
        points = self._sites[0]
        local = ~np.isnan(network.coordinates).any(axis=1)
        stations, local_station = distinct_sites(network.coordinates[local])
        taper = taper_matrix(points, stations, self.period, self.radius)
        station = np.full(len(network.indices), len(stations))
        station[local] = local_station
        if not local.all():
            taper = scipy.sparse.hstack([taper, np.ones((len(points), 1))], format="csr")
        return Neighbours(taper, station)

    def _batched(
        self, residuals: Array, observation: Observation, near: Neighbours, ensemble: Array
    ) -> Array:
        """Update an ensemble, or each in a stack. A stack's share each site's factorisation."""
        if observation.present is not observation.network.everything:
            present, residuals = residuals, np.zeros((len(residuals), len(near.station)))
            residuals[:, observation.present] = present
        stack = np.ascontiguousarray(ensemble).reshape(-1, *ensemble.shape[-2:])
        out = np.empty(stack.shape)
        pieces, variables, rules = near.pieces, self._sites[1], quadrature_rules()

        def update(number: int) -> None:
            piece = pieces[number]
            sums = station_sums(residuals, piece.observations, piece.station, piece.taper.shape[1])
            update_sites(number * PIECE, piece.taper @ sums, variables, rules, stack, out)

        for_each(update, len(pieces))
        return out.reshape(ensemble.shape)

    def _one_by_one(
        self, forecast: Ensemble, observation: Observation, near: Neighbours, ensemble: Array
    ) -> Array:
        """Update site by site, as very accurate observations or correlated errors need.

        A site's R⁻¹ is then ρ^½·R⁻¹·ρ^½.
        """
        residuals = observation.values - observation.predict(forecast)
        taper = near.taper[:, near.station[observation.present]]
        out = ensemble.copy()
        for site, variables in enumerate(self._sites[1].T):
            entries = slice(taper.indptr[site], taper.indptr[site + 1])
            if (local := taper.indices[entries]).size:
                tapered = residuals[:, local] * np.sqrt(taper.data[entries])
                update = EnsembleTransform.of(observation.noise.subset(local).whiten(tapered))
                out[..., variables] = update(ensemble[..., variables])
        return out


def is_too_accurate(residuals: Array) -> bool:
    """Tell whether the batched update would lose digits.

    The sum of squares bounds every variance, and is much quicker to find.
    """
    return (
        sum_of_squares(residuals) > MAX_BATCHED_RATIO
        and variances(residuals).max() > MAX_BATCHED_RATIO
    )
