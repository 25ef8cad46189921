"""Problems whose model moves, so that each analysis becomes the next prior."""

from typing import Any

import numpy as np
from numpy.random import Generator

from tests.trust.answers import Kalman, particles
from tests.trust.problem import Problem, SmallModel, gaussian, simulated
from tests.trust.still import around_pole, norm, unit_length
from vfp_cli.support.arrays import Array, Ensemble


def linear(name: str, transition: Array, noise: float, read: slice) -> Problem:
    size = len(transition)
    model = SmallModel(
        gaussian(np.zeros(size), 1),
        lambda x, time, rng: x @ transition.T + noise * rng.standard_normal(x.shape),
        observe=lambda x: x[:, read],
    )
    answer = Kalman(np.zeros(size), np.eye(size), transition, noise**2 * np.eye(size))
    return Problem(name, model, simulated(model, 0.3, 40), 0.3, answer)


def noisy(name: str, model: SmallModel, deviation: float, **keys: Any) -> Problem:
    return Problem(name, model, simulated(model, deviation, 40), deviation, particles(), **keys)


def growth(x: Ensemble, time: float, rng: Generator) -> Ensemble:
    """The benchmark of Gordon, Salmond and Smith (1993)."""
    drift = x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * time)
    return drift + np.sqrt(10) * rng.standard_normal(x.shape)


def lorenz(states: Ensemble, time: float, rng: Generator) -> Ensemble:
    x, y, z = states.T
    for _ in range(25):
        dx, dy, dz = 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z
        x, y, z = x + 0.008 * dx, y + 0.008 * dy, z + 0.008 * dz
    return np.column_stack([x, y, z]) + 0.2 * rng.standard_normal(states.shape)


def swing(states: Ensemble, time: float, rng: Generator) -> Ensemble:
    angle, rate = states.T
    for _ in range(5):
        rate = rate - 0.04 * 9.81 * np.sin(angle)
        angle = angle + 0.04 * rate
    return np.column_stack([angle, rate + 0.1 * rng.standard_normal(len(rate))])


def tumble(states: Ensemble, time: float, rng: Generator) -> Ensemble:
    """A turn about the x axis, and a random walk on the sphere."""
    cos, sin = np.cos(0.4), np.sin(0.4)
    turned = states @ np.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]])
    moved = turned + 0.1 * rng.standard_normal(states.shape)
    return moved / norm(moved)


def logistic(states: Ensemble, time: float, rng: Generator) -> Ensemble:
    """A population, and its unknown rate of growth."""
    size, rate = (states * rng.lognormal(0, [0.1, 0.02], states.shape)).T
    return np.column_stack([size * np.exp(rate * (1 - size / 100)), rate])


def problems() -> list[Problem]:
    ring = 0.7 * np.roll(np.eye(12), 1, axis=1) + 0.25 * np.eye(12)
    wandering = SmallModel(gaussian([0], 2), growth, observe=lambda x: x**2 / 20)
    chaotic = SmallModel(gaussian([1.5, -1.5, 25], 1.4), lorenz, observe=lambda x: x[:, :1])
    pendulum = SmallModel(gaussian([1.5, 0], 0.4), swing, observe=lambda x: np.sin(x[:, :1]))
    direction = SmallModel(
        around_pole(2), tumble, constraints=unit_length, observe=lambda x: x[:, 2:]
    )
    population = SmallModel(
        lambda members, rng: rng.lognormal(np.log([2, 0.2]), [0.8, 0.5], (members, 2)),
        logistic,
        bounds=(0, None),
        observe=lambda x: x[:, :1],
    )
    return [
        linear("an unobserved velocity", np.array([[1.0, 1], [0, 1]]), 0.1, slice(1)),
        noisy("nonlinear growth, x² read", wandering, 1),
        noisy("Lorenz-63, x read", chaotic, 1),
        linear("a ring of 12, 3 read", ring, 0.2, slice(0, 12, 4)),
        noisy("a pendulum, sin θ read", pendulum, 0.1),
        noisy("a walk on a sphere, z read", direction, 0.1),
        noisy("a population and its rate", population, 4),
    ]
