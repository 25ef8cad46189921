"""What a filter is: it owns a whole cycle, and whatever it remembers between cycles."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from vfp_cli.filters.method import Analysis
from vfp_cli.filters.transforms import Transform
from vfp_cli.models.dynamics.dynamics import Dynamics
from vfp_cli.numerics.constraints.manifold import Manifold
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble, all_finite, worst_member
from vfp_cli.support.errors import RunError


@dataclass(slots=True)
class State:
    """All that a filter needs for its next `cycle`. No array is ever changed in place."""

    cycle: int
    ensemble: Ensemble
    memory: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def recalled(
        cls, filter: "Filter", cycle: int, ensemble: Ensemble, saved: Mapping[str, Array]
    ) -> "State":
        """Rebuild a saved state. What an earlier release did not remember starts from zero."""
        memory = {name: saved.get(name, np.zeros(())) for name in filter.storage.memory}
        return cls(cycle, ensemble, memory)

    def following(self, ensemble: Ensemble, **changes: Array) -> "State":
        return State(self.cycle + 1, ensemble, {**self.memory, **changes})


@dataclass(slots=True)
class Smoothed:
    """An earlier cycle that no later observation will reach."""

    cycle: int
    ensemble: Ensemble
    violations: Array
    failures: int


@dataclass(slots=True)
class Prepared:
    """The members that a Gaussian update started from, for a smoother.

    Attributes:
        transform: Carries earlier ensembles up to that point.
        has_chance_correlations: Whether fresh noise is correlated with those ensembles by chance.
    """

    ensemble: Ensemble
    transform: Transform
    has_chance_correlations: bool


@dataclass(slots=True)
class Outcome:
    """What a filter made of one cycle.

    Attributes:
        observation: In the form in which it was assimilated.
        predicted: h of the inflated forecast, for every sensor.
        columns: The numbers that the filter's `Storage` names.
    """

    analysis: Analysis
    observation: Observation
    predicted: Array
    manifold: Manifold
    inflation: float = 1.0
    columns: Mapping[str, float | Array] = field(default_factory=dict)
    smoothed: Sequence[Smoothed] = ()
    prepared: Prepared | None = None


@dataclass(frozen=True)
class Storage:
    """What a filter needs in a result file.

    Attributes:
        memory: The dimensions of each array in `State.memory`. One may be short along its first.
        sizes: The lengths of the dimensions other than `member` and `state`.
        columns: The filter's own numbers for each cycle.
    """

    memory: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    sizes: Mapping[str, int] = field(default_factory=dict)
    columns: tuple[str, ...] = ()

    def __add__(self, other: "Storage") -> "Storage":
        memory, sizes = {**self.memory, **other.memory}, {**self.sizes, **other.sizes}
        return Storage(memory, sizes, self.columns + other.columns)


class Filter(ABC):
    @property
    def regresses(self) -> bool:
        """Whether it moves the members by their covariance with the observations."""
        return True

    @property
    def storage(self) -> Storage:
        return Storage()

    @property
    def radius(self) -> float | None:
        """The half-width of its taper, if it localises."""
        return None

    def check(self, dynamics: Dynamics, cycle: int) -> None:  # noqa: B027
        """Learn what it must of the model, or refuse it. `cycle` is the first with a forecast."""

    def begin(self, ensemble: Ensemble, dynamics: Dynamics) -> State:
        """Return the state before the first cycle, from a sample of the prior."""
        return State(0, ensemble)

    @abstractmethod
    def step(
        self, state: State, dynamics: Dynamics, observation: Observation
    ) -> tuple[State, Outcome]:
        """Run one cycle: forecast to the observation's time, and assimilate it."""

    def finish(self, state: State, dynamics: Dynamics) -> Sequence[Smoothed]:
        """Return the smoothed cycles that it still holds, as they are if the run ends here."""
        return ()


class FreeRun(Filter):
    """Forecasts, and takes nothing in."""

    regresses = False

    def step(
        self, state: State, dynamics: Dynamics, observation: Observation
    ) -> tuple[State, Outcome]:
        forecast = dynamics.forecast(state.ensemble, state.cycle).ensemble
        manifold, predicted = dynamics.manifold(forecast, state.cycle), observation.predict_all
        outcome = Outcome(
            Analysis.none(forecast), observation.given(forecast), predicted(forecast), manifold
        )
        return state.following(forecast), outcome


def require_finite(ensemble: Ensemble, stage: str, remedy: str) -> None:
    if not all_finite(ensemble):
        raise RunError(f"member {worst_member(ensemble)} is not finite after the {stage}. {remedy}")
