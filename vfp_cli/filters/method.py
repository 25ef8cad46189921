"""What an analysis method is, and what it reports.

method = policy.choose(forecast, observation, manifold)
ensemble, transform, info = method(forecast, observation, manifold, rng)
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar, NamedTuple

from numpy.random import Generator

from vfp_cli.filters.transforms import IDENTITY, Transform
from vfp_cli.numerics.constraints.manifold import Manifold
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble


class MethodName(IntEnum):
    """The values of the dataset `method`. Results store them, so none may change."""

    NONE = 0
    KALMAN = 1
    FLOW = 2
    SAMPLER = 3
    PARTICLE = 4
    CUSTOM = 5


class ResultCode(IntEnum):
    """How an analysis ended: the values of the dataset `result_code`. None may change."""

    SUCCESS = 0
    MAX_STEPS = 1
    DIVERGED = 2
    NOT_GAUSSIAN = 3
    STUCK = 4
    MAX_ROWS = 5


@dataclass(slots=True)
class Info:
    """What an analysis took.

    Attributes:
        steps: The steps of a flow.
        stages: The powers of the likelihood that the sampler passed through.
        failures: How many projections did not converge.
        log_evidence: log p(y), if the method found it on its way.
    """

    method: MethodName
    result: ResultCode = ResultCode.SUCCESS
    steps: int = 0
    stages: int = 0
    failures: int = 0
    log_evidence: float | None = None

    @property
    def converged(self) -> bool:
        return self.result is ResultCode.SUCCESS


class Analysis(NamedTuple):
    """The updated members, the same update for earlier ensembles, and what it took."""

    ensemble: Ensemble
    transform: Transform
    info: Info

    @classmethod
    def none(cls, forecast: Ensemble, failures: int = 0) -> "Analysis":
        """Return the analysis of a cycle in which nothing is assimilated."""
        return cls(forecast, IDENTITY, Info(MethodName.NONE, failures=failures))


class Policy(ABC):
    @abstractmethod
    def choose(self, forecast: Ensemble, observation: Observation, manifold: Manifold) -> "Method":
        """Choose the method that suits this analysis."""


class Method(Policy):
    """One way from a forecast to an analysis. As a policy, it always chooses itself."""

    gaussian: ClassVar[bool] = True
    """Whether it sees only the members' mean and covariance, so that they may be rotated first."""

    @abstractmethod
    def __call__(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        """Update `forecast`, which is left unchanged."""

    def choose(self, forecast: Ensemble, observation: Observation, manifold: Manifold) -> "Method":
        return self


class Local(Method):
    """A method in which an observation moves only some of the variables."""

    @property
    def radius(self) -> float | None:
        """The half-width of its taper, if that is fixed."""
        return None

    @abstractmethod
    def reach(self, observation: Observation) -> Array | None:
        """Tell which variables lie within reach of one of these observations; None if all do."""
