"""The compiled loops of the serial square-root filter.

A taper comes as the three arrays of a sparse matrix, with a row for each sensor. An observation
with the prior variance v moves its own anomalies h by −h/(s + √s), where s = 1 + v, and an
innovation by 1/s of itself. Each other row makes those `moves` times its covariance with h.
"""

import numpy as np

from vfp_cli.support.arrays import Array
from vfp_cli.support.compiled import summing_kernel


@summing_kernel
def _follow(
    targets: Array,
    weights: Array,
    scale: float,
    rows: Array,
    places: Array,
    members: int,
    moves: Array,
) -> None:
    """Update the `targets` that have `places` among the `rows`; the others' place is negative.

    The first `moves`, times `scale`, are h/(N − 1).
    """
    for entry in range(len(targets)):
        if places[targets[entry]] < 0:
            continue
        row, product = rows[places[targets[entry]]], 0.0
        for column in range(members):
            product += row[column] * moves[column]
        slope = weights[entry] * scale * product
        for column in range(len(moves)):
            row[column] += slope * moves[column]


@summing_kernel
def update_sensors(
    order: Array,
    starts: Array,
    targets: Array,
    weights: Array,
    sensors: Array,
    places: Array,
    members: int,
    anomalies: int,
    keeps_sensors: bool,
    moves: Array,
    stretches: Array,
) -> float:
    """Fill each observation's `moves` and its scale, and return the innovations' log density.

    Unless it `keeps_sensors`, a sensor is dropped once it is used, so `moves` may be `sensors`.
    """
    log_density = 0.0
    for turn in range(len(order)):
        sensor = order[turn]
        row, its_moves, total = sensors[places[sensor]], moves[places[sensor]], 1.0
        for column in range(members):
            total += row[column] * row[column] / (members - 1)
        log_density -= (np.log(total) + row[anomalies] ** 2 / total) / 2
        root = total + np.sqrt(total)
        for column in range(len(row)):
            its_moves[column] = -row[column] / (root if column < anomalies else total)
        stretches[turn] = -root / (members - 1)
        if not keeps_sensors:
            places[sensor] = -1
        near = slice(starts[sensor], starts[sensor + 1])
        _follow(targets[near], weights[near], stretches[turn], sensors, places, members, its_moves)
    return log_density


@summing_kernel
def update_variables(
    order: Array,
    starts: Array,
    targets: Array,
    weights: Array,
    height: float,
    variables: Array,
    places: Array,
    members: int,
    moves: Array,
    rows_of_moves: Array,
    stretches: Array,
) -> None:
    """Let the `variables` follow each observation in turn."""
    for turn in range(len(order)):
        near, scale = slice(starts[order[turn]], starts[order[turn] + 1]), height * stretches[turn]
        its_moves = moves[rows_of_moves[turn]]
        _follow(targets[near], weights[near], scale, variables, places, members, its_moves)
