"""Read the digits of many dates at once, where every date has them in the same places."""

import re

import numpy as np

from vfp_cli.support.arrays import Array
from vfp_cli.tables.cells import Cells

_AS_ZEROS = str.maketrans("123456789", "0" * 9)
_SHAPE = re.compile(
    r"(?P<day>0{1,4}([./-])00?\2(0{4}|00?))"
    r"([ T](?P<clock>00:00(:00(\.0{1,6})?)?)(?P<zone>Z|[+-]00:?00)?)?"
)
_SECONDS = np.array([36000, 3600, 0, 600, 60, 0, 10, 1, 0, 0.1, 0.01, 1e-3, 1e-4, 1e-5, 1e-6])
"""What each character of 00:00:00.000000 counts."""
_HIGHEST = np.array([2, 9, 0, 5, 9, 0, 5, 9, 0, 9, 9, 9, 9, 9, 9])


def shape_of(cells: Cells) -> re.Match[str] | None:
    """The places of the `day`, the `clock` and the `zone` in the first cell."""
    return _SHAPE.fullmatch("".join(cells[:1]).translate(_AS_ZEROS))


def days_and_clocks(cells: Cells, shape: re.Match[str]) -> tuple[Array, Array] | None:
    """Each cell's day as the number that its digits spell, and its microseconds since midnight.

    It is None if a cell differs from `shape` in more than its digits, or its clock is impossible.
    """
    zeros = np.frombuffer(shape.string.encode(), np.uint8)
    if (cells.lengths != len(zeros)).any():
        return None
    highest = np.where(zeros == ord("0"), 9, 0).astype(np.uint8)
    worth = np.zeros((2, len(zeros)))
    worth[0, : shape.end("day")] = 10.0 ** np.arange(shape.end("day"))[::-1]
    if clock := shape["clock"]:
        places = slice(*shape.span("clock"))
        worth[1, places] = np.rint(1e6 * _SECONDS[: len(clock)])
        highest[places] = _HIGHEST[: len(clock)]
    parts = []
    for block in cells.blocks():
        # A character below the zero wraps round, and so is too high as well.
        digits = block.view(np.uint8) - np.tile(zeros, len(block))
        if (digits > np.tile(highest, len(block))).any():
            return None
        parts.append((worth @ digits.astype(float).reshape(len(block), -1).T).astype(np.int64))
    days, clocks = np.concatenate(parts, axis=1)
    return (days, clocks) if clocks.max() < 86_400_000_000 else None
