"""Errors that a user's model describes by itself, and that may differ from member to member."""

from collections.abc import Callable
from dataclasses import dataclass

from vfp_cli.support.arrays import Array, Ensemble


@dataclass(frozen=True)
class ModelErrors:
    """The model's methods at one time, with a column for each of `count` things it can observe.

    Attributes:
        deviation: Its `observation_deviation`, from the predictions and their states.
        density: Its `log_likelihood`, from the observations, the predictions and their states.
    """

    count: int
    deviation: Callable[[Array, Ensemble], Array]
    density: Callable[[Array, Array, Ensemble], Array]
