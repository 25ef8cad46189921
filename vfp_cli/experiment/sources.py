"""Where observations come from: a simulated truth, or a table of measurements."""

from dataclasses import dataclass
from typing import Protocol, TypeAlias

from vfp_cli.arrays import Array, Ensemble
from vfp_cli.experiment.streams import BEFORE_START, Streams
from vfp_cli.filters.observation import Network
from vfp_cli.models.base import Model
from vfp_cli.settings import Checked, Fraction, Positive

Measurement: TypeAlias = tuple[Array | None, Array]


class Source(Protocol):
    @property
    def network(self) -> Network: ...

    @property
    def cycles(self) -> int: ...

    def span(self, cycle: int) -> tuple[float, float]:
        """The times at which the cycle's forecast starts and stops."""

    def begin(self, model: Model, members: int, streams: Streams) -> tuple[Array | None, Ensemble]:
        """The truth, if there is one, and the ensemble, before the first cycle."""

    def measure(
        self, model: Model, truth: Array | None, cycle: int, streams: Streams
    ) -> Measurement:
        """The truth at the end of the cycle, and its row of values, with NaN where missing."""


@dataclass(frozen=True)
class Outliers(Checked):
    """A `fraction` of the errors is drawn with `scale` times the usual deviation."""

    fraction: Fraction = 0.0
    scale: Positive = 10.0


@dataclass(frozen=True)
class Twin:
    """Noisy observations of one run of the model itself."""

    network: Network
    interval: float
    cycles: int
    outliers: Outliers

    def span(self, cycle: int) -> tuple[float, float]:
        return cycle * self.interval, (cycle + 1) * self.interval

    def begin(self, model: Model, members: int, streams: Streams) -> tuple[Array | None, Ensemble]:
        return model.twin_start(
            members, streams("truth", BEFORE_START), streams("ensemble", BEFORE_START)
        )

    def measure(
        self, model: Model, truth: Array | None, cycle: int, streams: Streams
    ) -> Measurement:
        assert truth is not None
        moved = model.forecast(truth[None], *self.span(cycle), streams("truth", cycle))
        rng, count = streams("observation", cycle), len(self.network.indices)
        errors = self.network.noise.colour(rng.standard_normal(count))
        if self.outliers.fraction:
            errors[rng.random(count) < self.outliers.fraction] *= self.outliers.scale
        return moved[0], self.network.predict(moved)[0] + errors


@dataclass(frozen=True)
class Measured:
    """Real observations, one row a cycle. The initial ensemble is the prior at the first row."""

    network: Network
    times: Array
    values: Array
    origin: str = ""

    @property
    def cycles(self) -> int:
        return len(self.times)

    def span(self, cycle: int) -> tuple[float, float]:
        return float(self.times[max(cycle - 1, 0)]), float(self.times[cycle])

    def begin(self, model: Model, members: int, streams: Streams) -> tuple[Array | None, Ensemble]:
        return None, model.initial_ensemble(members, streams("ensemble", BEFORE_START))

    def measure(
        self, model: Model, truth: Array | None, cycle: int, streams: Streams
    ) -> Measurement:
        return None, self.values[cycle]
