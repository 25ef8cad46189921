"""Let Arrow split a stretch of regular lines. `layout.split` is the plain form, for one line."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from vfp_cli.observations.tables.cells import Cells
from vfp_cli.observations.tables.layout import PADDING

_IRREGULAR = [*(mark.encode() for mark in PADDING.lstrip(" \t\n\r")), b"# "]


def split_regular(lines: bytes, delimiter: str, width: int) -> list[Cells] | None:
    """Return the columns; or None unless each line is `width` cells and nothing else."""
    if any(mark[0] in lines and mark in lines for mark in _IRREGULAR):
        return None
    try:
        return _words(lines, width) if delimiter == " " else _fields(lines, delimiter, width)
    except pa.ArrowInvalid:
        return None


def _fields(lines: bytes, delimiter: str, width: int) -> list[Cells] | None:
    names = list(map(str, range(width)))
    columns = csv.read_csv(
        pa.py_buffer(lines),
        csv.ReadOptions(column_names=names),
        csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
        csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    ).columns
    if b'"' in lines:  # one that is left stood after a blank, or began a cell of several lines
        if any(pc.any(pc.match_substring(column, '"')).as_py() for column in columns):
            return None
        if lines.count(b'"') % 2 or len(columns[0]) != lines.count(b"\n") + 1:
            return None
    if lines.endswith(b"\n"):
        return None
    if b" " not in lines and b"\t" not in lines:
        return columns
    return [pa.chunked_array([*map(_trimmed, column.chunks)], pa.string()) for column in columns]


def _trimmed(chunk: Any) -> Any:
    """Trim the cells if their ends need it.

    A look at those takes a tenth of the time of trimming.
    """
    _, offsets, text = chunk.buffers()
    edges, letters = np.frombuffer(offsets, np.int32, len(chunk) + 1), np.frombuffer(text, np.uint8)
    ends = edges[:-1], edges[1:] - 1
    padded = letters.size and any(letters.take(end, mode="clip").min() <= ord(" ") for end in ends)
    return pc.ascii_trim(chunk, " \t") if padded else chunk


def _words(lines: bytes, width: int) -> list[Cells] | None:
    if not lines.isascii() or b'"' in lines or b":" in lines:
        return None  # a cell may be several words, as a date and its clock time are
    rows = pc.split_pattern(pa.array([lines], pa.string()), "\n").flatten()
    words = pc.ascii_split_whitespace(pc.ascii_trim_whitespace(rows))
    if (pc.list_value_length(words).to_numpy() != width).any():
        return None
    starts = np.arange(len(words)) * width
    return [pa.chunked_array([words.flatten().take(starts + place)]) for place in range(width)]
