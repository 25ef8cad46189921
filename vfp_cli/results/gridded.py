"""A run of a model that has `fields`, with those on their grids."""

from typing import Any

import xarray as xr

from vfp_cli.fields.state import FieldState
from vfp_cli.results.labelled import time_index
from vfp_cli.results.reader import Run


def gridded_dataset(run: Run) -> Any:
    """Return each field's members, mean and spread, at every stored time."""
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
