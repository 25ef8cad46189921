"""`run.h5`, format 1: which datasets a run has, and their dimensions."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vfp_cli.filters.method import MethodName, ResultCode
from vfp_cli.runs.experiment import Experiment
from vfp_cli.runs.moving import MovingSensors
from vfp_cli.runs.scoring import held_out
from vfp_cli.runs.sources import Measured, Twin
from vfp_cli.support.arrays import Array

FORMAT_VERSION = 1
FILE_NAME = "run.h5"
FIT_PLAN, INFER_PLAN, INFERRED = "fit-plan.json", "infer-plan.json", "infer.json"
ANALYSED = "statistics.nc"
"""The file that marks the folder of `vfp analyse`."""
POSTERIOR = "posterior"
"""The name of the filter whose parameters are the draws of an inference."""
CHECKPOINT = "checkpoint_"
"""The prefix of what resuming needs. It has two slots, so a kill can spoil only the unused one."""

_INTEGERS = (
    *("flow_steps", "projection_failures", "lost_track", "unconverged", "rank_counts"),
    *("model_runs", "failed_members", "iterations", "degenerate", "undersampled"),
    *("method", "result_code", "sampler_stages", "function_rows", "rejected"),
)
_IN_CYCLES = ("lag", "leg", "lagged_age")
"""The dimensions of a filter's memory that need be no longer than the run."""
FLAGS = {"method": MethodName, "result_code": ResultCode}
"""The datasets of codes, which name them in the CF conventions' way."""
_ALWAYS = {
    ("cycle",): "time spread crmse violation flow_steps projection_failures inflation model_runs "
    "failed_members forecast_error innovation_ratio log_likelihood lost_track unconverged "
    "undersampled method result_code sampler_stages function_rows",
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
_WITHOUT_TRUTH = {("cycle", "observation"): "forecast_probability"}
_SMOOTHED = {
    ("cycle",): "smoothed_violation smoothed_projection_failures",
    ("snapshot", "member", "state"): "smoothed_ensemble",
}
_SMOOTHED_WITH_TRUTH = {
    ("cycle",): "smoothed_mean_error",
    ("slot", "lag", "state"): "checkpoint_window_truths",
}
_WITH_ANGLES = {
    ("slot", "state"): "checkpoint_sum_cos_mean checkpoint_sum_sin_mean checkpoint_sum_cos_truth "
    "checkpoint_sum_sin_truth"
}

Constants = dict[str, tuple[tuple[str, ...], Array]]


@dataclass(frozen=True)
class Layout:
    """The contents of a file.

    `datasets` are filled as the run goes; `constants` are known at its start.
    """

    sizes: dict[str, int]
    datasets: dict[str, tuple[str, ...]]
    every: int
    constants: Constants = field(default_factory=dict)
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


def plan_layout(experiment: Experiment) -> Layout:
    every = experiment.spec.output.every
    model, source, storage = experiment.model, experiment.source, experiment.filter.storage
    datasets, constants = _datasets(experiment), _constants(experiment)
    sizes = {
        "cycle": source.cycles,
        "snapshot": -(-source.cycles // every),
        "member": experiment.members,
        "rank": experiment.members + 1,
        "state": model.state_size,
        "observation": len(source.network.indices),
        "slot": 2,
    }
    if source.held_out is not None:
        sizes["held_out"] = len(source.held_out.network.indices)
    sizes |= storage.sizes
    sizes |= {name: min(sizes[name], source.cycles) for name in _IN_CYCLES if name in sizes}
    used = {name for dimensions in datasets.values() for name in dimensions}
    sizes = {name: size for name, size in sizes.items() if name in used}
    for dimensions, values in constants.values():
        sizes |= dict(zip(dimensions, values.shape, strict=True))
    attributes = {"view": "fields" if model.geometry.fields else model.view} | {
        f"time_{key}": value for key, value in vars(source.clock).items()
    }
    if source.network.model_deviation:
        attributes["errors"] = "the model's own"
    return Layout(sizes, datasets, every, constants, attributes)


def _datasets(experiment: Experiment) -> dict[str, tuple[str, ...]]:
    model, storage = experiment.model, experiment.filter.storage
    has_truth = isinstance(experiment.source, Twin)
    tables: list[Any] = [_ALWAYS, _WITH_TRUTH if has_truth else _WITHOUT_TRUTH]
    if "lag" in storage.sizes:
        tables += [_SMOOTHED, _SMOOTHED_WITH_TRUTH] if has_truth else [_SMOOTHED]
    if experiment.source.held_out is not None:
        tables.append({("cycle", "held_out"): held_out.DATASETS})
    if experiment.source.network.reject:
        tables.append({("cycle",): "rejected"})
    if model.state_angles is not None:
        tables.append(_WITH_ANGLES)
    for group in model.feasible_set.groups:
        tables.append({("cycle",): f"crmse_{group}", ("slot",): f"checkpoint_sum_crmse_{group}"})
    datasets = {
        name: dimensions
        for table in tables
        for dimensions, names in table.items()
        for name in names.split()
    }
    datasets |= {CHECKPOINT + name: ("slot", *axes) for name, axes in storage.memory.items()}
    return datasets | dict.fromkeys(storage.columns, ("cycle",))


def _constants(experiment: Experiment) -> Constants:
    model, source = experiment.model, experiment.source
    network, angles = source.network, model.state_angles

    def text(names: Any) -> Array | None:
        return np.array(names, object) if names else None

    inputs = deviations = sides = None
    if isinstance(source, Measured):
        deviations, sides = source.readings.deviations, source.readings.sides
        if model.input_names:
            times = enumerate(source.readings.times.tolist())
            inputs = np.array([[*source.inputs.at(time, cycle).values()] for cycle, time in times])
    offered: dict[str, tuple[tuple[str, ...], Any]] = {
        "observation_variance": (("observation",), network.noise.variance),
        "observed_index": (
            ("observation",),
            None if model.observes or source.moves else network.indices,
        ),
        "observation_names": (("observation",), text(network.names)),
        "observation_turn": (("observation",), network.turns),
        "observation_deviation": (("cycle", "observation"), deviations),
        "observation_side": (("cycle", "observation"), sides),
        "held_out_names": (("held_out",), text(source.held_out and source.held_out.network.labels)),
        "state_names": (("state",), text(model.state_names)),
        "state_turn": (("state",), angles and angles.turns),
        "location": (("state", "axis"), model.geometry.coordinates),
        "input_names": (("input",), None if inputs is None else text(list(source.inputs.series))),
        "inputs": (("cycle", "input"), inputs),
    }
    if isinstance(source, MovingSensors):
        offered |= source.constants()
    if (state := model.geometry.fields) is not None:
        offered["fields"] = ("byte",), np.frombuffer(state.packed, np.uint8)
    return {name: entry for name, entry in offered.items() if entry[1] is not None}
