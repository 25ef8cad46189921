"""A run as pandas and xarray hold it, with names and dates on every axis."""

from typing import Any

import numpy as np
import pandas as pd

from vfp_cli.reports.export import estimate_names, statistics
from vfp_cli.runs.store.layout import CHECKPOINT, FLAGS
from vfp_cli.runs.store.run import Run
from vfp_cli.support.arrays import Array
from vfp_cli.support.clock import SECONDS, STANDARD, TIME_OF_DAY, Clock

_LABELS = {"state", "observation", "input", "held_out"}
"""The dimensions that have names."""


def time_index(clock: Clock, times: Array) -> pd.Index:
    """Return dates where the `clock` has them, and else the numbers."""
    if not clock.origin:
        return pd.Index(times, name="time")
    if clock.calendar not in (STANDARD, TIME_OF_DAY):
        import cftime
        import xarray as xr

        dates = cftime.num2date(times, f"{clock.unit}s since {clock.origin}", clock.calendar)
        return xr.CFTimeIndex(dates, name="date")
    spans = pd.TimedeltaIndex(np.rint(times * (1e6 * SECONDS[clock.unit])).astype("m8[us]"))
    origin = (pd.Timestamp if clock.calendar == STANDARD else pd.Timedelta)(clock.origin)
    return (origin + spans).rename("date")


def frame_of(clock: Clock, times: Array, names: list[str], table: Array) -> pd.DataFrame:
    """Make a DataFrame of a table. Beside an index of dates, the times are the first column."""
    frame = pd.DataFrame(table, time_index(clock, times), names)
    if clock.origin:
        frame.insert(0, "time", times)
    return frame


def estimate_frame(run: Run) -> pd.DataFrame:
    """Return the columns of `vfp export`."""
    times, parts = run["time"][run["snapshot_cycle"]], []
    kinds = ["", "smoothed_"] if "smoothed_ensemble" in run else [""]
    for kind in kinds:
        table = statistics(run[f"{kind}ensemble"])
        parts.append(np.pad(table, ((0, len(times) - len(table)), (0, 0)), constant_values=np.nan))
    return frame_of(run.clock, times, estimate_names(run.state_names, kinds), np.hstack(parts))


def dataset_of(run: Run) -> Any:
    """Return the run as a Dataset.

    The cycles are the dimension `time`. So are the stored states, if every cycle has one.
    """
    import xarray as xr

    stored = run["snapshot_cycle"]
    renamed = {"cycle": "time"} | ({"snapshot": "time"} if len(stored) == run.done else {})
    times = time_index(run.clock, run["time"]).rename("time")
    coordinates = {"time": times, "elapsed": ("time", run["time"]), "state": run.state_names}
    coordinates |= {} if "snapshot" in renamed else {"snapshot": times[stored].rename("snapshot")}
    coordinates |= {
        label: list(run[f"{label}_names"]) for label in _LABELS if f"{label}_names" in run
    }
    if "observation" not in coordinates:
        coordinates["observation"] = [run.state_names[index] for index in run["observed_index"]]
    variables = {}
    for name in sorted(run.names - {"time", "snapshot_cycle", "cycles_done"}):
        dimensions = run.dimensions(name)
        if (
            name == "fields"
            or name.startswith(CHECKPOINT)
            or name.endswith("_names")
            or dimensions == (name,)
        ):
            continue
        values, axes = run[name], [renamed.get(dimension, dimension) for dimension in dimensions]
        if name.startswith("smoothed") and run.smoothed < run.done:
            lacking = (len(stored) if dimensions[0] == "snapshot" else run.done) - len(values)
            values = np.concatenate([values, np.full((lacking, *values.shape[1:]), np.nan)])
        variables[name] = axes, values, _flags(name)
    return xr.Dataset(variables, coordinates, {"status": run.status, "spinup": run.spinup})


def _flags(name: str) -> dict[str, Any]:
    if (codes := FLAGS.get(name)) is None:
        return {}
    meanings = " ".join(code.name.lower() for code in codes)
    return {"flag_values": np.array(list(codes)), "flag_meanings": meanings}


def gridded_dataset(run: Run) -> Any:
    """Return each field's members, mean and spread, at every stored time."""
    import xarray as xr

    from vfp_cli.numerics.grids.state import FieldState

    state, variables = FieldState.unpacked(run["fields"]), {}
    ensemble = run["ensemble"]
    stacks = {"": ensemble, "_mean": run["mean"], "_spread": ensemble.std(axis=1, ddof=1)}
    member = state.member
    for name, field in state.fields.items():
        kept = [dimension for dimension in field.dimensions if dimension != field.time]
        for suffix, stack in stacks.items():
            front = ["time", "member"][: stack.ndim - 1]
            shape = *stack.shape[:-1], *(member.sizes[dimension] for dimension in kept)
            values = state.values(stack, name).reshape(shape)
            variables[name + suffix] = [*front, *kept], values, member[name].attrs
    time_names = {field.time for field in state.fields.values()} | {"time"}
    coordinates = {
        name: coordinate.variable
        for name, coordinate in member.coords.items()
        if not time_names & {name, *coordinate.dims}
    }
    times = time_index(run.clock, run["time"][run["snapshot_cycle"]]).rename("time")
    return xr.Dataset(variables, coordinates | {"time": times})
