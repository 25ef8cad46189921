"""Measles in a town of 38,000, as in King and Ionides' course on simulation-based inference."""

import numpy as np
from scipy import stats

PEOPLE = 38_000
RECOVERY = 2.0  # a week
STEPS = 7  # in a week


class Measles:
    """The susceptible, the infected, and those who have recovered since the last report."""

    state_names = ("S", "I", "recovered")
    integer_names = state_names
    total_names = ("recovered",)
    bounds = (0, None)
    observation_names = ("cases",)
    priors = {
        "contact": stats.uniform(1, 79),
        "reported": stats.uniform(0, 1),
        "susceptible": stats.uniform(0, 1),
    }

    def initial_ensemble(self, members, rng, parameters):
        susceptible = np.rint(parameters["susceptible"] * PEOPLE)
        return np.column_stack([susceptible, np.ones(members), np.zeros(members)])

    def forecast(self, ensemble, start, stop, rng, parameters):
        susceptible, infected, recovered = ensemble.T.astype(int)
        steps = int(np.ceil((stop - start) * STEPS - 1e-9))
        step = (stop - start) / steps
        for _ in range(steps):
            risk = -np.expm1(-parameters["contact"] * step / PEOPLE * infected)
            falling_ill = rng.binomial(susceptible, risk)
            recovering = rng.binomial(infected, -np.expm1(-RECOVERY * step))
            susceptible = susceptible - falling_ill
            infected = infected + falling_ill - recovering
            recovered = recovered + recovering
        return np.column_stack([susceptible, infected, recovered])

    def observe(self, ensemble, parameters):
        return (parameters["reported"] * ensemble[:, 2])[:, None]
