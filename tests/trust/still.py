"""Problems whose model stands still, so that only the analysis is on trial."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random import Generator

from tests.trust.answers import Grid, Kalman, log_gaussian
from tests.trust.problem import Draw, Moments, Problem, SmallModel, gaussian, simulated
from vfp_cli.support.arrays import Array, Ensemble, Function


def norm(states: Ensemble) -> Array:
    return np.linalg.norm(states, axis=1, keepdims=True)


def unit_length(states: Ensemble) -> Array:
    return np.square(states).sum(axis=1, keepdims=True) - 1


def with_size(states: Ensemble) -> Array:
    """|x| beside x, so that a wide Gaussian does not pass for two narrow modes."""
    return np.hstack([states, np.abs(states)])


def on_grid(
    name: str,
    prior: tuple[list[float], float],
    observe: Function,
    readings: Any,
    deviation: Any,
    ranges: list[tuple[float, float]],
    quantities: Function = np.asarray,
) -> Problem:
    """A Gaussian `prior`, given as (mean, deviation), and a grid over `ranges` for the answer."""
    model = SmallModel(gaussian(*prior), observe=observe)
    answer = Grid(ranges, log_gaussian(*prior))
    return Problem(name, model, readings, deviation, answer, quantities)


def nonlinear() -> Iterator[Problem]:
    plane, far = [(-2.0, 16.0), (-8.0, 16.0)], 5e6
    yield on_grid("distance", ([10, 5], 2), norm, [12], 0.1, plane)
    yield on_grid("exp(x) far out", ([1], 1), np.exp, [100], 10, [(-5, 7)])
    yield on_grid("exp(x), wide prior", ([1], 2), np.exp, [20], 20**0.5, [(-9, 6)])
    yield on_grid("x², two modes", ([0.5], 1), np.square, [4], 0.5, [(-5, 5)], with_size)
    yield on_grid(
        "distance, at 5e6",
        ([far + 10, far + 5], 1),
        lambda x: norm(x - far),
        [12],
        0.1,
        [(far + low, far + high) for low, high in plane],
    )

    def bearing(x: Ensemble) -> Array:
        return np.arctan2(x[:, 1:], x[:, :1])

    def product(x: Ensemble) -> Array:
        return x[:, :1] * x[:, 1:]

    square = [(-6.0, 8.0)] * 2
    yield on_grid("bearing from nearby", ([2, 1], 1), bearing, [1.0], 0.02, square)
    yield on_grid("a product", ([1, 0.5], 1), product, [2], 0.05, square)
    yield on_grid("a saturated sensor", ([0], 2), np.tanh, [0.98], 0.03, [(-12, 12)])
    yield on_grid("x³, a poor prior", ([0], 1), lambda x: x**3, [500], 2, [(0, 12)])
    noise = np.random.default_rng(0).standard_normal(20)
    yield on_grid("x², 20 times", ([0.2], 1), np.square, 2 + 0.5 * noise, 0.5, [(-5, 5)], with_size)

    def two_ranges(x: Ensemble) -> Array:
        return np.hstack([norm(x - [2, 0]), norm(x - [-2, 0])])

    def acidity(x: Ensemble) -> Array:
        return -np.log10(np.abs(x))

    yield on_grid("sin 3x, many modes", ([0], 1), lambda x: np.sin(3 * x), [0.6], 0.05, [(-6, 6)])
    yield on_grid("two beacons", ([0, 0.5], 2), two_ranges, [[2.5, 3.5]], 0.05, square, with_size)
    yield on_grid("pH", ([3e-7], 1e-7), acidity, [7.0], 0.05, [(-3e-7, 9e-7)])
    yield on_grid("a rounded observation", ([0], 2), np.round, [3], 0.1, [(-9, 9)])


def truncated(mean: float, deviation: float) -> Draw:
    """A Gaussian's positive part."""

    def draw(members: int, rng: Generator) -> Ensemble:
        values = rng.normal(mean, deviation, 20 * members + 100)
        return values[values > 0][:members, None]

    return draw


def on_sphere(angles: Array) -> Ensemble:
    polar, azimuth = angles.T
    return np.column_stack(
        [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
    )


def around_pole(concentration: float) -> Draw:
    """The von Mises-Fisher distribution, whose density is exp(concentration·z)."""

    def draw(members: int, rng: Generator) -> Ensemble:
        height = 1 + np.log(rng.uniform(np.exp(-2 * concentration), 1, members)) / concentration
        return on_sphere(np.column_stack([np.arccos(height), rng.uniform(0, 2 * np.pi, members)]))

    return draw


def on_circle(angles: Array) -> Ensemble:
    return np.hstack([np.cos(angles), np.sin(angles)])


def fractions(two: Array) -> Ensemble:
    """The simplex, as the image of the unit square."""
    first, second = two[:, 0], (1 - two[:, 0]) * two[:, 1]
    return np.column_stack([first, second, 1 - first - second])


def constrained() -> Iterator[Problem]:
    positive = Grid([(0, 7)], log_gaussian([0.5], 1))
    model = SmallModel(truncated(0.5, 1), bounds=(0, None), observe=lambda x: x**1.5)
    yield Problem("x^1.5 at a bound", model, [0.1], 0.2, positive)
    readings = 0.05 + np.random.default_rng(1).standard_normal(30)
    model = SmallModel(truncated(0.5, 1), bounds=(0, None))
    yield Problem("30 observations near a bound", model, readings, 1, positive)

    sphere = Grid(
        [(0, np.pi), (0, 2 * np.pi)],
        lambda angles: 4 * np.cos(angles[:, 0]) + np.log(np.sin(angles[:, 0])),
        on_sphere,
    )
    model = SmallModel(
        around_pole(4), constraints=unit_length, observe=lambda x: norm(x - [2, 0, 1])
    )
    yield Problem("a range on a sphere", model, [1.6], 0.03, sphere)
    model = SmallModel(
        lambda members, rng: on_circle(rng.vonmises(0.3, 1, (members, 1))),
        constraints=unit_length,
        observe=lambda x: x[:, :1],
    )
    circle = Grid([(-np.pi, np.pi)], lambda angles: np.cos(angles[:, 0] - 0.3), on_circle)
    yield Problem("x on a circle", model, [0.5], 0.02, circle, with_size)

    model = SmallModel(
        around_pole(4), constraints=unit_length, observe=lambda x: x[:, :1] * x[:, 1:2]
    )
    yield Problem("xy on a sphere", model, [0.3], 0.02, sphere, with_size)
    model = SmallModel(
        lambda members, rng: rng.dirichlet([1, 1, 1], members),
        constraints=lambda x: x.sum(axis=1, keepdims=True) - 1,
        bounds=(0, 1),
        observe=lambda x: x[:, :1] / (x[:, :1] + x[:, 1:2] + 0.1),
    )
    simplex = Grid([(0, 1), (0, 1)], lambda two: np.log(1 - two[:, 0]), fractions)
    yield Problem("a ratio of fractions", model, [0.7], 0.03, simplex)


def linear(
    name: str,
    root: Array,
    rows: Array,
    deviation: Any,
    times: int = 1,
    scored: Array | None = None,
    members: int = 100,
) -> Problem:
    """The prior is N(0, rootᵀ·root). The `rows` are read `times` times; `scored` are rows too."""
    model = SmallModel(
        lambda count, rng: rng.standard_normal((count, len(root))) @ root,
        observe=lambda x: x @ rows.T,
    )
    answer = Kalman(np.zeros(root.shape[1]), root.T @ root, last=True)
    quantities: Function = np.asarray if scored is None else lambda x: x @ scored.T
    readings = simulated(model, deviation, times)
    return Problem(name, model, readings, deviation, answer, quantities, members)


def linear_gaussian() -> Iterator[Problem]:
    total, both = np.ones((1, 2)), np.array([[1.0, 1], [1, -1]])
    yield linear("a sum, 50 times", np.eye(2), total, 0.01, 50, both)
    sums = np.array([[1.0, 1, 0], [0, 1, 1]])
    yield linear("two sums to 1e-6", np.eye(3), sums, 1e-6, 1, np.vstack([sums, [1, 0, 0]]))
    yield linear("an exact observation", np.eye(2), total, 0.0, 1, np.eye(2))

    scales = np.array([1e-9, 1, 1e9])
    mixed = np.array([[1.0, 0.5, 0], [0, 1, 0.5], [0, 0, 1]]) * scales
    yield linear("scales from 1e-9 to 1e9", mixed, sums / scales, 0.1, 5)
    many = np.eye(100)
    yield linear("100 variables, 30 members", many, many, 0.5, members=30)
    pair = many[:1] + many[1:2]
    yield linear("the same, a sum 50 times", many, pair, 0.01, 50, pair, 30)

    gaps = np.subtract.outer(np.arange(80), np.arange(80))
    smooth = np.linalg.cholesky(np.exp(-np.abs(gaps) / 10)).T
    yield linear("a field of 80, 40 members", smooth, np.eye(80)[::8], 0.5, members=40)


def one_among_many() -> Iterator[Problem]:
    """Only the first of 60 independent variables is read, so the others keep their prior."""
    alone = on_grid("", ([1], 1), np.exp, [20], 2, [(-5, 6)])
    model = SmallModel(gaussian([1] * 60, 1), observe=lambda x: np.exp(x[:, :1]))

    def answer(problem: Problem) -> Moments:
        mean, deviation = alone.answer(alone)
        return np.hstack([mean, np.ones((1, 59))]), np.hstack([deviation, np.ones((1, 59))])

    yield Problem("exp(x) among 60, 40 members", model, [20], 2, answer, members=40)


def problems() -> list[Problem]:
    return [*nonlinear(), *constrained(), *linear_gaussian(), *one_among_many()]
