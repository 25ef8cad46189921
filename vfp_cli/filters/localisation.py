"""Localisation that is learnt from the forecasts, as part of a filter's memory.

A filter needs the taper between its sensors and the present state. A smoother needs one for each
earlier state too, so all that is remembered has a row for each *age*, from the present backward.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import scipy

from vfp_cli.filters.base import State, Storage
from vfp_cli.models.model import Model
from vfp_cli.numerics.covariance.estimated import (
    BINS,
    DistanceClasses,
    correlation_factor,
    pair_weights,
)
from vfp_cli.numerics.covariance.taper import Taper, distances, distinct_sites, taper_matrix
from vfp_cli.observations.network import Network
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import TINY, Array, Ensemble, variances
from vfp_cli.support.errors import InputError

MAX_PAIRS = 50_000_000
"""The most pairs of a sensor and a variable that an estimated taper holds, over all its ages."""
MEMORY_CYCLES = 500
"""Older cycles are forgotten, so that the taper follows a problem that changes."""
PROBES, SETTLING, THEN_EVERY = 64, 16, 8
"""Pooling by distance looks at so many places: in each of the first cycles, and then at times."""
AT_ONCE = 2**15
"""The pairs whose distances are held at a time."""


@dataclass(frozen=True)
class Localisation(ABC):
    """Estimates tapers. `name` begins the names of its arrays, which have `ages` rows."""

    name: str
    ages: int
    members: int

    column: ClassVar[str]
    """The dataset that records `Taper.size` for each cycle."""

    @property
    @abstractmethod
    def storage(self) -> Storage: ...

    @abstractmethod
    def learnt(
        self, state: State, ensembles: Sequence[Ensemble], observation: Observation
    ) -> dict[str, Array]:
        """Return the memory after this cycle, given the forecast and then each older ensemble."""

    @abstractmethod
    def taper(self, memory: Mapping[str, Array], observation: Observation, age: int = 0) -> Taper:
        """Return the taper between the sensors and the state of that `age`."""

    def _recalled(self, state: State, part: str, *shape: int) -> Array:
        """Return a copy of an array, with a row for each age that there is by this cycle."""
        rows = np.zeros((min(state.cycle + 1, self.ages), *shape))
        if (saved := state.memory.get(f"{self.name}_{part}")) is not None and saved.ndim:
            rows[: min(state.cycle, len(saved))] = saved[: state.cycle]
        return rows

    def _storage(self, sizes: Mapping[str, int], **parts: tuple[str, ...]) -> Storage:
        age = f"{self.name}_age"
        memory = {f"{self.name}_{part}": (age, *axes) for part, axes in parts.items()}
        return Storage(memory | {f"{self.name}_samples": (age,)}, {age: self.ages, **sizes})


def _average(mean: Array, latest: Array, samples: float) -> None:
    """Take the `latest` sample, which is overwritten, into a running `mean`."""
    latest -= mean
    latest /= min(samples, MEMORY_CYCLES)
    mean += latest


@dataclass(frozen=True)
class ByPair(Localisation):
    """Each pair of a sensor and a variable has its own weight. It needs no coordinates.

    Attributes:
        remembers: Whether a sensor reads the same thing in every cycle. If not, only the present
            cycle's correlations count.
    """

    sensors: int
    remembers: bool

    column = "taper_variables"

    @property
    def storage(self) -> Storage:
        among = Storage({f"{self.name}_among": ("sensor", "other_sensor")})
        sizes = dict.fromkeys(("sensor", "other_sensor"), self.sensors)
        return self._storage(sizes, squares=("sensor", "state")) + among

    def learnt(
        self, state: State, ensembles: Sequence[Ensemble], observation: Observation
    ) -> dict[str, Array]:
        predicted = observation.predict_all(ensembles[0])
        if observation.network.noise.correlated:  # the update takes independent combinations
            predicted = observation.network.noise.whiten(np.nan_to_num(predicted))
        sensors = correlation_factor(predicted)
        squares = self._recalled(state, "squares", self.sensors, ensembles[0].shape[1])
        samples = self._recalled(state, "samples") * self.remembers + 1
        for age, ensemble in enumerate(ensembles):
            _average(
                squares[age], np.square(sensors.T @ correlation_factor(ensemble)), samples[age]
            )
        among = state.memory.get(f"{self.name}_among", 0.0) + np.zeros((self.sensors,) * 2)
        _average(among, np.square(sensors.T @ sensors), samples[0])
        arrays = {"squares": squares, "among": among, "samples": samples}
        return {f"{self.name}_{part}": array for part, array in arrays.items()}

    def taper(self, memory: Mapping[str, Array], observation: Observation, age: int = 0) -> Taper:
        samples = int(min(memory[f"{self.name}_samples"][age], MEMORY_CYCLES))
        weights = partial(pair_weights, samples=samples, members=self.members)
        return Taper(
            partial(weights, memory[f"{self.name}_squares"][age]),
            partial(weights, memory[f"{self.name}_among"]),
        )


@dataclass(frozen=True)
class ByDistance(Localisation):
    """All the pairs at one distance share a weight. Its time and memory are linear in the state.

    Attributes:
        tapers_errors: Whether the taper will act on R⁻¹, and not on the covariance.
    """

    points: Array
    period: Array | None
    tapers_errors: bool = False

    column = "taper_radius"

    @property
    def storage(self) -> Storage:
        sizes = {"total": 2, "distance": BINS}
        return self._storage(sizes, totals=("total", "distance"), accuracy=())

    @cached_property
    def classes(self) -> DistanceClasses:
        return DistanceClasses.of(self.points)

    def learnt(
        self, state: State, ensembles: Sequence[Ensemble], observation: Observation
    ) -> dict[str, Array]:
        totals, samples = self._recalled(state, "totals", 2, BINS), self._recalled(state, "samples")
        accuracy = self._recalled(state, "accuracy")
        if self.tapers_errors and observation:
            latest = np.median(variances(observation.residuals(ensembles[0])), keepdims=True)
            _average(accuracy, latest, min(samples[0] + 1, SETTLING))
        due = np.flatnonzero((samples < SETTLING) | (state.cycle % THEN_EVERY == 0))
        if due.size and (probes := _probes(observation, int(samples[0]))).size:
            places = _places(observation.network)[probes]
            predicted = observation.predict_all(ensembles[0])[:, probes]
            sensors, weights = (
                correlation_factor(predicted),
                _influences(observation, probes, predicted),
            )
            for age in due.tolist():
                samples[age] += 1
                latest = self._totals(places, sensors, weights, ensembles[age])
                _average(totals[age], latest / len(probes), samples[age])
        arrays = {"totals": totals, "samples": samples, "accuracy": accuracy}
        return {f"{self.name}_{part}": array for part, array in arrays.items()}

    def taper(self, memory: Mapping[str, Array], observation: Observation, age: int = 0) -> Taper:
        network, totals = observation.network, memory[f"{self.name}_totals"][age]
        each = MAX_PAIRS / self.ages / len(network.indices)
        accuracy = memory[f"{self.name}_accuracy"][0]
        radius, height = self.classes.fitted(totals, self.members, age > 0, each, accuracy)
        weights = partial(self._weights, network, radius)
        return Taper(partial(weights, "states"), partial(weights, "sensors"), radius, height)

    def _totals(self, places: Array, sensors: Array, weights: Array, ensemble: Ensemble) -> Array:
        totals, step = np.zeros((2, BINS)), AT_ONCE // len(places) + 1
        for first in range(0, len(self.points), step):
            part = slice(first, first + step)
            correlations = sensors.T @ correlation_factor(ensemble[:, part])
            gaps = distances(places, self.points[part], self.period)
            totals += self.classes.totals(gaps, correlations, weights[:, None])
        return totals

    def _weights(self, network: Network, radius: float, targets: str) -> Any:
        """Return the taper to the states or the sensors. It is 1 for a sensor without a place."""

        places = _places(network)
        if np.array_equal(places, self.points):
            targets = "states"  # one matrix serves for both

        def make() -> Any:
            others = self.points if targets == "states" else places
            weights = taper_matrix(
                np.nan_to_num(places), np.nan_to_num(others), self.period, radius
            )
            everywhere = [np.isnan(points).any(axis=1) for points in (places, others)]
            if everywhere[0].any():
                weights = weights.tolil()
                weights[everywhere[0]] = weights[:, everywhere[1]] = 1
            return scipy.sparse.csr_array(weights)

        return network.cached(f"{self.name} {targets}", radius, make, most=self.ages + 1)


def _places(network: Network) -> Array:
    assert network.coordinates is not None
    return network.coordinates


def _influences(observation: Observation, probes: Array, predicted: Array) -> Array:
    """Weigh each probe by the share of its variance that is not noise, with a mean weight of 1.

    A sensor at which the members agree moves nothing, so its correlations do not matter.
    """
    errors = observation.network.noise.variance.copy()
    errors[observation.present] = observation.noise.variance
    spreads = np.nan_to_num(variances(predicted))
    shares = spreads / (spreads + errors[probes] + TINY)
    return shares / (shares.mean() + TINY)


def _probes(observation: Observation, turn: int) -> Array:
    """Choose the sensors at some evenly spread places, and others at each `turn`."""
    network = observation.network
    known = observation.present if network.records is not None else network.everything
    known = known[~np.isnan(_places(network)[known]).any(axis=1)]
    if len(known) <= PROBES:
        return known
    stations, station = distinct_sites(_places(network)[known])
    stride = -(-len(stations) // PROBES)
    return known[station % stride == turn % stride]


def pair_count(sensors: int, variables: int, lag: int) -> int:
    """Count the pairs that `ByPair` remembers: with the variables at each age, and the sensors."""
    return sensors * ((lag + 1) * variables + sensors)


def estimated_localisation(
    name: str,
    model: Model,
    network: Network,
    members: int,
    lag: int = 0,
    needs_radius: bool = False,
) -> Localisation:
    """Return the estimate that suits this problem, or refuse one that is too large."""
    geometry, sensors = model.geometry, len(network.indices)
    pairs = pair_count(sensors, model.state_size, lag)
    has_places = network.coordinates is not None or geometry.fields is not None
    prefers_pairs = network.noise.correlated and pairs <= MAX_PAIRS and not needs_radius
    if geometry.coordinates is not None and has_places and not prefers_pairs:
        return ByDistance(name, lag + 1, members, geometry.coordinates, geometry.period)
    if needs_radius:
        raise InputError(
            "with covariance.weight, or a filter.drift other than transported, the radius `auto` "
            "needs the `coordinates` of the variables and of the observations, and no parameters."
        )
    if pairs > MAX_PAIRS:
        raise InputError(
            f"without coordinates, an estimated taper for {model.state_size:,} variables and "
            f"{sensors:,} sensors holds {pairs:.2g} pairs, past the limit of {MAX_PAIRS:.0e}. Give "
            "the model `coordinates`, and `observation_coordinates` if it has `observe`"
            + ("; or lower smoother.lag." if lag else ".")
        )
    observe = model.functions.get("observe")
    moves = observe is not None and (observe.takes("time") or observe.takes("inputs"))
    return ByPair(name, lag + 1, members, sensors, remembers=not moves)
