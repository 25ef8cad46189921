"""Linear problems with more variables than members, drawn at random, and their exact answers."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.random import Generator

from vfp_cli.support.arrays import Array, Ensemble

LAYOUTS = ("ring", "plane", "globe", "two fields", "network")
SENSORS = ("sparse", "dense", "non-local", "moving")
FORCED = "forced"
"""A harder layout: a network whose last variable is an unknown constant that drives the others."""
ACCURATE = "accurate"
"""Harder sensors: dense, and with errors of a few percent of the prior's deviation."""
CYCLES = 70


class Transport:
    """x ← Mx + Bξ: a field that drifts, diffuses and decays, and is driven by smooth noise.

    It follows the protocol of a user's model.

    Attributes:
        step: M, a SciPy sparse matrix.
        forcing: B, another.
        start: The first state is this matrix times white noise. By default it is 2B.
        weights: If given, the combination of the variables that stays zero.
        sensors: If given, the matrix that `observe` applies. Else the variables are observed.
    """

    def __init__(
        self, step: Any, forcing: Any, weights: Array | None, sensors: Any, **geometry: Array
    ) -> None:
        self.step, self.forcing, self.weights, self.sensors = step, forcing, weights, sensors
        self.start = 2 * forcing
        vars(self).update(geometry)
        if weights is not None:
            self.constraints = self._total
        if sensors is not None:
            self.observe, self.observation_sparsity = self._averages, sensors != 0

    def initial_ensemble(self, members: int, rng: Generator) -> Ensemble:
        return self.started(rng.standard_normal((members, self.start.shape[1])))

    def forecast(self, ensemble: Ensemble, start: float, stop: float, rng: Generator) -> Ensemble:
        return self.carried(ensemble) + self.driven(rng.standard_normal(ensemble.shape))

    def carried(self, states: Array) -> Array:
        return self._balanced((self.step @ states.T).T)

    def started(self, draws: Array) -> Array:
        return self._balanced((self.start @ draws.T).T)

    def driven(self, draws: Array) -> Array:
        return self._balanced((self.forcing @ draws.T).T)

    def _balanced(self, states: Array) -> Array:
        if self.weights is None:
            return states
        return states - self._total(states) / (self.weights * len(self.weights))

    def _total(self, ensemble: Ensemble) -> Array:
        return (ensemble @ self.weights)[:, None]

    def _averages(self, ensemble: Ensemble) -> Array:
        return (self.sensors @ ensemble.T).T


@dataclass(frozen=True)
class LargeProblem:
    """A model's observations, one unit of time apart. NaN is a gap.

    Attributes:
        operator: H, a SciPy sparse matrix with a row for each column of `values`.
        observed: The variable that each sensor reads, unless the model has `observe`.
    """

    layout: str
    sensors: str
    model: Transport
    operator: Any
    observed: Array | None
    values: Array
    variances: Array

    @property
    def arguments(self) -> dict[str, Any]:
        """Those with which `assimilate` runs it."""
        record = {"times": np.arange(len(self.values)), "values": self.values}
        return record | {"model": self.model, "variance": self.variances, "observed": self.observed}


def draw_large_problem(
    layout: str, sensors: str, size: int, rng: Generator, cycles: int = CYCLES
) -> LargeProblem:
    """Draw a problem of about `size` variables. A third conserve a total."""
    fields = 2 if layout == "two fields" else 1
    points, period = _points(layout, size // fields, rng)
    step, forcing, window = _dynamics(points, period, rng)
    units = np.ones(len(points))
    if fields == 2:
        angle = rng.uniform(0.2, 0.8)
        exchange = [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
        step = scipy.sparse.kron(exchange, step)
        forcing, window = (scipy.sparse.block_diag([part] * 2) for part in (forcing, window))
        units = np.repeat(10 ** rng.uniform(-3, 3, 2), len(points))
        points = np.tile(points, (2, 1))
    shares = {"sparse": 0.15, "dense": 0.5, ACCURATE: 0.5}
    share = shares.get(sensors, 0.25) * rng.uniform(0.9, 1.3)
    places = np.sort(rng.choice(len(units), round(share * len(units)), replace=False))
    places = np.arange(len(units)) if sensors == "moving" else places
    if is_forced := layout == FORCED:
        push = np.full((len(units), 1), 10 ** rng.uniform(-1.5, -0.5))
        step = scipy.sparse.block_array([[step, push], [None, np.ones((1, 1))]])
        forcing, window = (scipy.sparse.block_diag([part, [[0]]]) for part in (forcing, window))
        units = np.append(units, 1)
    to_units, from_units = scipy.sparse.diags_array(units), scipy.sparse.diags_array(1 / units)
    reading = window if sensors == "non-local" else scipy.sparse.eye_array(len(units))
    operator = scipy.sparse.csr_array(to_units @ reading @ from_units)[places]
    geometry = {} if layout in ("network", FORCED) else {"coordinates": points, "period": period}
    if sensors == "non-local" and geometry and rng.random() < 0.5:
        geometry["observation_coordinates"] = points[places]
    model = Transport(
        scipy.sparse.csr_array(to_units @ step @ from_units),
        scipy.sparse.csr_array(to_units @ forcing),
        1 / units if rng.random() < 1 / 3 and not is_forced else None,
        operator if sensors == "non-local" else None,
        **geometry,
    )
    if is_forced:
        model.start += scipy.sparse.diags_array(np.arange(len(units)) == len(points), dtype=float)

    truths = [model.initial_ensemble(1, rng)]
    for time in range(1, cycles):
        truths.append(model.forecast(truths[-1], time - 1, time, rng))
    deviations = units[places] * np.exp(rng.uniform(np.log(0.4), np.log(2.0)))
    deviations /= 20 if sensors == ACCURATE else 1
    values = rng.normal(np.vstack(truths) @ operator.T, deviations)
    if sensors == "moving":
        values[rng.random(values.shape) > share] = np.nan
    observed = None if sensors == "non-local" else places
    return LargeProblem(layout, sensors, model, operator, observed, values, np.square(deviations))


def _points(layout: str, count: int, rng: Generator) -> tuple[Array, Array]:
    """Return points that lie about one unit apart, and the period of each axis."""
    if layout == "plane":
        side = round(count**0.5)
        return np.indices((side, side), float).reshape(2, -1).T, np.full(2, float(side))
    if layout == "globe":
        height, east = np.linspace(-1, 1, count + 2)[1:-1], np.pi * (3 - 5**0.5) * np.arange(count)
        ring = np.sqrt(1 - height**2)
        sphere = np.column_stack([ring * np.cos(east), ring * np.sin(east), height])
        return sphere * np.sqrt(count / (4 * np.pi)), np.zeros(3)
    if layout in ("network", FORCED):
        return rng.uniform(0, count**0.5, (count, 2)), np.zeros(2)
    return np.arange(float(count))[:, None], np.full(1, float(count))


def _dynamics(points: Array, period: Array, rng: Generator) -> tuple[Any, Any, Any]:
    """Return M, B, and the moving average that a non-local sensor takes."""
    boxsize = period if period.any() else None
    tree = scipy.spatial.KDTree(points, boxsize=boxsize)

    def kernel(centres: Array, width: float, norm: int) -> Any:
        centres = centres if boxsize is None else centres % period
        nearest = tree.query(centres)[0]
        others = scipy.spatial.KDTree(centres, boxsize=boxsize)
        pairs = others.sparse_distance_matrix(
            tree, 3 * width + nearest.max(), output_type="ndarray"
        )
        weights = np.exp((nearest[pairs["i"]] ** 2 - pairs["v"] ** 2) / (2 * width**2))
        totals = np.bincount(pairs["i"], weights**norm) ** (1 / norm)
        return scipy.sparse.csr_array((weights / totals[pairs["i"]], (pairs["i"], pairs["j"])))

    drift: Any = rng.uniform(-1, 1, points.shape[1])
    if points.shape[1] == 3:  # the globe turns
        drift = np.cross(drift, points) / np.linalg.norm(points[0])
    length = rng.uniform(1, 4) if points.shape[1] == 1 else rng.uniform(0.6, 1.5)
    step = rng.uniform(0.85, 0.98) * kernel(points - drift, rng.uniform(0.3, 0.7), 1)
    return step, rng.uniform(0.3, 1) * kernel(points, length, 2), kernel(points, 1.5 * length, 1)


def exact_moments(problem: LargeProblem, lag: int = 0) -> tuple[Array, Array]:
    """Return the Kalman filter's means and variances, or those of its smoother with a `lag`."""
    means, variances = np.empty((2, len(problem.values), problem.operator.shape[1]))
    for cycle, window in enumerate(_kalman_windows(problem, lag)):
        for age, (mean, variance) in enumerate(window):
            means[cycle - age], variances[cycle - age] = mean, variance
    return means, variances


def _kalman_windows(problem: LargeProblem, lag: int) -> Iterator[list[tuple[Array, Array]]]:
    """Yield in each cycle the moments of the last `lag` + 1 states, the newest first."""
    model = problem.model
    white = np.eye(problem.operator.shape[1])
    noise, first = (root.T @ root for root in (model.driven(white), model.started(white)))
    moments, with_newest = [(np.zeros(len(noise)), first.diagonal())], [first]
    for cycle, values in enumerate(problem.values):
        if cycle:
            with_newest = [model.carried(covariance) for covariance in with_newest]
            newest = model.carried(with_newest[0].T) + noise
            with_newest = [newest, *with_newest[:lag]]
            moments = [(model.carried(moments[0][0][None])[0], newest.diagonal()), *moments[:lag]]
        present = ~np.isnan(values)
        operator = problem.operator[present]
        crosses = [covariance @ operator.T for covariance in with_newest]
        total = operator @ crosses[0] + np.diag(problem.variances[present])
        innovation = values[present] - operator @ moments[0][0]
        whitening = np.linalg.inv(np.linalg.cholesky(total))
        crosses, innovation = [cross @ whitening.T for cross in crosses], whitening @ innovation
        for age, ((mean, variance), cross) in enumerate(zip(moments, crosses, strict=True)):
            moments[age] = mean + cross @ innovation, variance - np.square(cross).sum(axis=1)
            with_newest[age] = with_newest[age] - cross @ crosses[0].T
        yield moments


def error_and_spread(ensembles: Array, exact: tuple[Array, Array]) -> tuple[float, float]:
    """Return the mean's expected error over the exact one's, and the spread over that error."""
    means, variances = exact
    error = np.sqrt(1 + np.mean(np.square(ensembles.mean(axis=1) - means) / variances))
    spread = np.sqrt(np.mean(ensembles.var(axis=1, ddof=1) / variances))
    return float(error), float(spread / error)
