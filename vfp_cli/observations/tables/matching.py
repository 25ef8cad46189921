"""Match a file's names, in its header or in a column of names, with the model's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from vfp_cli.observations.tables.headings import is_slip, misspelling_of, without_unit
from vfp_cli.observations.tables.sheet import Column, Sheet
from vfp_cli.support.names import Names


@dataclass(frozen=True)
class Match:
    """The model's index of each name that is read, by its place among the file's names."""

    readings: dict[int, int]
    inputs: dict[int, int]


def match_names(sheet: Sheet, labels: Sequence[str], used: set[int], long: bool = False) -> Match:
    """Match the file's names to the model's.

    Unknown names are left out with a notice, unless one looks like a misspelling.

    Args:
        labels: The header, or the distinct names of a `long` table.
        used: The places that have another use, such as the time.
    """
    request = sheet.request
    named = Sheet(request, [Column(label) for label in labels], sheet.lines, sheet.line)
    key = f"{request.group}.columns"
    readings, dropped = _chosen(named, request.offered, request.columns, key, used, long)
    inputs, ignored = _chosen(
        named, request.inputs, request.input_columns, "inputs.columns", used, long
    )
    accounted = {*used, *readings, *dropped, *inputs, *ignored}
    unknown = [label for place, label in enumerate(labels) if label and place not in accounted]

    if not any(request.columns.values()):
        _refuse_misspellings(sheet, unknown, set(readings.values()), long)
    for index, name in enumerate(request.inputs.names or ()):
        if index not in inputs.values():
            near = [label for label in unknown if misspelling_of(label, [name])] or ["COLUMN"]
            raise sheet.fail(
                f"the model's input '{name}' is not in this file. Name its column with "
                f"'inputs.columns.{near[0]}={name}', or its file with inputs.path."
            )
    if request.offered.count and not readings:
        advice = request.offered.advice(unknown[0]) if unknown else ""
        raise sheet.fail(
            f"there is no column of observations beside the time. {advice}\nMap one with "
            f"'{key}.{''.join(unknown[:1]) or 'COLUMN'}=NAME'."
        )
    if unknown:
        shown = ", ".join(f"'{label:.40}'" for label in unknown[:10]) + ", ..." * (
            len(unknown) > 10
        )
        request.warn(f"not known to the model, so not read: {shown}. See {key}.")
    return Match(readings, inputs)


def _chosen(
    named: Sheet, offered: Names, mapping: Mapping[str, Any], key: str, used: set[int], long: bool
) -> tuple[dict[int, int], set[int]]:
    """Return the model's index by place, and the places that `mapping` leaves out."""
    mapped = {
        named.position(key, name): target
        for name, target in mapping.items()
        if not (long and target is None and named.find(name) is None)
    }
    chosen, labels = {}, named.header
    for place, target in mapped.items():
        if target is not None and place in used:
            problem = f"{key} maps it, but that is the time column, or has another use."
            raise named.fail(
                f"{problem} See {named.request.group}.time_column.", None, labels[place]
            )
        if target is not None:
            chosen[place] = offered.index(f"{key}.{labels[place]}", target)
    free = [place for place in range(len(labels)) if place not in mapped and place not in used]
    for spelling in (str, without_unit):
        taken = set(chosen.values()) if spelling is without_unit or key.startswith("inputs") else ()
        found: dict[int, int] = {}
        for place in free:
            index = offered.find(spelling(labels[place]))
            if index is None or index in taken or place in chosen:
                continue
            if index in found and not (long and spelling is str):
                other = labels[found[index]]
                problem = f"it is ambiguous beside '{other}'. Leave one out with '{key}.NAME=null'."
                twice = "this name stands twice in the header."
                raise named.fail(twice if other == labels[place] else problem, None, labels[place])
            found[index], chosen[place] = place, index
    dropped = {place for place, target in mapped.items() if target is None}
    return dict(sorted(chosen.items())), dropped


def _refuse_misspellings(
    sheet: Sheet, unknown: Sequence[str], present: set[int], long: bool
) -> None:
    """Refuse a misspelt name. In a long table, it may be right in other rows."""
    offered, key = sheet.request.offered, f"{sheet.request.group}.columns"
    absent = [name for index, name in enumerate(offered.names or ()) if index not in present]
    for label in unknown:
        beyond = offered.names is None and label[:1] in "xX" and label[1:].isdecimal()
        slip = long and any(is_slip(label, name) for name in offered.names or ())
        if beyond or slip or misspelling_of(label, absent):
            raise sheet.fail(
                f"the model has no such name. {offered.advice(label)}\nMap it with "
                f"'{key}.{label}=NAME', or leave it out with '...=null'.",
                None,
                label,
            )
