"""A map that straightens the draws' ridges and funnels, so that a Gaussian proposal fits them.

Metropolis steps are made in the mapped space (Parno and Marzouk, 2018). The map is a chain of
layers. In each, the mean and the scale of some variables are splines in one other variable, as a
hierarchy's effects depend on its scale. A layer is kept only if it makes the draws more Gaussian by
more than chance would.
"""

from dataclasses import dataclass

import numpy as np

from vfp_cli.support.arrays import TINY, Array, centre

MEAN_KNOTS, SCALE_KNOTS = 6, 3
MAX_LAYERS, CANDIDATES, MIN_DRAWS = 30, 3, 100
SIGNIFICANT = 16.0
"""The χ² from which a variable's mean or scale is taken to depend on the parent."""


@dataclass(frozen=True)
class Layer:
    """x ← (x − mean)/scale, where the mean and the log scale are splines in the `parent`.

    Each of `means` and `log_scales` has a column for each variable, and the parent's is zero.
    """

    parent: int
    knots: Array
    means: Array
    log_scales: Array

    @classmethod
    def fitted(cls, points: Array, parent: int) -> "Layer":
        knots = np.quantile(points[:, parent], np.linspace(0.01, 0.99, MEAN_KNOTS))
        for_means, for_scales = _bases(points[:, parent], knots)
        means = np.linalg.lstsq(for_means, points)[0]
        squares = np.square(points - for_means @ means)
        log_sizes = np.log(squares + 0.01 * squares.mean(axis=0) + TINY) / 2
        log_scales = np.linalg.lstsq(for_scales, log_sizes)[0]
        varies = (
            _chi_square(log_sizes, for_scales @ log_scales, log_sizes.mean(axis=0)) > SIGNIFICANT
        )
        log_scales[0] -= (for_scales @ log_scales).mean(axis=0)
        log_scales *= varies

        weights = np.exp(-2 * for_scales @ log_scales)
        products = (for_means[:, :, None] * for_means[:, None]).reshape(len(points), -1)
        normal = (weights.T @ products).reshape(-1, MEAN_KNOTS, MEAN_KNOTS) + 1e-9 * np.eye(
            MEAN_KNOTS
        )
        means = np.linalg.solve(normal, ((weights * points).T @ for_means)[..., None])[..., 0].T
        straight = for_means[:, :2] @ np.linalg.lstsq(for_means[:, :2], points)[0]
        means *= varies | (_chi_square(points, for_means @ means, straight) > SIGNIFICANT)
        means[:, parent] = log_scales[:, parent] = 0
        return cls(parent, knots, means, log_scales)

    @property
    def coefficients(self) -> int:
        return int(np.count_nonzero(self.means[2:]) + np.count_nonzero(self.log_scales[1:]))

    def forward(self, points: Array) -> tuple[Array, Array]:
        """Return the mapped points, and the logarithm of the map's determinant at each."""
        means, log_scales = self._moments(points)
        return (points - means) * np.exp(-log_scales), -log_scales.sum(axis=1)

    def backward(self, points: Array) -> Array:
        means, log_scales = self._moments(points)
        return means + points * np.exp(log_scales)

    def _moments(self, points: Array) -> tuple[Array, Array]:
        for_means, for_scales = _bases(points[:, self.parent], self.knots)
        return for_means @ self.means, for_scales @ self.log_scales


@dataclass(frozen=True)
class Transport:
    layers: tuple[Layer, ...] = ()

    @classmethod
    def fitted(cls, points: Array) -> "Transport":
        """Add the most useful layer, again and again, to the map of these distinct points."""
        (count, size), layers = points.shape, list[Layer]()
        while (
            count > max(MIN_DRAWS, 4 * size)
            and size > 1
            and len(layers) < min(2 * size, MAX_LAYERS)
        ):
            trials = [Layer.fitted(points, parent) for parent in _likely_parents(points)]
            gains = [_gain(layer, points) for layer in trials]
            if not max(gains) > 0:
                break
            layers.append(trials[int(np.argmax(gains))])
            points = layers[-1].forward(points)[0]
        return cls(tuple(layers))

    @property
    def parents(self) -> list[int]:
        return [layer.parent for layer in self.layers]

    def forward(self, points: Array) -> tuple[Array, Array]:
        """Return the mapped points, and the logarithm of the map's determinant at each."""
        total = np.zeros(len(points))
        for layer in self.layers:
            points, log_determinants = layer.forward(points)
            total += log_determinants
        return points, total

    def backward(self, points: Array) -> Array:
        for layer in reversed(self.layers):
            points = layer.backward(points)
        return points


def _bases(values: Array, knots: Array) -> tuple[Array, Array]:
    """Return the bases of the means and of the log scales. The latter level off far out."""
    positions = (knots - knots[0]) / (knots[-1] - knots[0] + TINY)
    values = (values - knots[0]) / (knots[-1] - knots[0] + TINY)
    few = np.interp(np.linspace(0, MEAN_KNOTS - 1, SCALE_KNOTS), np.arange(MEAN_KNOTS), positions)
    return _natural_spline(values, positions), _natural_spline(values.clip(-0.5, 1.5), few)


def _natural_spline(values: Array, knots: Array) -> Array:
    """Return a basis of the cubic splines that are linear beyond the knots: 1, x, and the rest."""
    excess = np.maximum(values[:, None] - knots, 0)
    cubes = excess * excess * excess
    slopes = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1] + 1e-9)
    return np.column_stack([np.ones(len(values)), values, slopes[:, :-1] - slopes[:, -1:]])


def _chi_square(values: Array, fitted: Array, simpler: Array) -> Array:
    left, before = (np.square(values - fit).sum(axis=0) + TINY for fit in (fitted, simpler))
    return len(values) * np.log(before / left)


def _likely_parents(points: Array) -> list[int]:
    """Rank the variables by how much of the others' curvature and change of scale each explains."""
    linear = _unit(points)
    residuals = _unit(linear @ np.linalg.pinv(linear.T @ linear, hermitian=True))
    squares = _unit(np.square(linear))
    bends = np.square(squares.T @ residuals) + np.square(squares.T @ linear)
    widens = np.square(linear.T @ _unit(np.abs(residuals))) + np.square(
        linear.T @ _unit(np.abs(linear))
    )
    scores = bends + widens
    np.fill_diagonal(scores, 0)
    return np.argsort(-np.square(scores).sum(axis=1))[:CANDIDATES].tolist()


def _unit(columns: Array) -> Array:
    anomalies = centre(columns)[1]
    return anomalies / (np.linalg.norm(anomalies, axis=0) + TINY)


def _gain(layer: Layer, points: Array) -> float:
    """Return what the layer adds to the best Gaussian's log-likelihood, less its price."""
    if not layer.coefficients:
        return 0.0
    mapped, log_determinants = layer.forward(points)
    before, after = (np.linalg.slogdet(np.cov(each.T))[1] for each in (points, mapped))
    gain = len(points) * (before - after) / 2 + log_determinants.sum()
    return float(np.nan_to_num(gain, posinf=0)) - 2 * layer.coefficients - SIGNIFICANT
