"""Find the header and the separator of a text table, and tell its rows from what surrounds them."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from vfp_cli.tables.dates import MONTHS, ZONES
from vfp_cli.tables.numbers import MISSING

DELIMITERS = (" ", "|", ",", ";", "\t")
"""From the least to the most telling. A space stands for any run of white space."""
HEAD = 500
"""The header must be among this many lines."""
SUBHEADINGS = 8
"""The most rows, such as one of units, between the header and the values."""
PADDING = " \t\r\n\u00a0\u200b\ufeff\x1a\x1f"

COMMENT = re.compile(r"""(?!"#"[,;\t]"?\w)[\s\ufeff]*"?(#(?!N/?A\b)|%|//|!)+\s*""")
"""But "#" in quotes, with names beside it, heads a column that counts the rows."""
_SUFFIX = rf"( ?[AP]M)?( ?({'|'.join(ZONES)})([+-][\d:]+)?)?"
_NUMBER = rf"(\d+ days?,? )?[<>≤≥]?=?\s*[+−-]?[.,]?\d[\d\s.,:/'+_ehETZ年月日-]*{_SUFFIX}"
_MONTH = rf"\b({'|'.join(name for names in MONTHS for name in names)})\b"
_WORDED_DATE = rf"(?i:(\w+,? )?(\d+\w*\W+(de )?{_MONTH}|{_MONTH})\W+(de )?\d.*)"
_VALUE = re.compile(f"{_NUMBER}|{_WORDED_DATE}")
_WORD = re.compile(r""""([^"]*)"|(\S+[-/.]\S+[-/.]\S+ \d+:\d\S*(?: [AP]M)?|\S+)""")


@dataclass(frozen=True)
class Layout:
    """`line` is the header's, counted from 1."""

    delimiter: str
    header: list[str]
    line: int


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [quoted or bare for quoted, bare in _WORD.findall(line.strip(PADDING))]
    if '"' not in line:
        return [cell.strip(PADDING) for cell in line.split(delimiter)]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip(PADDING) for cell in cells]


def is_value(cell: str) -> bool:
    """Whether it looks like a number or a date."""
    return len(cell) < 100 and _VALUE.fullmatch(cell) is not None


def is_subheading(cells: Sequence[str]) -> bool:
    """Whether a row below the header holds only words, such as units. 1 is a unit too."""
    filled = [cell for cell in cells if cell.casefold() not in MISSING]
    values = [cell for cell in filled if is_value(cell)]
    may_be_time = is_value(cells[0]) or any(re.match(r"\d+[-/:. ]\d", cell) for cell in filled)
    return not values or (set(values) == {"1"} and values != filled and not may_be_time)


def is_footer(cells: Sequence[str], first_row: Sequence[str]) -> bool:
    """Whether a row at the end is a remark or a total: words where the rows have values."""
    filled = [place for place, cell in enumerate(cells) if cell.casefold() not in MISSING]
    values = [place for place in filled if is_value(cells[place])]
    if not values:
        return True
    label = cells[filled[0]]
    if filled[0] in values or len(first_row) <= filled[0]:
        return False
    if not is_value(first_row[filled[0]]):  # a column of words, such as an agency's code
        return len(cells) != len(first_row) and label != first_row[filled[0]]
    if filled[0] + 1 < len(first_row) and not _could_be_row(cells, first_row):
        return True
    return not re.search(r"\d", label) and not any(_is_dated(cells[place]) for place in values)


def _could_be_row(cells: Sequence[str], first_row: Sequence[str]) -> bool:
    return sum(map(bool, cells)) == sum(map(bool, first_row)) or bool(re.match(r"\W*\d", cells[0]))


def _is_dated(cell: str) -> bool:
    return bool(re.search(r"\d[-/:]\d", cell))


def find_layout(
    head: Sequence[str], knows: Callable[[str], bool], delimiters: Sequence[str] = DELIMITERS
) -> Layout | None:
    """The likeliest header among the lines of `head`: names that we know, above rows of values.

    So titles above it are passed over, and it may be a comment itself, as NumPy writes it.
    """
    best, best_rank = None, None
    for strength, delimiter in enumerate(delimiters):
        if delimiter != " " and not any(delimiter in line for line in head):
            continue
        widths: list[int] = []  # of the rows of values below, the nearest last
        gap = len(head)
        for number in range(len(head), 0, -1):
            comment = COMMENT.match(head[number - 1])
            try:
                cells = split(head[number - 1][comment.end() if comment else 0 :], delimiter)
            except csv.Error:
                continue
            if _has_values(cells, knows):
                if not comment and len(cells) > 1:
                    widths, gap = [*widths[-9:], len(cells)], 0
                continue
            if len(cells) > 1 and any(cells):
                known, followed = sum(map(knows, cells)), gap <= SUBHEADINGS
                fits = bool(widths) and Counter(widths).most_common(1)[0][0] == len(cells)
                place = number if comment else -number
                rank = known > 0, followed, fits, known, not comment, strength, place
                if (known or followed) and (best_rank is None or rank > best_rank):
                    best, best_rank = Layout(delimiter, cells, number), rank
            gap += any(cells) and not comment
    return best


def _has_values(cells: list[str], knows: Callable[[str], bool]) -> bool:
    """Whether the line reads as data: it starts with a value, has a date, or is values by half."""
    filled = [cell for cell in cells if cell.casefold() not in MISSING]
    if filled and is_value(filled[0]) and (_is_dated(filled[0]) or not knows(filled[0])):
        return True
    values = [cell for cell in filled if is_value(cell) and not knows(cell)]
    return bool(values) and (2 * len(values) >= len(filled) or any(map(_is_dated, values)))
