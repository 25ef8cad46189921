"""The kinds of reference, from the most trusted to the least.

The two runs of a pair differ in their seed, and in the setting that could bias them both. Where no
setting could show the bias, as with a Gaussian update, it is measured.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from vfp_cli.filters.presets.base import Preset
from vfp_cli.filters.presets.flows import VFPDAE
from vfp_cli.filters.presets.kalman import LETKFP
from vfp_cli.filters.presets.others import Particle
from vfp_cli.tasks.checking.reference_runs import Case

Inflation = float | Literal["auto"]

LARGE = 250
"""With more variables, a Gaussian reference begins with twice the usual members."""
MAX_USUAL_MEMBERS = 100
SPAN = 4
"""Members for each variable, with which a Gaussian reference needs no taper."""


@dataclass(frozen=True)
class Family:
    """A method whose error falls as its members grow.

    Attributes:
        words: What to call a run of so many members.
        presets: The settings of a pair of runs with so many members.
        members: How many an easy problem needs.
        patience: It is tried once every earlier family needs this many times its own `members`.
        max_bias: For a Gaussian method: the bias at which its runs give up.
        fewest: If the budget does not reach to `members`, it may make do with as few as this.
    """

    words: str
    presets: Callable[[int], tuple[Preset, Preset]]
    members: int
    patience: float
    max_bias: float | None = None
    fewest: int | None = None

    @property
    def gaussian(self) -> bool:
        return self.max_bias is not None


def families(case: Case, tolerance: float, window: int) -> list[Family]:
    """List the families of references for a case. That of a nonlinear model has this `window`."""
    size, usual = case.experiment.model.state_size, min(case.experiment.members, MAX_USUAL_MEMBERS)
    particles, easy = _rounded(40 / tolerance**2), _rounded(16 / tolerance**2)
    spanning = max(easy, _rounded(SPAN * size))
    modest = max(2 * usual, _rounded(easy / 4) if size <= LARGE else 0)
    exact = spanning if case.radius is None or size <= LARGE else modest

    def gaussian(window: int, inflation: Inflation) -> Callable[[int], tuple[Preset, Preset]]:
        def pair(members: int) -> tuple[Preset, Preset]:
            if case.radius is None or members >= SPAN * size:
                second: Inflation = 1.0 if members >= SPAN * size else "auto"
                return VFPDAE(inflation, window=window), VFPDAE(second, window=window)
            widest = case.radius * np.sqrt(max(members / usual, 1))
            return localised(widest), localised(widest / 1.4)

        return pair

    def jittered(first: float, second: float) -> Callable[[int], tuple[Preset, Preset]]:
        return lambda members: (Particle(jitter=first), Particle(jitter=second))

    return [
        Family("{:,} members with Kalman updates", gaussian(0, 1.0), exact, 0, tolerance / 2),
        Family("{:,} particles", jittered(0, 0), particles, 8),
        Family("{:,} jittered particles", jittered(0.3, 1), particles, 25),
        Family(
            "{:,} members with Gaussian updates",
            gaussian(window, "auto"),
            modest,
            60,
            np.inf,
            usual,
        ),
    ]


def localised(radius: float) -> Preset:
    return LETKFP(radius=float(radius), inflation="auto", rotate="auto", decorrelate="auto")


def _rounded(members: float) -> int:
    """Round a count of members to two digits, and to no fewer than a small ensemble has."""
    return int(float(f"{min(max(members, 20), 1e9):.2g}"))
