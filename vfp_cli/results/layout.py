"""`run.h5`, format 1: which datasets a run has, and their dimensions."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vfp_cli.arrays import Array
from vfp_cli.experiment.loop import Experiment
from vfp_cli.experiment.sources import Twin

FORMAT_VERSION = 1
FILE_NAME = "run.h5"
CHECKPOINT = "checkpoint_"
"""The prefix of what resuming needs. It has two slots, so a kill can spoil only the unused one."""

_INTEGERS = ("flow_steps", "projection_failures", "lost_track", "unconverged", "rank_counts")
_ALWAYS = {
    ("cycle",): "time spread crmse violation flow_steps projection_failures inflation "
    "forecast_error innovation_ratio lost_track unconverged",
    ("cycle", "observation"): "observations innovation innovation_spread",
    ("snapshot", "state"): "mean",
    ("snapshot", "member", "state"): "ensemble",
    ("state",): "time_mean",
    ("slot",): "checkpoint_cycle checkpoint_inflation checkpoint_surprise checkpoint_lost "
    "checkpoint_sum_crmse",
    ("slot", "state"): "checkpoint_sum_mean",
    ("slot", "member", "state"): "checkpoint_ensemble",
}
_WITH_TRUTH = {
    ("cycle",): "rmse member_error mean_error crps",
    ("cycle", "rank"): "rank_counts",
    ("snapshot", "state"): "truth",
    ("state",): "time_mean_truth",
    ("slot",): "checkpoint_sum_rmse",
    ("slot", "state"): "checkpoint_truth checkpoint_sum_truth",
}


_SMOOTHED = {
    ("cycle",): "smoothed_violation smoothed_projection_failures",
    ("snapshot", "member", "state"): "smoothed_ensemble",
    ("slot", "lag", "member", "state"): "checkpoint_window_smoothed checkpoint_window_filtered",
}
_SMOOTHED_WITH_TRUTH = {
    ("cycle",): "smoothed_mean_error",
    ("slot", "lag", "state"): "checkpoint_window_truths",
}


@dataclass(frozen=True)
class Layout:
    """`datasets` are filled as the run goes; `constants` are known at its start."""

    sizes: dict[str, int]
    datasets: dict[str, tuple[str, ...]]
    every: int
    constants: dict[str, tuple[tuple[str, ...], Array]] = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.sizes[dimension] for dimension in self.datasets[name])

    @staticmethod
    def dtype(name: str) -> np.dtype:
        return np.dtype("<i8" if name.endswith(_INTEGERS) else "<f8")

    @property
    def file_bytes(self) -> int:
        values = sum(math.prod(self.shape(name)) for name in self.datasets)
        return 8 * (values + sum(self.sizes.values())) + 2**17


def plan_layout(experiment: Experiment, every: int) -> Layout:
    model, source = experiment.model, experiment.source
    network, has_truth = source.network, isinstance(source, Twin)
    tables = [_ALWAYS, _WITH_TRUTH] if has_truth else [_ALWAYS]
    if experiment.lag:
        tables += [_SMOOTHED, _SMOOTHED_WITH_TRUTH] if has_truth else [_SMOOTHED]
    for group in model.feasible_set.groups:
        tables.append({("cycle",): f"crmse_{group}", ("slot",): f"checkpoint_sum_crmse_{group}"})
    datasets = {
        name: dimensions
        for table in tables
        for dimensions, names in table.items()
        for name in names.split()
    }
    sizes = {
        "cycle": source.cycles,
        "snapshot": -(-source.cycles // every),
        "member": experiment.members,
        "rank": experiment.members + 1,
        "state": model.state_size,
        "observation": len(network.indices),
        "slot": 2,
        "lag": min(experiment.lag, source.cycles),
    }
    constants: dict[str, tuple[tuple[str, ...], Array]] = {
        "observation_variance": (("observation",), network.noise.variance)
    }
    if network.observer is None:
        constants["observed_index"] = ("observation",), network.indices
    for dimension, names in (("state", model.state_names), ("observation", network.names)):
        if names is not None:
            constants[f"{dimension}_names"] = (dimension,), np.array(names, object)
    if (coordinates := model.geometry.coordinates) is not None:
        constants["location"] = ("state", "axis"), coordinates
        sizes["axis"] = coordinates.shape[1]
    used = {name for dimensions in datasets.values() for name in dimensions} | {"axis"}
    sizes = {name: size for name, size in sizes.items() if name in used}
    attributes = {"view": model.view, "time_origin": getattr(source, "origin", "")}
    return Layout(sizes, datasets, every, constants, attributes)
