"""The feasible set of one cycle, and everything that filters do with it."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from vfp_cli.numerics.constraints.active_set import nearest_feasible
from vfp_cli.numerics.constraints.differences import difference_steps
from vfp_cli.numerics.constraints.jacobians import Jacobians, stacked, times
from vfp_cli.numerics.constraints.metric import EUCLIDEAN, Metric, MetricName, curvature_boost
from vfp_cli.numerics.constraints.newton import (
    CONVERGED,
    Equations,
    find_roots,
    newton_step,
    round_off,
)
from vfp_cli.numerics.constraints.quadratic import Polyhedra, nearest_points
from vfp_cli.numerics.constraints.system import Constraints, Smooth
from vfp_cli.support.arrays import EPSILON, Array, Ensemble, Function, row_sums, thinned, variances

ALL = slice(None)


@dataclass(frozen=True)
class Projection:
    """Projected members. Those that `failed` did not converge, and were put back."""

    ensemble: Ensemble
    failed: Array

    @classmethod
    def needless(cls, ensemble: Ensemble) -> "Projection":
        return cls(ensemble, np.zeros(len(ensemble), bool))

    @property
    def failures(self) -> int:
        return int(np.count_nonzero(self.failed))


class Manifold:
    """A model's constraints, tied to the forecast before inflation.

    That forecast sets per-member targets, and is where a failed projection goes back to.

    Attributes:
        after_taper: Whether the violations come from cutting increments off with an estimated
            taper.
    """

    after_taper = False

    def __init__(self, constraints: Constraints, forecast: Ensemble) -> None:
        self.constraints = constraints
        self.forecast = forecast
        equalities = constraints.equalities
        has_targets = equalities is not None and constraints.per_member
        self._targets = equalities.values(forecast) if equalities and has_targets else None

    def residual(self, states: Ensemble, members: Array | slice = ALL) -> Array:
        """Return the smooth equalities g, for `states` that belong to `members`."""
        if self.constraints.equalities is None:
            return np.empty((len(states), 0))
        values = self.constraints.equalities.values(states)
        return values if self._targets is None else values - self._targets[members]

    def violations(self, ensemble: Ensemble) -> Array:
        """Return E·g of every constraint; of an inequality or a bound, the violated part."""
        constraints = self.constraints
        scaled = self.residual(ensemble) * constraints.weights
        parts = [scaled if self._targets is None else scaled / self._targets]
        if constraints.subspace is not None:
            parts.insert(0, constraints.subspace.residual(ensemble))
        if constraints.inequalities is not None:
            parts.append(np.maximum(constraints.inequalities.values(ensemble), 0))
        if constraints.bounds is not None:
            lower, upper = constraints.bounds
            bounded = np.isfinite(lower) | np.isfinite(upper)
            parts.append((ensemble - np.clip(ensemble, lower, upper))[:, bounded])
        return np.hstack(parts) if len(parts) > 1 else parts[0]

    def inside(self, states: Ensemble) -> Array:
        """Tell which of `states` satisfy the bounds and the inequalities."""
        inside: Any = np.ones(len(states), bool)
        if (bounds := self.constraints.bounds) is not None:
            inside = row_sums((states >= bounds[0]) & (states <= bounds[1])) == states.shape[1]
        if self.constraints.inequalities is not None and inside.any():
            inside[inside] = (self.constraints.inequalities.values(states[inside]) <= 0).all(axis=1)
        return inside

    def holds(self, states: Ensemble, leeway: float = CONVERGED) -> Array:
        """Tell which of `states` are feasible, within the round-off that a few of them show."""
        holds, constraints = self.inside(states), self.constraints
        if constraints.subspace is not None:
            return np.zeros(len(states), bool)
        if constraints.equalities is not None:
            few = thinned(states, 8)
            jacobian = constraints.equalities.jacobian(few, difference_steps(few))
            allowed = leeway * round_off(jacobian, few).min(axis=0)
            holds &= row_sums(~(np.abs(self.residual(states)) <= allowed)) == 0
        return holds

    def admits(self, states: Ensemble) -> Array:
        """Tell which of `states` are `inside`, and keep each variable's sign if it has only one.

        A variable that is positive in every forecast may have to be, though no bound says so.
        """
        low, high = self.forecast.min(axis=0), self.forecast.max(axis=0)
        crossed = ((low >= 0) & (states < 0)) | ((high <= 0) & (states > 0))
        return self.inside(states) & ~crossed.any(axis=1)

    def distortion(self, states: Ensemble) -> tuple[Array, float]:
        """Return the moves of `states` to the equalities, and their size in deviations."""
        metric = self.metric("curvature", states)
        moves = -self.across(states, self.residual(states), metric)
        moved = moves.any(axis=0)
        precision = 1 / np.asarray(metric.weights)[moved]
        size, spread = np.square(moves[:, moved]).mean(axis=0), states[:, moved].var(axis=0, ddof=1)
        return moves, float(np.sqrt(size @ precision / (spread @ precision + 1e-300)))

    def on_boundary(self, states: Ensemble) -> Array:
        """Tell whether each of `states` touches each bound and inequality."""
        touching = np.zeros((len(states), 0), bool)
        if (bounds := self.constraints.bounds) is not None:
            touching = (states <= bounds[0]) | (states >= bounds[1])
        if self.constraints.inequalities is not None:
            values = self.constraints.inequalities.values(states)
            touching = np.hstack([touching, values >= -1e-9 * np.abs(values).max(axis=0)])
        return touching

    def of_equalities(self) -> "Manifold":
        """Return this manifold without its bounds and inequalities."""
        return Manifold(replace(self.constraints, bounds=None, inequalities=None), self.forecast)

    def of_members(self, members: Array) -> "Manifold":
        """Return this manifold for some of the members."""
        part = Manifold(self.constraints, self.forecast[members])
        part._steps = self._steps
        return part

    def metric(
        self, name: MetricName, ensemble: Ensemble, covariance: Function | None = None
    ) -> Metric:
        """Return the named metric for `ensemble`. `covariance` multiplies by its covariance."""
        if name == "euclidean" or not self.constraints:
            return EUCLIDEAN
        weights = variances(ensemble) * (self._boost if name == "curvature" else 1)
        # The floor lets a variable without spread move when nothing else can restore a constraint.
        weights += EPSILON * np.square(ensemble[0])
        return Metric(weights, covariance if name == "covariance" else None)

    def project(
        self,
        ensemble: Ensemble,
        metric: Metric = EUCLIDEAN,
        *,
        fallback: Ensemble | None = None,
        linearised_at: Ensemble | None = None,
    ) -> Projection:
        """Move each member onto the set. One that fails becomes its `fallback`, or its forecast."""
        solver = None if self.constraints.one_sided else self.constraints.solver
        plain = metric is EUCLIDEAN and linearised_at is None
        if plain and solver and (states := solver(ensemble, self._targets)) is not None:
            return Projection.needless(states)
        with np.errstate(all="ignore"):
            states, converged = self._attempt(ensemble, metric, linearised_at)
            if not converged.all():
                if fallback is None:
                    # A model with noise or drift forecasts members that are a little off the set.
                    projected, feasible = self._attempt(self.forecast, Metric(metric.weights), None)
                    fallback = np.where(feasible[:, None], projected, self.forecast)
                states = np.where(converged[:, None], states, fallback)
        return Projection(states, ~converged)

    def tangent(self, ensemble: Ensemble, vectors: Array, metric: Metric = EUCLIDEAN) -> Array:
        """Return (I − Ĝ(GĜ)⁻¹G)·vectors: the part of each vector that keeps the equalities."""
        vectors = self._in_subspace(vectors)
        if self.constraints.equalities is None:
            return vectors
        jacobian = self._jacobian(self.constraints.equalities, ensemble)
        normal = times(jacobian, vectors)
        return vectors - newton_step(jacobian, self._directions(jacobian, metric), normal)

    def across(self, ensemble: Ensemble, changes: Array, metric: Metric = EUCLIDEAN) -> Array:
        """Return Ĝ(GĜ)⁻¹·changes: the shortest moves that change g by that much, to first order."""
        if self.constraints.equalities is None:
            return np.zeros(ensemble.shape)
        jacobian = self._jacobian(self.constraints.equalities, ensemble)
        return newton_step(jacobian, self._directions(jacobian, metric), changes)

    def pull(self, ensemble: Ensemble, metric: Metric = EUCLIDEAN) -> Array:
        """Return −G†g: the move from each member to the nearest point of the linearised set."""
        if self.constraints.one_sided:
            weights = np.broadcast_to(metric.weights, ensemble.shape[1])
            with np.errstate(all="ignore"):
                nearest, found = nearest_points(ensemble, weights, self._linearise(ensemble))
            return np.where(found[:, None], nearest - ensemble, 0.0)
        states = self._in_subspace(ensemble)
        return states - self.across(states, self.residual(states), metric) - ensemble

    def _attempt(
        self, ensemble: Ensemble, metric: Metric, linearised_at: Ensemble | None
    ) -> tuple[Ensemble, Array]:
        if self.constraints.one_sided:
            weights = np.broadcast_to(metric.weights, ensemble.shape[1])
            return nearest_feasible(self._linearise, ensemble, weights)
        states = self._in_subspace(ensemble)
        if self.constraints.equalities is None:
            return states, np.ones(len(states), bool)
        equations = Equations(
            self.residual,
            partial(self._jacobian, self.constraints.equalities),
            lambda jacobian: self._directions(jacobian, metric),
        )
        return find_roots(equations, states, linearised_at)

    def _jacobian(self, functions: Smooth, states: Ensemble) -> Jacobians:
        """Return the Jacobian at `states`.

        Its differences take their steps from the whole forecast.
        """
        return functions.jacobian(states, None if functions.derivative else self._steps)

    @cached_property
    def _steps(self) -> Array:
        return difference_steps(self.forecast)

    @cached_property
    def _boost(self) -> Array:
        return curvature_boost(self.forecast, self._linearise(self.forecast).rows, self.after_taper)

    def _in_subspace(self, vectors: Any) -> Any:
        subspace = self.constraints.subspace
        return vectors if subspace is None else subspace.project(vectors)

    def _directions(self, jacobian: Jacobians, metric: Metric) -> Jacobians:
        """Return the rows of Ĝᵀ = G·M."""
        return jacobian if metric is EUCLIDEAN else self._in_subspace(metric.apply(jacobian))

    def _linearise(self, states: Ensemble) -> Polyhedra:
        constraints, (members, size) = self.constraints, states.shape
        values = [self.residual(states)]
        rows: list[Jacobians] = [np.empty((members, 0, size))]
        if constraints.equalities is not None:
            rows.append(self._jacobian(constraints.equalities, states))
        if constraints.inequalities is not None:
            values.append(constraints.inequalities.values(states))
            rows.append(self._jacobian(constraints.inequalities, states))
        lower, upper = constraints.bounds or (np.full(size, -np.inf), np.full(size, np.inf))
        return Polyhedra(states, np.hstack(values), stacked(rows), values[0].shape[1], lower, upper)
