"""Sensors that no filter sees, and by which its analyses are scored."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vfp_cli.models.dynamics.dynamics import Dynamics
from vfp_cli.runs.sources import Measured
from vfp_cli.support.angles import wrapped
from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.errors import SettingError, suggest
from vfp_cli.support.names import fold

DATASETS = "held_out_observations held_out_error held_out_spread held_out_probability"


def holding_out(source: Measured, names: Sequence[object], labels: Sequence[str]) -> Measured:
    """Hold out the sensors of these `names`, which are the model's or the table's `labels`."""
    network, held = source.network, np.zeros(len(labels), bool)
    for name in names:
        matches = [fold(name) == fold(label) for label in labels]
        matches = (
            matches if any(matches) else [fold(name) == fold(label) for label in network.labels]
        )
        if not any(matches):
            problem = f"nothing of the name '{name}' is read. {suggest(str(name), labels)}"
            raise SettingError("observations.held_out", list(names), problem)
        held |= matches
    if held.all():
        raise SettingError("observations.held_out", list(names), "nothing is left to assimilate.")

    def part(chosen: Array) -> Measured:
        kept = np.flatnonzero(chosen)
        return replace(source, network=network.subset(kept), readings=source.readings.columns(kept))

    return replace(part(~held), held_out=part(held)) if names else source


def score_held_out(
    held: Measured, dynamics: Dynamics, cycle: int, analysis: Ensemble
) -> dict[str, Array]:
    """Return the cycle's row of each of the `DATASETS`."""
    readings = held.readings.row(cycle)
    observation = held.observation(dynamics, cycle).resolvable(analysis)
    predicted, shares = observation.predict_all(analysis), np.full(len(readings.values), np.nan)
    if observation:
        shares[observation.present] = observation.share_below(predicted[:, observation.present])
    errors = wrapped(readings.values - predicted.mean(axis=0), held.network.turns)
    if readings.sides is not None:
        errors[readings.sides != 0] = np.nan
    rows = readings.values, errors, predicted.std(axis=0, ddof=1), shares
    return dict(zip(DATASETS.split(), rows, strict=True))
