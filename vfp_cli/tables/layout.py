"""Find the header and the separator of a text table, and split its rows."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from vfp_cli.tables.numbers import MISSING

DELIMITERS = (" ", "|", ",", ";", "\t")
"""From the least to the most telling. A space stands for any run of white space."""
HEAD = 500
"""The header must be among this many lines."""

_COMMENT = re.compile(r"""\s*"?(#(?!N/?A\b)|%|//|!)+\s*""")
_VALUE = re.compile(r"[+−-]?[.,]?\d[\d\s.,:/'+eETZ-]*")
_WORD = re.compile(r""""([^"]*)"|(\S+[-/.]\S+[-/.]\S+ \d+:\d\S*(?: [AP]M)?|\S+)""")
_PADDING = " \t\r\n\u00a0\u200b\ufeff\x1a"


@dataclass(frozen=True)
class Layout:
    delimiter: str
    header: list[str]
    line: int


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [quoted or bare for quoted, bare in _WORD.findall(line.strip(_PADDING))]
    if '"' not in line:
        return [cell.strip(_PADDING) for cell in line.split(delimiter)]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip(_PADDING) for cell in cells]


def rows(lines: Iterable[str], layout: Layout) -> Iterator[tuple[int, list[str]]]:
    """The number and the cells of each line below the header, less comments and empty rows."""
    numbered = islice(enumerate(lines, 1), layout.line, None)
    for number, line in numbered:
        if _COMMENT.match(line):
            continue
        while line.count('"') % 2 and f'{layout.delimiter}"' in line:  # a cell of several lines
            if (following := next(numbered, None)) is None:
                raise csv.Error(f"the quotation mark on line {number} is never closed")
            line += following[1]
        cells = split(line if '"' in line else line.partition(" # ")[0], layout.delimiter)
        if any(cells):
            yield number, cells


def find_layout(lines: Iterable[str], knows: Callable[[str], bool]) -> Layout | None:
    """The likeliest header: it holds names that we know, and a row of values follows it.

    So titles above it are passed over, and it may be a comment itself, as NumPy writes it.
    """
    head = list(islice(lines, HEAD))
    best, best_rank = None, None
    for strength, delimiter in enumerate(DELIMITERS):
        below: list[str] = []
        for number in range(len(head), 0, -1):
            comment = _COMMENT.match(head[number - 1])
            cells = split(head[number - 1][comment.end() if comment else 0 :], delimiter)
            if len(cells) > 1 and any(cells) and not _has_values(cells, knows):
                known = sum(map(knows, cells))
                followed = _has_values(below, knows) and len(below) > 1
                fits = len(below) == len(cells)
                place = number if comment else -number
                rank = known > 0, followed, not comment, known, fits, strength, place
                if (known or followed) and (best_rank is None or rank > best_rank):
                    best, best_rank = Layout(delimiter, cells, number), rank
            if any(cells) and not comment:
                below = cells
    return best


def _has_values(cells: list[str], knows: Callable[[str], bool]) -> bool:
    """Whether the line reads as data: it starts with a value, or is values by half."""
    filled = [cell for cell in cells if cell.casefold() not in MISSING]
    values = [bool(_VALUE.fullmatch(cell)) and not knows(cell) for cell in filled]
    return bool(values) and (values[0] or 2 * sum(values) >= len(values))
