"""Read many plain numbers at once. Each is what Python's `float` makes of its cell, bit for bit."""

import math

import fastnumbers
import numpy as np

from vfp_cli.support.arrays import Array
from vfp_cli.tables.cells import Cells

MOST_SHORT = 15
"""Characters. So many digits, and their power of ten, are exact as floats."""
_POWERS = 10.0 ** np.arange(MOST_SHORT + 1)
_SWAP_MARKS = bytes.maketrans(b".,", b",.")


def plain_numbers(cells: Cells, mark: str) -> Array:
    """The cells that are numbers as they stand, with this decimal mark, and NaN for the others."""
    parts = []
    for block in cells.blocks():
        if mark == ",":
            block = np.frombuffer(block.tobytes().translate(_SWAP_MARKS), block.dtype)
        if block.itemsize > MOST_SHORT:
            values = _by_library(block)
        elif (others := np.isnan(values := _short_decimals(block))).any():
            values[others] = _by_library(block[others])
        parts.append(values)
    return np.concatenate(parts)


def _by_library(block: Array) -> Array:
    return fastnumbers.try_array(block.tolist(), on_fail=math.nan)


def _short_decimals(block: Array) -> Array:
    """Such as -12.5, by Horner's rule; NaN for all else. It is thrice as quick as the library."""
    places = block.view(np.uint8).reshape(len(block), block.itemsize).T.copy()
    digits = places - np.uint8(ord("0"))  # a character below the zero wraps round
    is_digit, is_point, negative = digits < 10, places == ord("."), places[0] == ord("-")
    expected = is_digit | is_point | (places == 0)
    expected[0] |= negative

    whole, decimals, points = np.zeros(len(block)), *np.zeros((2, len(block)), np.uint8)
    for place in range(len(places)):
        whole *= np.uint8(9) * is_digit[place] + np.uint8(1)
        whole += digits[place] * is_digit[place]
        points += is_point[place]
        decimals += points * is_digit[place]
    values = whole / _POWERS.take(decimals, mode="clip")
    np.negative(values, out=values, where=negative)
    values[~(expected.all(axis=0) & is_digit.any(axis=0) & (points < 2))] = np.nan
    return values
