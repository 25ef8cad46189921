"""Rainfall to discharge through four stores: the soil, two quick reservoirs, and a slow one."""

import numpy as np

LITRES_A_SECOND = 1.783e6 / 86400
"""For 1 mm a day on the catchment's 1.783 km²."""


class River:
    """Stores are in mm, and one call of `forecast` is one day.

    The soil holds up to `capacity`, and sheds more of the rain the fuller it is. A `share` of that
    goes the quick way. `quick` and `slow` are the parts of a reservoir that drain in a day. `noise`
    is the reservoirs' relative error in a day, and `storms` is the rain's.
    """

    state_names = ("soil", "upper", "lower", "ground")
    input_names = ("rain", "evaporation")
    observation_names = ("discharge",)
    bounds = (0.0, None)

    def __init__(
        self, capacity=160, shape=7, share=0.68, quick=0.4, slow=0.019, noise=0.2, storms=0.5
    ):
        self.capacity, self.shape, self.share = capacity, shape, share
        self.quick, self.slow, self.noise, self.storms = quick, slow, noise, storms

    def initial_ensemble(self, members, rng):
        return [self.capacity / 2, 1, 1, 5] * rng.lognormal(0, [0.2, 0.5, 0.5, 0.5], (members, 4))

    def forecast(self, ensemble, start, stop, rng, inputs):
        soil, upper, lower, ground = ensemble.T
        wetness = np.minimum(soil / self.capacity, 1)
        rain = inputs["rain"] * rng.lognormal(-(self.storms**2) / 2, self.storms, len(soil))
        runoff = rain * wetness**self.shape
        soil = np.maximum(soil + rain - runoff - inputs["evaporation"] * wetness, 0)
        upper = upper + self.share * runoff
        lower = (1 - self.quick) * lower + self.quick * upper
        ground = (1 - self.slow) * ground + (1 - self.share) * runoff
        stores = np.column_stack([soil, (1 - self.quick) * upper, lower, ground])
        deviation = self.noise * np.array([0.05, 1, 1, 0.5])
        return stores * rng.lognormal(-(deviation**2) / 2, deviation, stores.shape)

    def observe(self, ensemble):
        return LITRES_A_SECOND * ensemble[:, 2:] @ [[self.quick], [self.slow]]
