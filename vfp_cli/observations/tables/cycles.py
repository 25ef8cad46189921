"""Gather the observations of several sensors into cycles."""

from collections.abc import Sequence

import numpy as np

from vfp_cli.support.arrays import Array


def cycles_of(times: list[Array], long: bool) -> tuple[Array, Sequence[Array | slice]]:
    """Return each cycle's time and each observation's cycle, from the sensors' sorted times.

    In a long table, the observations at one time share a cycle, and a sensor's second has another.
    """
    if not times:
        return np.empty(0), []
    if not long or all(np.array_equal(times[0], time) for time in times):
        return times[0], [slice(None)] * len(times)
    merged = np.concatenate(times)
    order = np.argsort(merged, kind="stable")
    in_order = merged[order]
    is_new = _differs_from_last(in_order)
    distinct, places = in_order[is_new], np.empty_like(order)
    places[order] = np.cumsum(is_new) - 1
    places_by_sensor = np.split(places, np.cumsum([len(time) for time in times])[:-1])
    if all(_differs_from_last(time).all() for time in times):
        return distinct, places_by_sensor

    counts = np.ones(len(distinct), int)
    turns = [np.arange(len(time)) - np.searchsorted(time, time) for time in times]
    for place, turn in zip(places_by_sensor, turns, strict=True):
        counts[place] = np.maximum(counts[place], turn + 1)  # the last of a time is its highest
    first = np.cumsum(counts) - counts
    cycles = [first[place] + turn for place, turn in zip(places_by_sensor, turns, strict=True)]
    return np.repeat(distinct, counts), cycles


def _differs_from_last(times: Array) -> Array:
    differs = np.ones(len(times), bool)
    differs[1:] = times[1:] != times[:-1]
    return differs
