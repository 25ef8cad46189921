"""A laboratory double pendulum, with the constants of Kaheman et al. (arXiv 2205.06231)."""

import numpy as np

from vfp_cli.models.arms import COUPLING, INNER, INNER_WEIGHT, LENGTH, OUTER, OUTER_WEIGHT, START

PIVOT_FRICTION, JOINT_FRICTION = 2.3714e-4, 1e-5
MARKER = 0.22
"""How far down the second arm the observed point is, in metres."""


def tendency(states):
    """Of the two angles from straight down, p and q, and their rates; a column for each member."""
    p, q, dp, dq = states
    cross, turning = COUPLING * np.cos(p - q), COUPLING * np.sin(p - q)
    joint = JOINT_FRICTION * (dq - dp)
    torques = (
        -turning * dq**2 - INNER_WEIGHT * np.sin(p) - PIVOT_FRICTION * dp + joint,
        turning * dp**2 - OUTER_WEIGHT * np.sin(q) - joint,
    )
    inner, outer = OUTER * torques[0] - cross * torques[1], INNER * torques[1] - cross * torques[0]
    determinant = INNER * OUTER - cross**2
    return np.array([dp, dq, inner / determinant, outer / determinant])


def swing(states, duration):
    """The classical Runge-Kutta method, in steps of at most 0.01 s."""
    steps = max(1, int(np.ceil(duration / 0.01 - 1e-6)))
    h = duration / steps
    for _ in range(steps):
        a = tendency(states)
        b = tendency(states + h / 2 * a)
        c = tendency(states + h / 2 * b)
        d = tendency(states + h * c)
        states = states + h / 6 * (a + 2 * b + 2 * c + d)
    return states


def as_vectors(p, q, dp, dq):
    return np.column_stack([np.sin(p), -np.cos(p), np.sin(q), -np.cos(q), dp, dq])


class LabPendulum:
    """The state is each arm's unit vector, and the two rates, which get `noise`·√Δt."""

    state_names = ("x1", "y1", "x2", "y2", "rate1", "rate2")
    observation_names = ("x", "y")

    def __init__(self, noise=0.3):
        self.noise = noise

    def initial_ensemble(self, members, rng):
        return as_vectors(*rng.normal(START, [0.2, 0.2, 1, 1], (members, 4)).T)

    def forecast(self, ensemble, start, stop, rng):
        x1, y1, x2, y2, rate1, rate2 = ensemble.T
        states = np.array([np.arctan2(x1, -y1), np.arctan2(x2, -y2), rate1, rate2])
        states = swing(states, stop - start)
        states[2:] += self.noise * np.sqrt(stop - start) * rng.normal(size=(2, len(ensemble)))
        return as_vectors(*states)

    def constraints(self, ensemble):
        return np.square(ensemble[:, :4]).reshape(-1, 2, 2).sum(axis=2) - 1

    def observe(self, ensemble):
        return LENGTH * ensemble[:, :2] + MARKER * ensemble[:, 2:4]
