"""What a pickled `Assimilator` holds, and how those of earlier releases are brought up to date."""

from dataclasses import replace
from typing import Any, TypedDict, cast

import numpy as np

from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError

VERSION = 1


class SavedState(TypedDict):
    """Whatever changes here needs a new `VERSION`, and a step in `upgraded`.

    Attributes:
        arguments: Those that were given to the constructor, with `start` as a number.
        sample: The members on which the model was tried.
        observed: Whether anything was observed at each of the `times`.
        inputs: Each input's value at each of the `times`.
        state: The filter's next cycle, its members and its memory.
        ensemble: The latest analysis, as it is reported.
        scorer: The running sums of the scores.
        notices: The kinds of warning that have been given.
        attributes: `scores`, `warnings`, and whatever a user or a subclass has added.
    """

    version: int
    arguments: dict[str, Any]
    sample: Array | None
    clock: dict[str, str]
    times: list[float]
    observed: list[bool]
    inputs: dict[str, list[float]]
    state: tuple[int, Array, dict[str, Array]] | None
    ensemble: Array | None
    scorer: dict[str, Array]
    notices: set[str]
    attributes: dict[str, Any]


def upgraded(pickled: dict[str, Any]) -> SavedState:
    if "_preset" in pickled:
        return _from_attributes(dict(pickled))
    if pickled["version"] > VERSION:
        raise InputError("this Assimilator was pickled by a newer vfp. Upgrade vfp.")
    return cast(SavedState, pickled)


def _from_attributes(old: dict[str, Any]) -> SavedState:
    """Read the two forms without a version, which held every internal object.

    Those whose classes are gone arrive as the placeholders of `former_modules`.
    """
    dynamics, network, model = (old.pop(name) for name in ("dynamics", "network", "model"))
    times, state, start = old.pop("_times"), old.pop("state"), old.pop("_start", None)
    arguments = {
        "model": model,
        "observed": network.indices.tolist(),
        "filter": old.pop("_preset"),
        "likelihood": network.likelihood,
        "members": old.pop("members"),
        "seed": dynamics.streams.seed,
        "holds": dynamics.inputs.holds,
        "forecasting": dynamics.forecasting,
    }
    if hasattr(preset := arguments["filter"], "localise"):
        arguments["filter"] = replace(preset, localise=False)
    if old.pop("_has_variance"):
        arguments["variance"] = np.array(network.noise.covariance)
    if start is not None:
        arguments["start"] = start
    if "user" in vars(model):
        arguments["model"] = model.user.inner
        if parameters := vars(model).get("parameters"):
            priors = {name: prior.distribution for name, prior in parameters.priors.items()}
            arguments["priors"] = priors | dict(parameters.fixed)
    saved: SavedState = {
        "version": VERSION,
        "arguments": arguments,
        "sample": vars(model).get("sample") if "user" in vars(model) else None,
        "clock": vars(old.pop("_clock")) if "_clock" in old else {},
        "times": times,
        "observed": old.pop("_read", [True] * len(times)),
        "inputs": {name: series.values for name, series in dynamics.inputs.series.items()},
        "state": None if state is None else (state.cycle, state.ensemble, dict(state.memory)),
        "ensemble": old.pop("_ensemble"),
        "scorer": old.pop("scorer").memory,
        "notices": old.pop("_notifier").given,
        "attributes": {"warnings": ()},
    }
    for name in ("filter", "_checked", "_lag"):
        old.pop(name, None)
    saved["attributes"] |= old
    return saved
