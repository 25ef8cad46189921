"""Split a stretch of regular lines all at once. `layout.split` is the plain form, for one line."""

import numpy as np

from vfp_cli.support.arrays import Array
from vfp_cli.tables.cells import Cells
from vfp_cli.tables.layout import PADDING

_NEWLINE, _QUOTE = b'\n"'
_BLANK = np.isin(np.arange(256), list(b" \t"))
_MAY_OPEN_COMMENT = np.isin(np.arange(256), list(b"#%!/"))
_RARE_PADDING = [mark.encode() for mark in PADDING.lstrip(" \t\n\r")]


def split_regular(lines: bytes | bytearray, delimiter: str, width: int) -> Cells | None:
    """The cells, row after row; or None unless each line is `width` cells and nothing else."""
    if any(mark[0] in lines and mark in lines for mark in (*_RARE_PADDING, b"# ")):
        return None
    characters, quotes = np.frombuffer(lines + b"\n", np.uint8), 0
    if delimiter == " ":
        if not lines.isascii() or b'"' in lines or b":" in lines:
            return None  # a cell may be several words, as a date and its clock time are
        starts, stops = _words(characters)
        line_ends = np.searchsorted(starts, np.flatnonzero(characters == _NEWLINE))
    else:
        quotes = lines.count(b'"') if b'"' in lines else 0
        starts, stops = _fields(characters, delimiter, quoted=quotes > 0)
        line_ends = np.flatnonzero(characters[stops] == _NEWLINE) + 1
    if (np.diff(line_ends, prepend=0) != width).any():
        return None
    if not _unwrap(characters, starts, stops, quotes):
        return None
    if _MAY_OPEN_COMMENT[characters[starts[::width]]].any():
        return None
    return Cells(lines, starts, stops - starts)


def _words(characters: Array) -> tuple[Array, Array]:
    """Where each run of visible characters starts and stops."""
    edges = np.flatnonzero(np.diff(characters > ord(" "), prepend=False))
    return edges[::2], edges[1::2]


def _fields(characters: Array, delimiter: str, quoted: bool) -> tuple[Array, Array]:
    """Where each cell starts and stops. A delimiter between quotation marks is text."""
    divides = characters == ord(delimiter)
    if quoted:
        divides &= ~np.logical_xor.accumulate(characters == _QUOTE)
    stops = np.flatnonzero(divides | (characters == _NEWLINE))
    return np.append(0, stops[:-1] + 1), stops


def _unwrap(characters: Array, starts: Array, stops: Array, quotes: int) -> bool:
    """Move the ends inside blanks and quotation marks. False if any of the `quotes` is left."""
    _strip(characters, starts, stops)
    if not quotes:
        return True
    wrapped = (characters[starts] == _QUOTE) & (characters[stops - 1] == _QUOTE)
    wrapped &= stops - starts > 1
    starts += wrapped
    stops -= wrapped
    _strip(characters, starts, stops)
    return 2 * np.count_nonzero(wrapped) == quotes


def _strip(characters: Array, starts: Array, stops: Array) -> None:
    for ends, outermost, inwards in ((starts, 0, 1), (stops, -1, -1)):
        padded = np.flatnonzero(characters[ends + outermost] <= ord(" "))
        while padded.size:
            blank = _BLANK[characters[ends[padded] + outermost]]
            padded = padded[blank & (starts[padded] < stops[padded])]
            ends[padded] += inwards
