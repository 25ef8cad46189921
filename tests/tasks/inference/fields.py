"""Calibrations of a random field on the unit square, each with a truth that is drawn from it."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, spatial

from vfp_cli import RandomField, infer


def grid(side):
    return (np.indices((side, side)).reshape(2, -1).T + 0.5) / side


class Field:
    """`places` has a row for each observation, for a method that needs one."""

    def __init__(self, side, length, deviation):
        self.side, self.points = side, grid(side)
        self.priors = {"log_k": RandomField(self.points, 0.0, deviation, length)}

    def root(self):
        """That of Matérn's covariance, made without the package."""
        field = self.priors["log_k"]
        scaled = 3**0.5 * spatial.distance_matrix(self.points, self.points) / field.length
        return field.deviation * np.linalg.cholesky((1 + scaled) * np.exp(-scaled))

    def simulate(self, parameters, times):
        return np.array([self.outputs(field) for field in parameters["log_k"]])


class Aquifer(Field):
    """Heads at 16 wells that pump or inject, at six times."""

    error, times = 0.02, np.arange(6)

    def __init__(self, rng, deviation=1.0):
        super().__init__(30, 0.15, deviation)
        cells = 6 * np.indices((4, 4)).reshape(2, -1).T + rng.integers(5, 8, (16, 2))
        self.wells, self.rates = cells @ [30, 1], np.zeros(900)
        self.rates[self.wells] = rng.choice([-1, 1], 16) * rng.uniform(0.5, 1, 16)
        self.places = np.tile(self.points[self.wells], (6, 1))

    def outputs(self, field):
        conductivity, storage = np.exp(field).reshape(30, 30), 1 / 9
        east, north = np.zeros((2, 30, 30))
        east[:, :-1] = 2 / (1 / conductivity[:, 1:] + 1 / conductivity[:, :-1])
        north[:-1] = 2 / (1 / conductivity[1:] + 1 / conductivity[:-1])
        diagonal = storage + east + north + np.roll(east, 1, 1) + np.roll(north, 1, 0)
        diagonal[[0, -1]] += 2 * conductivity[[0, -1]]  # the heads beyond are 1 and 0
        bands, sources = np.zeros((31, 900)), self.rates.copy()
        bands[[0, 1, 30]] = diagonal.ravel(), -east.ravel(), -north.ravel()
        sources[:30] += 2 * conductivity[0]
        factor, heads = linalg.cholesky_banded(bands, lower=True), [np.zeros(900)]
        for _ in self.times:
            heads.append(linalg.cho_solve_banded((factor, True), sources + storage * heads[-1]))
        return np.array(heads)[1:, self.wells]


class Weighted(Field):
    times = np.zeros(1)

    def outputs(self, field):
        return (self.weights @ np.exp(field / 2))[None]


class Tomography(Weighted):
    """Travel times along 144 rays between two boreholes. Each one's middle stands for its place."""

    error = 0.02

    def __init__(self, rng, deviation=1.0):
        super().__init__(40, 0.15, deviation)
        ends = np.linspace(0.05, 0.95, 12) + rng.uniform(-0.03, 0.03, (2, 12))
        starts, stops = (each.reshape(-1, 1) for each in np.meshgrid(*ends))
        along = (np.arange(200) + 0.5) / 200
        cells = 40 * (40 * along).astype(int) + (40 * (starts + (stops - starts) * along)).astype(
            int
        )
        counts = np.array([np.bincount(ray, minlength=1600) for ray in cells])
        self.weights = counts / 200 * np.hypot(1, stops - starts)
        self.places = np.hstack([0 * starts + 0.5, (starts + stops) / 2])


class Samples(Weighted):
    """Means over 150 small spots of a field that is many correlation lengths wide."""

    error = 0.1

    def __init__(self, rng, deviation=1.0):
        super().__init__(50, 0.06, deviation)
        self.places = rng.random((150, 2))
        weights = np.exp(-((spatial.distance_matrix(self.places, self.points) / 0.02) ** 2) / 2)
        self.weights = weights / weights.sum(axis=1, keepdims=True)


KINDS = Aquifer, Tomography, Samples


@dataclass
class Twin:
    model: Field
    truth: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, kind, seed, total=None, **keys):
        """With a `total`, the mean conductivity is known to be that."""
        rng = np.random.default_rng([seed, 7])
        model = kind(rng, **keys)
        truth = model.root() @ rng.standard_normal(len(model.points))
        if total is not None:
            truth = rescaled(truth, total)
            model.parameter_constraints = lambda parameters: (
                np.exp(parameters["log_k"]).mean(axis=1, keepdims=True) - total
            )
        return cls(model, truth, rng.normal(model.outputs(truth), model.error))

    def posterior(self, **keys):
        return infer(
            self.model, self.model.times, self.values, variance=self.model.error**2, **keys
        )

    def residuals(self, draws):
        misses = self.values - self.model.simulate({"log_k": draws}, None)
        return misses.reshape(len(draws), -1) / self.model.error

    def scores(self, draws):
        """The mean's error, the share of the truth in the 90% band, and χ² for each observation."""
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        error = np.sqrt(np.mean((draws.mean(axis=0) - self.truth) ** 2))
        covered = np.mean((low < self.truth) & (self.truth < high))
        return error, covered, np.mean(self.residuals(draws) ** 2)


def rescaled(fields, total):
    return fields + np.log(total / np.exp(fields).mean(axis=-1, keepdims=True))
