"""Many cells of text, as one array of Arrow's, and what the reader asks of them."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vfp_cli.support.arrays import Array
from vfp_cli.support.threads import for_each

Cells: TypeAlias = Any
"""A `pyarrow.ChunkedArray` of strings. An empty cell is "", and never null."""

_PLAIN = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def cells_of(words: Iterable[str]) -> Cells:
    valid = (word if word.isascii() else word.encode(errors="replace").decode() for word in words)
    return pa.chunked_array([pa.array(valid, pa.string())])


def lengths(cells: Cells) -> Array:
    return pc.binary_length(cells).to_numpy()


def holding(cells: Cells, pattern: str) -> Array:
    """Tell whether each cell holds a match of the regular expression."""
    return pc.match_substring_regex(cells, pattern).to_numpy()


def factorised(cells: Cells) -> tuple[list[str], Array]:
    """Return the distinct cells in order of appearance, and which of them each row has."""
    coded = pc.dictionary_encode(cells).combine_chunks()
    return coded.dictionary.to_pylist(), coded.indices.to_numpy()


def plain_numbers(cells: Cells, mark: str) -> Array:
    """Return the cells that are plain numbers with this decimal mark; NaN for the others."""
    if mark == ",":
        cells = pc.replace_substring(pc.replace_substring(cells, ".", "_"), ",", ".")
    return converted(cells, _numbers, float)


def converted(cells: Cells, convert: Callable[[Any], Any], kind: type) -> Array:
    """Return what `convert` makes of each chunk, on all the run's threads."""
    ends = np.cumsum([0, *map(len, cells.chunks)])
    result: Array = np.empty(len(cells), kind)

    def fill(place: int) -> None:
        made = convert(cells.chunk(place))
        result[ends[place] : ends[place + 1]] = made.to_numpy(zero_copy_only=False)

    for_each(fill, cells.num_chunks)
    return result


def _numbers(chunk: Any) -> Any:
    """Convert a chunk to numbers.

    Arrow refuses it whole for one cell, so those are set aside first.
    """
    gaps = pc.or_(pc.equal(chunk, ""), pc.equal(chunk, "NA"))
    try:
        return (pc.if_else(gaps, None, chunk) if gaps.true_count else chunk).cast(pa.float64())
    except pa.ArrowInvalid:
        plain = pc.if_else(pc.match_substring_regex(chunk, _PLAIN), chunk, None)
        return pc.ascii_ltrim(plain, "+").cast(pa.float64())
