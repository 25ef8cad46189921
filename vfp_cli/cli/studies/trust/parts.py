"""Small dynamical systems with random coefficients, from which a problem is composed.

Each function draws one `Part`. A step takes one unit of time.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from vfp_cli.support.arrays import Array, Ensemble, Function


@dataclass(frozen=True)
class LinearGaussian:
    """x′ = transition·x + noise·ε, from the prior x = mean + root·ε, where ε is N(0, I)."""

    transition: Array
    noise: Array
    mean: Array
    root: Array


@dataclass(frozen=True)
class Part:
    """A few variables that move by themselves.

    Attributes:
        signals: A sensor may read any of these weighted sums of the variables. Each is of order 1.
        linear: The part's matrices, if it is linear and Gaussian.
        from_normal: For a part without noise, the first state as a function of standard normal
            numbers. It has `unknowns` of those.
        constraint: A function that is zero on the part's manifold.
    """

    draw: Callable[[int, Generator], Ensemble]
    step: Callable[[Ensemble, Generator], Ensemble]
    signals: Array
    linear: LinearGaussian | None = None
    from_normal: Function | None = None
    unknowns: int = 0
    bounds: tuple[float, float] = (-np.inf, np.inf)
    constraint: Function | None = None

    @property
    def size(self) -> int:
        return self.signals.shape[1]


def _first(size: int, scale: float = 1.0) -> Array:
    """Return the signals of a part of which only the first variable can be read."""
    return scale * np.eye(size)[:1]


def _between(rng: Generator, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _linear(transition: Array, noise: Array, root: Array, signals: Array) -> Part:
    def draw(count: int, rng: Generator) -> Ensemble:
        return rng.standard_normal((count, root.shape[1])) @ root.T

    def step(states: Ensemble, rng: Generator) -> Ensemble:
        moved = states @ transition.T
        if noise.any():
            moved += rng.standard_normal((len(states), noise.shape[1])) @ noise.T
        return moved

    return Part(draw, step, signals, LinearGaussian(transition, noise, np.zeros(len(root)), root))


def _without_noise(from_normal: Function, unknowns: int, step: Function, signals: Array) -> Part:
    return Part(
        draw=lambda count, rng: from_normal(rng.standard_normal((count, unknowns))),
        step=lambda states, rng: step(states),
        signals=signals,
        from_normal=from_normal,
        unknowns=unknowns,
    )


def level(rng: Generator) -> Part:
    """Draw a random walk, or one that is drawn back to zero."""
    memory, noise = rng.choice([1.0, rng.uniform(0.6, 0.98)]), _between(rng, 0.05, 0.6)
    return _linear(np.array([[memory]]), np.array([[noise]]), np.eye(1), _first(1))


def constant(rng: Generator) -> Part:
    """Draw an offset of a sensor, or a number that nothing reads."""
    return _linear(np.eye(1), np.zeros((1, 1)), np.eye(1), _first(1, rng.choice([0.0, 1.0])))


def trend(rng: Generator) -> Part:
    """Draw a level, and a slope that wanders or is constant."""
    noise = np.diag([_between(rng, 0.05, 0.5), rng.choice([0.0, 0.005])])
    return _linear(np.array([[1.0, 1], [0, 1]]), noise, np.diag([1, 0.03]), _first(2))


def wave(rng: Generator) -> Part:
    """Draw an oscillator, damped and driven by noise or else free."""
    angle, driven = rng.uniform(0.15, 1.2), rng.random() < 0.7
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    damping, noise = (rng.uniform(0.9, 0.99), _between(rng, 0.05, 0.4)) if driven else (1.0, 0.0)
    return _linear(damping * turn, noise * np.eye(2), np.eye(2), _first(2))


def network(rng: Generator, size: int) -> Part:
    """Draw variables that feed each other at random, with correlated noise."""
    links = rng.standard_normal((size, size))
    transition = links * rng.uniform(0.7, 0.98) / np.abs(np.linalg.eigvals(links)).max()
    noise = rng.standard_normal((size, size)) * _between(rng, 0.1, 0.6) / np.sqrt(size)
    return _linear(transition, noise, np.eye(size), np.eye(size))


def field(rng: Generator, size: int) -> Part:
    """Draw smooth waves that travel round a ring. Their number is the state's true dimension."""
    places, waves = np.arange(size) * 2 * np.pi / size, np.arange(1, rng.integers(3, 7))
    phases = np.outer(places, waves)
    root = np.hstack([np.cos(phases), np.sin(phases)]) / np.sqrt(len(waves))
    transition = rng.uniform(0.9, 1.0) * np.roll(np.eye(size), 1, axis=0)
    return _linear(transition, rng.choice([0.0, 0.2]) * root, root, np.eye(size))


def memory(rng: Generator) -> Part:
    """Draw x′ = a·x + noise, with the unknown coefficient a."""
    noise, usual = _between(rng, 0.3, 1), rng.uniform(0.2, 0.6)

    def step(states: Ensemble, rng: Generator) -> Ensemble:
        value, coefficient = states.T
        moved = coefficient * value + noise * rng.standard_normal(len(value))
        return np.column_stack([moved, coefficient])

    return Part(lambda count, rng: rng.normal([0, usual], [1, 0.2], (count, 2)), step, _first(2))


def population(rng: Generator) -> Part:
    """Draw noisy logistic growth at an unknown rate."""
    noise, rate = _between(rng, 0.02, 0.15), _between(rng, 0.1, 0.4)

    def draw(count: int, rng: Generator) -> Ensemble:
        return rng.lognormal(np.log([0.3, rate]), [0.4, 0.3], (count, 2))

    def step(states: Ensemble, rng: Generator) -> Ensemble:
        size, rate = states.T
        growth = rate * (1 - size / 3) + noise * rng.standard_normal(len(size))
        return np.column_stack([size * np.exp(growth), rate])

    return Part(draw, step, _first(2), bounds=(0, np.inf))


def changing_noise(rng: Generator) -> Part:
    """Draw a level whose noise has the unknown size eˢ, where s is constant or wanders."""
    wander = rng.choice([0.0, 0.1])

    def step(states: Ensemble, rng: Generator) -> Ensemble:
        value, logarithm = states.T
        first, second = rng.standard_normal((2, len(value)))
        moved = 0.95 * value + np.exp(logarithm) * first
        return np.column_stack([moved, logarithm - wander * (0.2 * (logarithm + 1) - second)])

    return Part(lambda count, rng: rng.normal([0, -1], [1, 0.5], (count, 2)), step, _first(2))


def shocks(rng: Generator) -> Part:
    """Draw a level with rare, large jumps."""
    chance, usual, large = rng.uniform(0.03, 0.15), _between(rng, 0.05, 0.3), _between(rng, 0.7, 3)

    def step(states: Ensemble, rng: Generator) -> Ensemble:
        sizes = np.where(rng.random(states.shape) < chance, large, usual)
        return 0.97 * states + sizes * rng.standard_normal(states.shape)

    return Part(lambda count, rng: rng.standard_normal((count, 1)), step, _first(1))


def double_well(rng: Generator) -> Part:
    """Draw noise carries the state between two wells, near ±1."""
    pull, noise = rng.uniform(1.3, 2.5), rng.uniform(0.2, 0.45)

    def step(states: Ensemble, rng: Generator) -> Ensemble:
        return np.tanh(pull * states) + noise * rng.standard_normal(states.shape)

    return Part(lambda count, rng: rng.standard_normal((count, 1)), step, _first(1))


def two_camps(rng: Generator) -> Part:
    """Draw a slow walk from a prior with two modes."""
    apart, width, noise = rng.uniform(1, 2), rng.uniform(0.15, 0.4), _between(rng, 0.02, 0.1)

    def draw(count: int, rng: Generator) -> Ensemble:
        return rng.normal(apart * rng.choice([-1, 1], (count, 1)), width)

    return Part(draw, lambda states, rng: rng.normal(states, noise), _first(1, 0.5))


def reservoir(rng: Generator) -> Part:
    """Draw a store that leaks, and is filled by showers. It is never negative."""
    kept, shape = rng.uniform(0.5, 0.9), _between(rng, 0.5, 3)

    def step(states: Ensemble, rng: Generator) -> Ensemble:
        return kept * states + rng.gamma(shape, (1 - kept) / shape, states.shape)

    return Part(lambda count, rng: rng.gamma(2, 0.5, (count, 1)), step, _first(1), bounds=(0, 1e3))


def puddle(rng: Generator) -> Part:
    """Draw a store that often runs dry, and is then exactly zero."""
    loss, noise = rng.uniform(0.02, 0.2), _between(rng, 0.1, 0.5)

    def step(states: Ensemble, rng: Generator) -> Ensemble:
        return np.maximum(rng.normal(states - loss, noise), 0)

    return Part(lambda count, rng: rng.gamma(2, 0.5, (count, 1)), step, _first(1), bounds=(0, 1e3))


def corridor(rng: Generator) -> Part:
    """Draw a walk that is reflected by walls at 0 and 2."""
    noise = _between(rng, 0.08, 0.4)

    def step(states: Ensemble, rng: Generator) -> Ensemble:
        return 2 - np.abs(rng.normal(states, noise) % 4 - 2)

    return Part(lambda count, rng: rng.uniform(0, 2, (count, 1)), step, _first(1), bounds=(0, 2))


def fractions(rng: Generator) -> Part:
    """Draw shares that sum to 1, and drift."""
    size, noise, mixing = int(rng.integers(3, 5)), _between(rng, 0.1, 0.3), rng.uniform(0.02, 0.1)

    def step(states: Ensemble, rng: Generator) -> Ensemble:
        grown = (states + mixing / size) * rng.lognormal(0, noise, states.shape)
        return grown / grown.sum(axis=1, keepdims=True)

    return Part(
        draw=lambda count, rng: rng.dirichlet(np.full(size, 2.0), count),
        step=step,
        signals=3 * np.eye(size)[:-1],
        bounds=(0, 1),
        constraint=lambda states: states.sum(axis=1) - 1,
    )


def direction(rng: Generator) -> Part:
    """Draw a unit vector that turns steadily and at random."""
    size, noise, width = int(rng.integers(2, 5)), _between(rng, 0.04, 0.2), rng.uniform(0.2, 0.7)
    skew = np.triu(rng.normal(0, 0.2, (size, size)), 1)
    turn = np.linalg.solve(np.eye(size) + skew - skew.T, np.eye(size) - skew + skew.T)

    def unit(states: Ensemble) -> Ensemble:
        return states / np.linalg.norm(states, axis=1, keepdims=True)

    return Part(
        draw=lambda count, rng: unit(rng.normal(np.eye(size)[-1], width, (count, size))),
        step=lambda states, rng: unit(rng.normal(states @ turn, noise)),
        signals=2 * np.eye(size),
        constraint=lambda states: np.square(states).sum(axis=1) - 1,
    )


def convection(rng: Generator) -> Part:
    """Draw Lorenz's chaotic model of 1963, with a little noise."""
    steps, noise = int(rng.integers(8, 20)), _between(rng, 0.03, 0.5)

    def step(states: Ensemble, rng: Generator) -> Ensemble:
        x, y, z = states.T
        for _ in range(steps):
            dx, dy, dz = 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z
            x, y, z = x + 0.01 * dx, y + 0.01 * dy, z + 0.01 * dz
        return rng.normal(np.column_stack([x, y, z]), noise)

    def draw(count: int, rng: Generator) -> Ensemble:
        return rng.normal([-6, -8, 22], 1.5, (count, 3))

    return Part(draw, step, np.eye(3)[:2] / 4)


def pendulum(rng: Generator) -> Part:
    """Draw a swing with a random push."""
    stiffness, noise = rng.uniform(0.05, 0.3), _between(rng, 0.005, 0.05)

    def step(states: Ensemble, rng: Generator) -> Ensemble:
        angle, rate = states.T
        rate = rng.normal(0.99 * rate - stiffness * np.sin(angle), noise)
        return np.column_stack([angle + rate, rate])

    return Part(lambda count, rng: rng.normal([1.2, 0], [0.4, 0.1], (count, 2)), step, _first(2))


def decay(rng: Generator) -> Part:
    """Draw an unknown amount that decays at an unknown rate, without noise."""
    usual = np.array([2, _between(rng, 0.005, 0.03)])

    def step(states: Ensemble) -> Ensemble:
        amount, rate = states.T
        return np.column_stack([amount * np.exp(-rate), rate])

    return _without_noise(lambda normal: usual * np.exp(0.35 * normal), 2, step, _first(2))


def free_swing(rng: Generator) -> Part:
    """Draw a pendulum without noise, whose period depends on its unknown start."""
    stiffness = rng.uniform(0.03, 0.2)

    def step(states: Ensemble) -> Ensemble:
        angle, rate = states.T
        rate = rate - stiffness * np.sin(angle)
        return np.column_stack([angle + rate, rate])

    return _without_noise(lambda normal: normal * [0.25, 0.05] + [1.2, 0], 2, step, _first(2))


def saturation(rng: Generator) -> Part:
    """Draw logistic growth without noise, toward an unknown capacity."""
    rate = rng.uniform(0.05, 0.2)

    def step(states: Ensemble) -> Ensemble:
        size, capacity = states.T
        return np.column_stack([size * np.exp(rate * (1 - size / capacity)), capacity])

    return _without_noise(lambda normal: np.exp(0.3 * normal) * [0.3, 2], 2, step, _first(2))
