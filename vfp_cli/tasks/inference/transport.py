"""A map that straightens the draws' ridges and funnels, so that a Gaussian proposal fits them.

Metropolis steps are made in the mapped space (Parno and Marzouk, 2018). The map is a chain of
layers. In each, the mean and the scale of some variables are splines in one other variable, as a
hierarchy's effects depend on its scale. A layer is kept only if it makes the draws more Gaussian by
more than chance would. The last makes each variable by itself look normal.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from vfp_cli.support.arrays import TINY, Array, centre
from vfp_cli.support.statistics import is_not_normal

MARGIN_SCORES, FALSE_ALARM = (
    np.array([-2.6, -1.8, -1.2, -0.7, -0.25, 0.25, 0.7, 1.2, 1.8, 2.6]),
    1e-3,
)
MEAN_KNOTS, SCALE_KNOTS = 6, 3
MAX_LAYERS, CANDIDATES, MIN_DRAWS = 30, 3, 100
SIGNIFICANT = 16.0
"""The χ² from which a variable's mean or scale is taken to depend on the parent."""
MAX_RATIO = 12.0
"""A squared residual counts for at most so many variances."""


@dataclass(frozen=True)
class Layer:
    """x ← (x − mean)/scale, where the mean and the log scale are splines in the `parent`.

    The mean may also be linear in an `anchor`, with a slope that depends on the parent: a group's
    mean follows the common one as the hierarchy's scale shrinks. Each of `means` and `log_scales`
    has a column for each variable. Those of the parent and the anchor are zero.
    """

    parent: int
    anchor: int | None
    knots: Array
    means: Array
    log_scales: Array

    @classmethod
    def fitted(cls, points: Array, parent: int, anchor: int | None = None) -> "Layer":
        knots = np.quantile(points[:, parent], np.linspace(0.01, 0.99, MEAN_KNOTS))
        for_means, for_scales = _bases(points, parent, anchor, knots)
        moved = [column for column in range(points.shape[1]) if column not in (parent, anchor)]
        others, weights = points[:, moved], np.ones((len(points), len(moved)))
        means, log_scales = (
            np.zeros((len(basis.T), points.shape[1])) for basis in (for_means, for_scales)
        )
        for _ in range(2):
            means[:, moved] = _fitted_means(for_means, others, weights)
            log_scales[:, moved] = _fitted_log_scales(
                for_scales, others - for_means @ means[:, moved]
            )
            weights = np.exp(-2 * for_scales @ log_scales[:, moved])
        means *= means[2:].any(axis=0) | log_scales.any(axis=0)  # a line is the Gaussian's business
        return cls(parent, anchor, knots, means, log_scales)

    @classmethod
    def trials(cls, points: Array, parent: int) -> list["Layer"]:
        """Fit one without an anchor, and one on the variable that its residuals follow most."""
        plain = cls.fitted(points, parent)
        if points.shape[1] < 4:
            return [plain]
        residuals = _unit(plain.forward(points)[0])
        scores = np.square(residuals.T @ residuals - np.eye(points.shape[1])) @ (
            0.1 + plain.log_scales.any(axis=0)
        )
        scores[parent] = -1
        return [plain, cls.fitted(points, parent, int(scores.argmax()))]

    @property
    def coefficients(self) -> int:
        scales = np.unique(self.log_scales[1:])
        curved = np.count_nonzero(self.means[2:].any(axis=0))
        return int(
            min(curved * (len(self.means) - 2), 2 * (curved + len(self.means)))
            + np.count_nonzero(scales)
        )

    def forward(self, points: Array) -> tuple[Array, Array]:
        """Return the mapped points, and the logarithm of the map's determinant at each."""
        means, log_scales = self._moments(points)
        return (points - means) * np.exp(-log_scales), -log_scales.sum(axis=1)

    def backward(self, points: Array) -> Array:
        means, log_scales = self._moments(points)
        return means + points * np.exp(log_scales)

    def _moments(self, points: Array) -> tuple[Array, Array]:
        for_means, for_scales = _bases(points, self.parent, self.anchor, self.knots)
        return for_means @ self.means, for_scales @ self.log_scales


@dataclass(frozen=True)
class Margins:
    """Takes the `columns` that do not look normal to their normal scores, by broken lines.

    Attributes:
        knots: For each of those columns, a row of its quantiles at the `MARGIN_SCORES`.
    """

    columns: Array
    knots: Array

    @classmethod
    def fitted(cls, points: Array) -> "Margins":
        knots = np.quantile(points, scipy.special.ndtr(MARGIN_SCORES), axis=0).T
        chosen = is_not_normal(points, FALSE_ALARM) & (np.diff(knots) > 0).all(axis=1)
        chosen &= len(points) > 2 * MIN_DRAWS
        return cls(np.flatnonzero(chosen), knots[chosen])

    def forward(self, points: Array) -> tuple[Array, Array]:
        points, total = points.copy(), np.zeros(len(points))
        for column, knots in zip(self.columns, self.knots, strict=True):
            points[:, column], slopes = _broken_line(points[:, column], knots, MARGIN_SCORES)
            total += np.log(slopes)
        return points, total

    def backward(self, points: Array) -> Array:
        points = points.copy()
        for column, knots in zip(self.columns, self.knots, strict=True):
            points[:, column] = _broken_line(points[:, column], MARGIN_SCORES, knots)[0]
        return points


def _broken_line(values: Array, knots: Array, heights: Array) -> tuple[Array, Array]:
    """Return the line's heights and slopes at the `values`. It goes on straight past its ends."""
    pieces = np.searchsorted(knots[1:-1], values)
    slopes = (np.diff(heights) / np.diff(knots))[pieces]
    return heights[pieces] + slopes * (values - knots[pieces]), slopes


@dataclass(frozen=True)
class Transport:
    layers: tuple[Layer | Margins, ...]

    @classmethod
    def fitted(cls, points: Array) -> "Transport":
        """Add the most useful layer, again and again, to the map of these distinct points."""
        (count, size), layers = points.shape, list[Layer]()
        while (
            count > max(MIN_DRAWS, 4 * size)
            and size > 1
            and len(layers) < min(2 * size, MAX_LAYERS)
        ):
            trials = [
                each for parent in _likely_parents(points) for each in Layer.trials(points, parent)
            ]
            gains = [_gain(layer, points) for layer in trials]
            if not max(gains) > 0:
                break
            layers.append(trials[int(np.argmax(gains))])
            points = layers[-1].forward(points)[0]
        return cls((*layers, Margins.fitted(points)))

    @property
    def parents(self) -> list[int]:
        return [layer.parent for layer in self.layers if isinstance(layer, Layer)]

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


def _bases(points: Array, parent: int, anchor: int | None, knots: Array) -> tuple[Array, Array]:
    """Return the bases of the means and of the log scales. The latter level off far out."""
    positions = (knots - knots[0]) / (knots[-1] - knots[0] + TINY)
    values = (points[:, parent] - knots[0]) / (knots[-1] - knots[0] + TINY)
    few = np.interp(np.linspace(0, MEAN_KNOTS - 1, SCALE_KNOTS), np.arange(MEAN_KNOTS), positions)
    for_means = _natural_spline(values, positions)
    if anchor is not None:
        slopes = _natural_spline(values.clip(0, 1), few)
        for_means = np.hstack([for_means, points[:, anchor, None] * slopes])
    return for_means, _natural_spline(values.clip(-0.5, 1.5), few)


def _natural_spline(values: Array, knots: Array) -> Array:
    """Return a basis of the cubic splines that are linear beyond the knots: 1, x, and the rest."""
    excess = np.maximum(values[:, None] - knots, 0)
    cubes = excess * excess * excess
    slopes = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1] + 1e-9)
    return np.column_stack([np.ones(len(values)), values, slopes[:, :-1] - slopes[:, -1:]])


def _fitted_means(basis: Array, points: Array, weights: Array) -> Array:
    """Fit each column by weighted least squares: a constant, a line or a spline, as it warrants."""
    size = basis.shape[1]
    products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    normal = (weights.T @ products).reshape(-1, size, size)
    roots = np.linalg.cholesky(normal + 1e-10 * normal[:, :1, :1] * np.eye(size))
    parts = np.linalg.solve(roots, ((weights * points).T @ basis)[..., None])[..., 0]
    variances = ((weights * np.square(points)).sum(axis=0) - np.vecdot(parts, parts)) / len(basis)
    is_curved = np.square(parts[:, 2:]).sum(axis=1) > SIGNIFICANT * variances
    parts[:, 1] *= is_curved | (np.square(parts[:, 1]) > SIGNIFICANT / 2 * variances)
    parts[:, 2:] *= is_curved[:, None]
    if is_curved.any():  # columns that bend alike tell of one another
        deviations = np.sqrt(np.maximum(variances[is_curved, None], TINY))
        parts[is_curved, 1:] = deviations * _denoised(parts[is_curved, 1:] / deviations)
    return np.linalg.solve(roots.mT, parts[..., None])[..., 0].T


def _denoised(matrix: Array) -> Array:
    """Drop the singular values that noise of unit variance would give by itself."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left * (values * (values > 1.3 * np.sqrt(matrix.shape).sum())) @ right


def _fitted_log_scales(basis: Array, residuals: Array) -> Array:
    """Fit the logarithm of each column's deviation, about its mean.

    Columns whose coefficients differ by little more than chance are drawn together (James and
    Stein, 1961), since the many effects of a hierarchy share one scale.
    """
    frame, triangle = np.linalg.qr(basis)
    squares = np.square(residuals) + TINY
    parts = frame.T @ np.log(squares + 1e-4 * np.median(squares, axis=0))
    for _ in range(2):  # Fisher's scoring
        ratios = squares * np.exp(-frame @ parts)
        ratios = np.minimum(ratios / ratios.mean(axis=0), MAX_RATIO)
        parts += frame.T @ (ratios - ratios.mean(axis=0))
    noise, parts[0] = ratios.var(axis=0).mean(), 0
    common = np.median(parts, axis=1, keepdims=True)
    common *= np.square(common) * parts.shape[1] > SIGNIFICANT * noise
    apart = np.square(parts - common).sum(axis=0)
    parts = common + (parts - common) * np.maximum(
        1 - np.square(SIGNIFICANT / 2 * noise / np.maximum(apart, noise + TINY)), 0
    )
    return np.linalg.solve(triangle, parts) / 2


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
