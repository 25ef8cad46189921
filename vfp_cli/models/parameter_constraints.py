"""Equalities and inequalities among a model's parameters, as functions of their normal scores."""

import inspect
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from numpy.random import Generator

from vfp_cli.models.parameters import Parameters
from vfp_cli.numerics.constraints.jacobians import Jacobians, stacked
from vfp_cli.numerics.constraints.manifold import Manifold, Projection
from vfp_cli.numerics.constraints.metric import Metric
from vfp_cli.numerics.constraints.system import Constraints, Smooth
from vfp_cli.support.arrays import TINY, Array, Ensemble, anomalies_of
from vfp_cli.support.errors import InputError
from vfp_cli.support.user_code import UserObject, before_the_run

METHODS = EQUALITIES, INEQUALITIES = "parameter_constraints", "parameter_inequalities"
STEP = 1e-5
"""The step of a difference, in normal scores."""
MAX_DIFFERENCED, MAX_DIRECTIONS = 200, 50
"""A prior with more values is moved along a few directions, unless the constraints are more."""
MAX_JACOBIAN = 2 * 10**7
"""The most numbers in the Jacobians of the draws that are projected together."""
PROBED_VALUES, MAX_BATCHES = 2 * 10**7, 10


class ParameterConstraints:
    """The model's `parameter_constraints` and `parameter_inequalities`.

    Attributes:
        counts: The number of outputs of each of those two that the model has.
    """

    def __init__(self, user: UserObject, parameters: Parameters, methods: list[str]) -> None:
        self.user, self.parameters = user, replace(parameters, scored=True)
        self.counts: dict[str, int] = {}
        with before_the_run():
            sample = self.parameters.draw(4, np.random.default_rng(0))
            self.counts = {method: self.values(method, sample).shape[1] for method in methods}
        if (size := sum(self.counts.values()) * parameters.count) > MAX_JACOBIAN:
            raise InputError(
                f"{user.name} has {sum(self.counts.values()):,} constraints on "
                f"{parameters.count:,} "
                f"parameters. Their product, {size:.2g}, is past the limit of {MAX_JACOBIAN:.0e}. "
                "Give a bound by the prior, or by a transform in the model."
            )

    @classmethod
    def of(cls, user: UserObject, parameters: Parameters) -> "ParameterConstraints | None":
        methods = [method for method in METHODS if _takes_one_argument(user.get(method))]
        return cls(user, parameters, methods) if methods and parameters.count else None

    def values(self, method: str, scores: Ensemble) -> Array:
        """Return the outputs of one of the `METHODS`, of which there may be none."""
        if self.counts and method not in self.counts:
            return np.empty((len(scores), 0))
        shape = len(scores), self.counts.get(method, "constraints")
        with np.errstate(all="ignore"):
            return self.user.call(method, shape, self.parameters.offered(scores)["parameters"])

    def draw(self, count: int, rng: Generator) -> Ensemble:
        """Draw feasible scores: by rejection as far as that goes, and else by projection."""
        inside, outside = list[Array](), list[Array]()
        for _ in range(MAX_BATCHES):
            projection = self.project(self.parameters.draw(max(count, 16), rng), EQUALITIES)
            scores = projection.ensemble[~projection.failed]
            if len(scores):
                holds = (self.values(INEQUALITIES, scores) <= 0).all(axis=1)
                inside.extend(scores[holds])
                outside.extend(scores[~holds][: 2 * max(count, 16) - len(outside)])
            if len(inside) >= count or not (inside or outside):
                break
        if len(inside) < count and outside:
            projection = self.project(np.array(outside))
            inside.extend(projection.ensemble[~projection.failed])
        if not inside:
            raise InputError(
                f"no draw of the priors can be brought to meet {self.user.name}."
                f"{' and '.join(self.counts)}. Check that values within the priors satisfy them."
            )
        return np.array(inside)[np.arange(count) % len(inside)]

    def project(self, scores: Ensemble, only: str | None = None) -> Projection:
        """Move each draw to the nearest feasible one, by the priors' covariance.

        Args:
            only: The one of the `METHODS` to heed. By default both are.
        """
        constraints = self.added_to(Constraints(), 0)
        constraints = replace(constraints, inequalities=None) if only else constraints
        if not constraints:
            return Projection.needless(scores)
        metric = Metric(np.ones(scores.shape[1]), self._along_covariance)
        calls = -(-scores.size * sum(self.counts.values()) // MAX_JACOBIAN)
        parts = [
            Manifold(constraints, part).project(part, metric, fallback=part)
            for part in np.array_split(scores, min(calls, len(scores)))
        ]
        ensemble = np.vstack([part.ensemble for part in parts])
        return Projection(ensemble, np.concatenate([part.failed for part in parts]))

    def added_to(self, constraints: Constraints, first: int) -> Constraints:
        """Add these to the `constraints` of a state whose parameters begin at `first`."""
        place = slice(first, first + self.parameters.count)

        def joined(others: Smooth | None, method: str) -> Smooth | None:
            if method not in self.counts:
                return others
            return Smooth(
                partial(self._joined_values, others, method, place),
                partial(self._joined_jacobian, others, method, place),
            )

        return replace(
            constraints,
            equalities=joined(constraints.equalities, EQUALITIES),
            inequalities=joined(constraints.inequalities, INEQUALITIES),
        )

    def _joined_values(
        self, others: Smooth | None, method: str, place: slice, states: Ensemble
    ) -> Array:
        values = self.values(method, states[:, place])
        return values if others is None else np.hstack([others.values(states), values])

    def _joined_jacobian(
        self, others: Smooth | None, method: str, place: slice, states: Ensemble
    ) -> Jacobians:
        jacobian = np.zeros((len(states), self.counts[method], states.shape[1]))
        jacobian[..., place] = self._jacobian(method, states[:, place])
        return jacobian if others is None else stacked([others.jacobian(states), jacobian])

    def _jacobian(self, method: str, scores: Ensemble) -> Array:
        """Return the Jacobian by differences: for a large prior, its part along a few directions.

        Those are the constraints' mean gradients times the covariance, and each draw's own scores.
        """
        jacobian = np.zeros((len(scores), self.counts[method], scores.shape[1]))

        def slopes(place: slice, direction: Array | float, step: float) -> Array:
            ends = np.array([scores, scores])
            ends[..., place] += np.array([step, -step])[:, None, None] * direction
            high, low = np.split(self.values(method, np.concatenate(ends)), 2)
            return (high - low) / (2 * step)

        for name, place in self.parameters.places.items():
            if (common := self._directions.get(name)) is None:
                for column in range(place.start, place.stop):
                    jacobian[..., column] = slopes(slice(column, column + 1), 1.0, STEP)
                continue
            rest = scores[:, place] - scores[:, place] @ common.T @ common
            rest /= np.linalg.norm(rest, axis=1, keepdims=True) + TINY
            for direction in (*common[:, None], rest):
                along = slopes(place, direction, STEP * np.sqrt(common.shape[1]))
                jacobian[..., place] += along[..., None] * direction[:, None]
        return jacobian

    def _along_covariance(self, gradients: Array) -> Array:
        """Multiply by the priors' covariance, except where the directions have that in them."""
        moves = gradients.copy()
        for name, place in self.parameters.places.items():
            if name not in self._directions:
                moves[:, place] = self.parameters.priors[name].times_covariance(gradients[:, place])
        return moves

    @cached_property
    def _directions(self) -> dict[str, Array]:
        """For each large prior, orthonormal rows that span its covariances with the constraints."""
        places = self.parameters.places
        large = [
            name for name, prior in self.parameters.priors.items() if prior.size > MAX_DIFFERENCED
        ]
        if not large or sum(self.counts.values()) > MAX_DIRECTIONS:
            return {}
        count = int(np.clip(PROBED_VALUES // self.parameters.count, 64, 4000))
        scores = self.parameters.draw(count, np.random.default_rng(0))
        values = np.hstack([self.values(method, scores) for method in METHODS])
        covariances = anomalies_of(scores).T @ np.nan_to_num(values - np.nanmean(values, axis=0))
        return {name: np.linalg.qr(covariances[places[name]])[0].T for name in large}


def _takes_one_argument(method: object) -> bool:
    """Tell a method of the protocol from an unrelated attribute of the same name."""
    try:
        inspect.signature(method).bind(None)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return False
    return True
