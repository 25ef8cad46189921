"""Estimate how the observations depend on many parameters, from a few hundred runs.

The sample covariance of so few runs is mostly chance. So each observation is first regressed on the
few parameters whose correlation with it exceeds what chance gives, one after another (boosting:
Bühlmann, 2006). That localises it, with no coordinates and no radius. A ridge regression on all the
parameters then takes what is left, as far as its leave-one-out error allows.
"""

from dataclasses import dataclass, field

import numpy as np

from vfp_cli.support.arrays import TINY, Array, thinned

FORGETTING = 0.85
"""The weight of a batch of runs beside the next, since the linearisation moves on."""
MAX_ROWS, REWEIGHTINGS, OUTLIER = 800, 2, 2.5
"""A run whose error is past `OUTLIER` times its batch's median counts for less."""
MAX_STEPS, STEP_SHARE = 100, 0.5
RIDGES = 10.0 ** np.array([-10, -8, -6, -5, -4, -3, -2.5, -2, -1.5, -1, -0.5, 0, 0.5, 1, 2])
"""The penalties that are tried, as shares of the runs' mean squared length."""
SCREENED_AT_ONCE = 2048


@dataclass(frozen=True)
class Sensitivities:
    """A linear model of the whitened predictions.

    Attributes:
        slopes: A row for each observation, and a column for each of the chosen parameters.
        errors: Those of the model on the latest runs, each of which it was not fitted to.
    """

    slopes: Array
    errors: Array


@dataclass
class Runs:
    """Batches of changes in the parameters' scores, and of the changes that they made."""

    scores: list[Array] = field(default_factory=list)
    predictions: list[Array] = field(default_factory=list)
    weights: list[Array] = field(default_factory=list)
    ages: list[int] = field(default_factory=list)

    def add(self, scores: Array, predictions: Array, moves_on: bool = True) -> None:
        """Add a batch. If the ensemble `moves_on`, the earlier ones grow older."""
        latest = np.median(self.weights[-1]) if self.weights else 1.0
        self.scores.append(scores.astype(np.float32 if scores.size > 10**6 else float))
        self.predictions.append(predictions)
        self.weights.append(np.full(len(scores), latest))
        self.ages = [*(age + moves_on for age in self.ages), 0]
        while sum(map(len, self.scores)) > MAX_ROWS and len(self.scores) > 2:
            del self.scores[0], self.predictions[0], self.weights[0], self.ages[0]

    def most_correlated(self, count: int, chance: float) -> Array:
        """Return up to `count` parameters that correlate beyond `chance`, the best first."""
        weights = self._row_weights()[:, None].astype(np.float32)
        predictions = _unit(weights * np.vstack(self.predictions).astype(np.float32))
        size = self.scores[0].shape[1]
        stride, observations = -(-size // SCREENED_AT_ONCE), np.arange(predictions.shape[1])
        winners, heights = np.empty((2, stride, len(observations)))
        for first in range(stride):  # neighbours fall into different parts, so several can win
            part = _unit(weights * np.vstack([batch[:, first::stride] for batch in self.scores]))
            correlations = np.abs(predictions.T @ part)
            best = correlations.argmax(axis=1)
            winners[first], heights[first] = first + stride * best, correlations[observations, best]
        ranks = np.argsort(-heights, axis=0)
        winners, heights = (np.take_along_axis(each, ranks, axis=0) for each in (winners, heights))
        candidates = winners[np.square(heights) * len(predictions) > chance].astype(np.intp)
        return candidates[np.sort(np.unique(candidates, return_index=True)[1])][:count]

    def sensitivities(self, chosen: Array, chance: float) -> Sensitivities:
        """Fit the slopes in the `chosen` parameters. Each run is weighed by its batch's error.

        Args:
            chance: The χ² that the strongest chance correlation of an observation would have.
        """
        scores = np.vstack([batch[:, chosen] for batch in self.scores]).astype(float)
        predictions, kernel = np.vstack(self.predictions), scores @ scores.T
        ends = np.cumsum([len(batch) for batch in self.scores])[:-1]
        for _ in range(REWEIGHTINGS):
            weights = self._row_weights()[:, None]
            errors = _ridge(weights * kernel * weights.T, weights * thinned(predictions.T, 100).T)[
                1
            ]
            errors /= np.sqrt(np.square(errors).mean(axis=0) + TINY)
            sizes = np.split(np.linalg.norm(errors / weights, axis=1), ends)
            self.weights = [
                1 / (np.maximum(np.median(each), each / OUTLIER) + TINY) for each in sizes
            ]
        weights = self._row_weights()[:, None]
        scores, predictions = weights * scores, weights * predictions
        slopes = np.zeros((predictions.shape[1], len(chosen)))
        if 4 * len(chosen) > len(scores):
            slopes = _boosted(scores, predictions, chance)
        optimism = 1 - np.count_nonzero(slopes, axis=1) / len(scores)
        dual, errors = _ridge(weights * kernel * weights.T, predictions - scores @ slopes.T)
        latest = slice(-len(self.scores[-1]), None)
        return Sensitivities(
            slopes + dual.T @ scores, errors[latest] / np.median(weights[latest]) / optimism
        )

    def _row_weights(self) -> Array:
        pairs = zip(self.weights, self.ages, strict=True)
        weights = np.concatenate([each * FORGETTING**age for each, age in pairs])
        return weights / weights.max()


def contrasts(rows: Array) -> Array:
    """Return independent rows, one fewer, that have the same scatter as the anomalies."""
    root = np.sqrt(len(rows))
    return rows[1:] - (rows.sum(axis=0) + root * rows[0]) / (len(rows) + root)


def _unit(columns: Array) -> Array:
    lengths = np.linalg.norm(columns, axis=0)
    return columns / np.where(lengths > 0, lengths, 1)


def _ridge(kernel: Array, targets: Array) -> tuple[Array, Array]:
    """Return each column's dual coefficients and leave-one-out errors, at its own best penalty."""
    values, vectors = np.linalg.eigh(kernel)
    values, along, squares = values.clip(0), vectors.T @ targets, np.square(vectors)
    best, least = np.zeros((2, *targets.shape)), np.full(targets.shape[1], np.inf)
    for ridge in RIDGES * (values.mean() + TINY):
        dual = (vectors / (values + ridge)) @ along
        errors = dual / (squares @ (1 / (values + ridge)))[:, None]
        better = (totals := np.einsum("ro,ro->o", errors, errors)) < least
        best[0][:, better], best[1][:, better], least[better] = (
            dual[:, better],
            errors[:, better],
            totals[better],
        )
    return best[0], best[1]


def _boosted(scores: Array, targets: Array, chance: float) -> Array:
    """Return sparse slopes, by steps along the strongest correlation that is beyond `chance`."""
    lengths, sizes = np.linalg.norm(scores, axis=0) + TINY, np.linalg.norm(targets, axis=0)
    unit = _unit(scores).astype(np.float32)
    gram, correlations = unit.T @ unit, _unit(targets).astype(np.float32).T @ unit
    slopes, left = np.zeros(correlations.shape), np.ones(len(sizes))
    active = np.arange(len(sizes))
    for _ in range(min(MAX_STEPS, len(scores) // 2)):
        best = np.abs(correlations).argmax(axis=1)
        strengths = correlations[np.arange(len(active)), best]
        real = (np.square(strengths) * len(scores) > chance * left) & (left > 1e-5)
        if not real.all():
            active, best, strengths, left, correlations = (
                each[real] for each in (active, best, strengths, left, correlations)
            )
        if not active.size:
            break
        slopes[active, best] += STEP_SHARE * strengths
        left -= STEP_SHARE * (2 - STEP_SHARE) * np.square(strengths)
        correlations -= (STEP_SHARE * strengths)[:, None] * gram[best]
    return slopes * sizes[:, None] / lengths
