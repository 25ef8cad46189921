"""An epidemic in a closed school of 763 pupils, with an unknown contact rate."""

import numpy as np

PUPILS = 763


class SIR:
    """Susceptible, infected and recovered pupils. The contact rate `beta` is a fourth variable."""

    state_names = ("S", "I", "R", "beta")
    bounds = (0.0, None)

    def __init__(self, beta=1.8, recovery=0.48, drift=0.1, noise=0.15):
        self.beta, self.recovery, self.drift, self.noise = beta, recovery, drift, noise

    def initial_ensemble(self, members, rng):
        infected = 2 * rng.lognormal(0, 0.6, members)
        beta = self.beta * rng.lognormal(0, 0.2, members)
        return np.column_stack([PUPILS - infected, infected, np.zeros(members), beta])

    def forecast(self, ensemble, start, stop, rng):
        s, i, r, beta = ensemble.T
        days = stop - start
        # Model noise: the contact rate wanders, and each stretch has its own recovery rate.
        beta = beta * rng.lognormal(0, self.drift * np.sqrt(days), len(beta))
        recovery = self.recovery * rng.lognormal(0, self.noise, len(beta))
        steps = int(np.ceil(days / 0.02))
        for _ in range(steps):
            falling_ill = beta * s * i / PUPILS * days / steps
            recovering = recovery * i * days / steps
            s, i, r = s - falling_ill, i + falling_ill - recovering, r + recovering
        return np.column_stack([s, i, r, beta])

    def constraints(self, ensemble):
        return ensemble[:, :3].sum(axis=1, keepdims=True) - PUPILS
