"""What the paper says of its results, and the rule that judges each claim."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vfp_cli.cli.studies.batch import plus_minus
from vfp_cli.support.arrays import Array

REPRODUCED, SAME_ORDER, NOT_REPRODUCED = "reproduced", "same order", "not reproduced"
NOT_SETTLED = "not settled"
ROUND_OFF = 1e-11
ONE_SEED, MIN_SPREAD = 0.05, 0.005
"""As shares of a score: the spread that is assumed of one seed, and the least of several."""
RULE = (
    "Verdicts use the mean over seeds. A printed value is reproduced within a factor of 1.5, and "
    "of the same order within a factor of 10. Round-off is below 1e-11. A ranking is reproduced "
    "when every filter on its left scores below every filter on its right, by more than the "
    "deviation of their difference over the seeds, or by 5% with one seed. It is not reproduced if "
    "one such pair is the other way round by as much. Otherwise it is not settled, as is a printed "
    "value that some seeds reproduce and others do not."
)

Scores = Callable[[str, str], Array]
"""From a filter and a score's name, that score for each seed."""


@dataclass(frozen=True)
class Printed:
    """The paper's `value` of a score; None for round-off."""

    score: str
    filter: str
    value: float | None

    def judge(self, scores: Scores) -> tuple[str, str, str]:
        """Return the claim, our values and the verdict."""
        ours = scores(self.filter, self.score)
        mean = ours.mean()
        if self.value is None:
            said, verdict = "round-off", REPRODUCED if mean < ROUND_OFF else NOT_REPRODUCED
        else:
            factor, *each = (
                max(score / self.value, self.value / score) if score > 0 else np.inf
                for score in (mean, *ours)
            )
            verdict = (
                REPRODUCED if factor <= 1.5 else SAME_ORDER if factor <= 10 else NOT_REPRODUCED
            )
            if min(each) <= 1.5 < max(each) < np.inf:
                verdict = NOT_SETTLED
            said = f"{self.value:g}"
        return (
            f"{_title(self.score)} of {self.filter.upper()} is {said}",
            plus_minus(ours, 2),
            verdict,
        )


@dataclass(frozen=True)
class Ranking:
    """Each filter in `better` scores below each in `worse`."""

    score: str
    better: str
    worse: str

    def judge(self, scores: Scores) -> tuple[str, str, str]:
        sides = [side.split() for side in (self.better, self.worse)]
        left, right = (np.array([scores(name, self.score) for name in side]) for side in sides)
        ours = " against ".join(
            ", ".join(f"{value:.3g}" for value in side.mean(axis=1)) for side in (left, right)
        )
        if left.shape[1] > 1:
            ours += f" (holds in {(left.max(0) < right.min(0)).sum()} of {left.shape[1]} seeds)"
        gaps, sizes = right - left[:, None], (right + left[:, None]).mean(axis=2) / 2
        spread = gaps.std(axis=2, ddof=1) if left.shape[1] > 1 else ONE_SEED * sizes
        margins = gaps.mean(axis=2) / (np.maximum(spread, MIN_SPREAD * sizes) + 1e-300)
        verdict = NOT_SETTLED if margins.min() >= -1 else NOT_REPRODUCED
        claim = f"{_title(self.score)}: " + " < ".join(", ".join(side).upper() for side in sides)
        return claim, ours, REPRODUCED if margins.min() > 1 else verdict


def _title(score: str) -> str:
    name, _, group = score.partition("_")
    return f"{group} {name.upper()}".strip()


CLAIMS: dict[str, list[Printed | Ranking]] = {
    "pendulum": [
        Ranking("rmse", "etkf etkfa etkfp", "vfp vfpstab vfpdae"),
        Ranking("rmse", "etkfa etkfp", "etkf"),
        Ranking("rmse", "vfpdae", "vfp vfpstab"),
        Ranking("crmse", "etkfa", "etkf"),
        Ranking("crmse", "etkf", "vfpstab"),
        Ranking("crmse", "vfpstab", "vfp"),
        Printed("crmse", "etkf", 0.005),
        Printed("crmse", "etkfa", 0.003),
        Printed("crmse", "vfp", 0.065),
        Printed("crmse", "vfpstab", 0.046),
        Printed("crmse", "etkfp", None),
        Printed("crmse", "vfpdae", None),
    ],
    "kdv": [
        Ranking("rmse", "vfpstab vfpdae", "etkf etkfa etkfp"),
        Ranking("rmse", "etkfa", "etkf etkfp"),
        Ranking("rmse", "vfpdae", "vfpstab"),
        Ranking("crmse", "etkfa", "etkf"),
        Ranking("crmse", "vfpstab", "etkf etkfa"),
        Ranking("crmse", "etkfp vfpdae", "vfpstab"),
        Printed("crmse", "etkf", 0.005),
        Printed("crmse", "etkfa", 0.003),
        Printed("crmse", "vfpstab", 0.0007),
        Printed("crmse", "etkfp", None),
        Printed("crmse", "vfpdae", None),
    ],
    "navier_stokes": [
        Ranking("rmse", "letkf letkfp", "etkf etkfp"),
        Ranking("rmse", "vfpdae", "etkf etkfp"),
        Ranking("rmse", "letkf letkfp", "vfpdae"),
        Printed("crmse_enstrophy", "etkf", 0.03),
        Printed("crmse_enstrophy", "letkf", 0.02),
        Printed("crmse_enstrophy", "letkfp", 6e-4),
        Printed("crmse_enstrophy", "etkfp", None),
        Printed("crmse_enstrophy", "vfpdae", None),
        Printed("crmse_divergence", "letkf", 0.08),
        Printed("crmse_divergence", "etkf", None),
        Printed("crmse_divergence", "etkfp", None),
        Printed("crmse_divergence", "letkfp", None),
        Printed("crmse_divergence", "vfpdae", None),
    ],
}
