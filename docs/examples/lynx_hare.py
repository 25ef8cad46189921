"""Lynx and snowshoe hares, with the model and priors of Carpenter's Stan case study."""

import numpy as np
from scipy import stats

STEPS = 10  # in a year


def positive_normal(mean, deviation):
    return stats.truncnorm(-mean / deviation, np.inf, mean, deviation)


class LotkaVolterra:
    """The two populations, in thousands of pelts. The model has no noise."""

    state_names = ("hare", "lynx")
    bounds = (0, None)
    priors = {
        "alpha": positive_normal(1, 0.5),
        "beta": positive_normal(0.05, 0.05),
        "gamma": positive_normal(1, 0.5),
        "delta": positive_normal(0.05, 0.05),
        "first_hare": stats.lognorm(1, scale=10),
        "first_lynx": stats.lognorm(1, scale=10),
        "hare_error": stats.lognorm(1, scale=np.exp(-1)),
        "lynx_error": stats.lognorm(1, scale=np.exp(-1)),
    }

    def initial_ensemble(self, members, rng, parameters):
        return np.column_stack([parameters["first_hare"], parameters["first_lynx"]])

    def forecast(self, ensemble, start, stop, rng, parameters):
        """By the classical Runge-Kutta method in the logarithms, so that both stay positive."""
        alone = np.array([parameters["alpha"], -parameters["gamma"]])
        meeting = np.array([-parameters["beta"], parameters["delta"]])

        def growth(logs):
            return alone + meeting * np.exp(logs[::-1].clip(max=20))

        steps = int(np.ceil((stop - start) * STEPS))
        logs, step = np.log(ensemble.T.clip(1e-9)), (stop - start) / steps
        for _ in range(steps):
            first = growth(logs)
            second = growth(logs + step / 2 * first)
            third = growth(logs + step / 2 * second)
            logs = logs + step / 6 * (first + 2 * second + 2 * third + growth(logs + step * third))
        return np.exp(logs.T.clip(-20, 20))

    def observation_deviation(self, predicted, parameters):
        return np.column_stack([parameters["hare_error"], parameters["lynx_error"]])
