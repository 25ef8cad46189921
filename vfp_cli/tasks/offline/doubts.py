"""Warn of members and observations that are probably not what the user meant."""

from collections.abc import Mapping, Sequence

import numpy as np

from vfp_cli.numerics.grids.records import Records
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError, log

MAX_DRY_SHARE = 0.5
"""A member that lacks more of a field's values than this has failed, and is not just dry."""
MAX_SURPRISE, FREEZING = 6.0, 273.15


def judge_gaps(gaps: Mapping[str, Array], labels: Sequence[str]) -> None:
    """Warn of values that only some members have, or refuse a member that lacks most.

    Args:
        gaps: By field, the count that each member lacks, and last the count of all.
    """
    for name, (*lacking, total) in gaps.items():
        worst = int(np.argmax(lacking))
        if lacking[worst] > MAX_DRY_SHARE * total:
            raise InputError(
                f"{labels[worst]}: the mask of '{name}' differs from the others'. It is not "
                "finite, "
                f"or is missing, at {lacking[worst]:,} of {total:,} values."
            )
        if lacking[worst]:
            log.warning(
                f"'{name}' is dry or missing in some members only, such as {labels[worst]} at "
                f"{lacking[worst]:,} values. All members stay as they came there."
            )


def warn_of_large_innovations(records: Records, predicted: Array, expected: Array) -> None:
    """Name each field whose observations are far from the members, and the likely cause."""
    means = predicted.mean(axis=1)
    for name in np.unique(records.names).tolist():
        rows = records.names == name
        values, background = records.values[rows], means[rows]
        if not (surprise := np.median(np.abs(values - background) / expected[rows])) > MAX_SURPRISE:
            continue
        with np.errstate(all="ignore"):
            shift, ratio = np.median(values - background), np.median(values / background)
            decades = np.log10(np.abs(ratio))
        cause = "Check their units, their times and their errors, and the members' spread"
        if abs(abs(shift) - FREEZING) < 15:
            cause = "One side seems to be in kelvin, and the other in degrees Celsius"
        elif abs(decades) > 0.8 and abs(decades - np.rint(decades)) < 0.2:
            cause = f"Their units seem to differ by a factor of {10 ** np.rint(decades):g}"
        elif ratio < 0:
            cause = "Their sign seems to be the opposite"
        log.warning(
            f"the innovations of '{name}' are {surprise:.2g} times their predicted size. {cause}."
        )
