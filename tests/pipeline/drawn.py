"""A model that has any chosen set of features, and a record of observations for it."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

FEATURES = (
    *("constraints", "bounds", "priors", "inputs", "impulses"),
    *("totals", "angles", "subjects", "held_out", "fields"),
)
NAMES = ("level", "rest", "spilt", "heading")
PLACES = np.arange(4.0)


class Drawn:
    """A leaking level, its complement to ten, what has leaked, and a drifting heading."""

    def __init__(self, features=(), noise=0.1):
        self.noise = noise
        if "fields" in features:
            self.fields = xr.Dataset({"depth": ("x", np.zeros(4))}, {"x": PLACES})
        self.state_names = NAMES
        self.input_names = ["rain"] * ("inputs" in features) + ["dose"] * ("impulses" in features)
        optional = {
            "constraints": ("constraints", lambda members: members[:, :1] + members[:, 1:2] - 10),
            "bounds": ("bounds", ([0, None, 0, None], None)),
            "priors": ("priors", {"rate": stats.lognorm(0.3, 0, 0.1)}),
            "impulses": ("impulse_names", ["dose"]),
            "totals": ("total_names", ["spilt"]),
            "angles": ("angles", {"heading": 360}),
        }
        vars(self).update(optional[feature] for feature in features if feature in optional)

    def initial_ensemble(self, members, rng):
        level, heading = rng.uniform(4, 6, members), rng.normal(358, 3, members)
        return np.column_stack([level, 10 - level, rng.uniform(0, 0.1, members), heading])

    def forecast(self, ensemble, start, stop, rng, inputs, parameters=None):
        level = ensemble[:, 0] + inputs.get("dose", 0) + inputs.get("rain", 0) * (stop - start)
        rate = parameters["rate"] if parameters else 0.1
        spilt = rate * (stop - start) * level * rng.lognormal(0, self.noise, len(level))
        heading = ensemble[:, 3] + rng.normal(1, 1, len(level))
        return np.column_stack([level - spilt, 10 - level + spilt, ensemble[:, 2] + spilt, heading])


def tables(features, seed, rows=5):
    """Return the observations and the inputs, which reach past them; None if there are none."""
    rng, times = np.random.default_rng(seed), np.arange(rows + 3.0)
    inputs = pd.DataFrame({"time": times, "rain": rng.uniform(0, 0.3, len(times))})
    inputs["dose"] = np.where(times == 1, 0.5, np.nan)
    unused = [
        name
        for name, feature in (("rain", "inputs"), ("dose", "impulses"))
        if feature not in features
    ]
    inputs = inputs.drop(columns=unused)
    times = times[:rows]
    record = pd.DataFrame({"time": times, "level": 5 - 0.3 * times, "heading": 358 + times})
    record["rest"] = 10 - record["level"]
    record.iloc[:, 1:] += rng.normal(0, 0.3, (rows, 3))
    record.loc[2, ["level", "heading"]] = np.nan
    if "angles" in features:
        record["heading"] %= 360
    if "fields" in features:
        record = pd.DataFrame({"time": times, "variable": "depth", "x": rng.uniform(0, 1, rows)})
        record = record.assign(value=rng.normal(5, 0.3, rows), held_out=0)
        record = pd.concat([record, record.assign(x=0.5, held_out=int("held_out" in features))])
    if "subjects" in features:
        record = pd.concat([record.assign(id="a"), record.assign(id="b")])
    return record.sort_values("time", kind="stable").round(3), None if len(
        unused
    ) == 2 else inputs.round(3)
