"""The rows that the keys `station` and `select` choose."""

from collections.abc import Sequence

import numpy as np

from vfp_cli.observations.tables.headings import STATIONS, is_models, keyword
from vfp_cli.observations.tables.numbers import read_number
from vfp_cli.observations.tables.sheet import Sheet
from vfp_cli.support.arrays import Array
from vfp_cli.support.names import fold


def chosen_rows(sheet: Sheet, may_be_none: bool = False) -> tuple[Array, set[int]]:
    """Tell whether each row is kept, and the places of the columns that decide it."""
    request, kept = sheet.request, np.ones(len(sheet.lines), bool)
    key = f"{request.group}.select"
    wanted = {sheet.position(key, name): value for name, value in request.select.items()}
    if request.station is not None:
        wanted[_station_column(sheet)] = request.station
    for place, value in wanted.items():
        labels, codes = sheet.columns[place].factorised
        allowed = value if isinstance(value, list | tuple | set | range | np.ndarray) else [value]
        kept &= np.isin(codes, [code for each in allowed for code in matching(each, labels)])
        if not (kept.any() or may_be_none):
            problem = f"no row has '{value}' here. There are: {', '.join(labels[:10])}."
            raise sheet.fail(problem, None, sheet.header[place])
    return kept, set(wanted)


def matching(wanted: object, labels: Sequence[str]) -> list[int]:
    """Find the `labels` that are the same word or the same number, as 7, 007 and 7.0 are."""

    def meaning(word: object) -> object:
        number = read_number(text := fold(word), ".")
        number = read_number(text, ",") if number is None else number
        return text.lstrip("0") if number is None else f"{number:.7g}" if number % 1 else number

    return [place for place, label in enumerate(labels) if meaning(label) == meaning(wanted)]


def _station_column(sheet: Sheet) -> int:
    for place, name in enumerate(sheet.header):
        if STATIONS.fullmatch(keyword(name)) and not is_models(name, sheet.request):
            return place
    group = sheet.request.group
    raise sheet.fail(f"{group}.station is set, but no column names stations. See {group}.select.")
