"""The fixed-lag smoother: each analysis also updates the ensembles of the last few cycles."""

from dataclasses import dataclass

import numpy as np

from vfp_cli.arrays import Array, Ensemble
from vfp_cli.filters.base import Analysis


@dataclass(frozen=True, slots=True)
class Smoothed:
    """A cycle that has left the window. `violations` are those of `ensemble`."""

    cycle: int
    ensemble: Ensemble
    truth: Array | None
    violations: Array
    failures: int


@dataclass(frozen=True)
class Window:
    """The cycles that later observations still reach, oldest first along the first axis.

    `filtered` holds their analyses, which set per-member targets and serve as the fall-back.
    Without a truth, `truths` has no columns.
    """

    smoothed: Array
    filtered: Array
    truths: Array

    @classmethod
    def empty(cls, ensemble: Ensemble, truth: Array | None) -> "Window":
        none = np.empty((0, *ensemble.shape))
        return cls(none, none, np.empty((0, 0 if truth is None else len(truth))))

    def __len__(self) -> int:
        return len(self.smoothed)

    def __getitem__(self, rows: slice) -> "Window":
        return Window(self.smoothed[rows], self.filtered[rows], self.truths[rows])

    def after(self, analysis: Analysis, truth: Array | None) -> "Window":
        """The earlier cycles updated by `analysis`, and then its own."""
        carried = analysis.carry(self.smoothed) if len(self) else self.smoothed
        return Window(
            np.concatenate([carried, analysis.ensemble[None]]),
            np.concatenate([self.filtered, analysis.ensemble[None]]),
            np.vstack([self.truths, np.empty(0) if truth is None else truth]),
        )

    def save(self) -> dict[str, Array]:
        return {f"window_{name}": values for name, values in vars(self).items()}

    @classmethod
    def restore(cls, saved: dict[str, Array]) -> "Window | None":
        if "window_smoothed" not in saved:
            return None
        smoothed = saved["window_smoothed"]
        truths = saved.get("window_truths", np.empty((len(smoothed), 0)))
        return cls(smoothed, saved["window_filtered"], truths)[: int(saved["cycle"])]
