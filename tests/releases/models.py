"""Small models of each kind, written against the released interface alone.

The stored results in `tests/data` hold a digest of this file, so it must not change.
"""

import numpy as np
from scipy import stats


class Walk:
    state_names = ("level", "trend")

    def __init__(self, noise=0.3):
        self.noise = noise

    def initial_ensemble(self, members, rng):
        return rng.normal([5, 0], [1, 0.3], (members, 2))

    def forecast(self, ensemble, start, stop, rng):
        moved = ensemble @ np.array([[1, 0], [stop - start, 0.9]])
        return moved + self.noise * np.sqrt(stop - start) * rng.normal(size=ensemble.shape)


class Circle:
    state_names = ("east", "north")
    observation_names = ("height",)
    bounds = (-2, 2)

    def initial_ensemble(self, members, rng):
        angles = rng.normal(0.5, 0.3, members)
        return np.column_stack([np.cos(angles), np.sin(angles)])

    def forecast(self, ensemble, start, stop, rng):
        angles = np.arctan2(ensemble[:, 1], ensemble[:, 0]) + 0.1 * (stop - start)
        angles += rng.normal(0, 0.05, len(ensemble))
        return np.column_stack([np.cos(angles), np.sin(angles)])

    def constraints(self, ensemble):
        return np.square(ensemble).sum(axis=1, keepdims=True) - 1

    def observe(self, ensemble):
        return ensemble[:, 1:] ** 3


class Tank:
    state_names = ("level", "spilt")
    input_names = ("rain", "dose")
    impulse_names = ("dose",)
    total_names = ("spilt",)

    def initial_ensemble(self, members, rng):
        return np.column_stack([rng.normal(5, 1, members), np.zeros(members)])

    def forecast(self, ensemble, start, stop, rng, inputs):
        level = ensemble[:, 0] + inputs["dose"] + inputs["rain"] * (stop - start)
        spilt = 0.2 * (stop - start) * level + rng.normal(0, 0.1, len(level))
        return np.column_stack([level - spilt, ensemble[:, 1] + spilt])


class Compass:
    state_names = ("heading",)
    angles = {"heading": 360}

    def initial_ensemble(self, members, rng):
        return rng.normal(355, 8, (members, 1)) % 360

    def forecast(self, ensemble, start, stop, rng):
        return (ensemble + rng.normal(1, 2, ensemble.shape)) % 360

    def residual(self, observed, predicted):
        return (observed - predicted + 180) % 360 - 180


class Decay:
    state_names = ("level",)
    priors = {"rate": stats.lognorm(0.5, 0, 0.1)}

    def __init__(self, noise=0.0):
        self.noise = noise

    def initial_ensemble(self, members, rng):
        return np.full((members, 1), 6.0)

    def forecast(self, ensemble, start, stop, rng, parameters):
        moved = ensemble * np.exp(-parameters["rate"] * (stop - start))[:, None]
        return moved + rng.normal(0, self.noise, moved.shape) if self.noise else moved


class Shift:
    """A user's filter: every member moves halfway to the first observation."""

    def analyse(self, forecast, observation, manifold, rng):
        forecast[:, 0] += (observation.values[0] - forecast[:, 0]) / 2
        return forecast
