"""The feasible set of one cycle, and everything that filters do with it."""

from dataclasses import dataclass

import numpy as np

from vfp_cli.arrays import Array, Ensemble
from vfp_cli.constraints.active_set import nearest_feasible
from vfp_cli.constraints.metric import EUCLIDEAN, Metric
from vfp_cli.constraints.newton import Equations, find_roots, newton_step
from vfp_cli.constraints.quadratic import Polyhedra, nearest_points
from vfp_cli.constraints.system import Constraints

ALL = slice(None)


@dataclass(frozen=True)
class Projection:
    """`failed` marks the members that did not converge and were put back."""

    ensemble: Ensemble
    failed: Array


class Manifold:
    """A model's constraints, tied to the forecast before inflation.

    That forecast sets per-member targets, and is where a failed projection goes back to.
    """

    def __init__(self, constraints: Constraints, forecast: Ensemble) -> None:
        self.constraints = constraints
        self.forecast = forecast
        equalities = constraints.equalities
        own = equalities is not None and constraints.per_member
        self._targets = equalities.values(forecast) if equalities and own else None

    def residual(self, states: Ensemble, members: Array | slice = ALL) -> Array:
        """The smooth equalities g, for `states` that belong to `members`."""
        if self.constraints.equalities is None:
            return np.empty((len(states), 0))
        values = self.constraints.equalities.values(states)
        return values if self._targets is None else values - self._targets[members]

    def violations(self, ensemble: Ensemble) -> Array:
        """E·g of every constraint; of an inequality or a bound, the violated part."""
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
            return Projection(states, np.zeros(len(states), bool))
        with np.errstate(all="ignore"):
            states, converged = self._attempt(ensemble, metric, linearised_at)
            if not converged.all():
                if fallback is None:
                    # A model with noise or drift forecasts members that are a little off the set.
                    mended, feasible = self._attempt(self.forecast, Metric(metric.weights), None)
                    fallback = np.where(feasible[:, None], mended, self.forecast)
                states = np.where(converged[:, None], states, fallback)
        return Projection(states, ~converged)

    def tangent(self, ensemble: Ensemble, vectors: Array, metric: Metric = EUCLIDEAN) -> Array:
        """(I − Ĝ(GĜ)⁻¹G)·vectors: the part of each vector that keeps the equalities."""
        vectors = self._in_subspace(vectors)
        if self.constraints.equalities is None:
            return vectors
        jacobian = self.constraints.equalities.jacobian(ensemble)
        normal = (jacobian @ vectors[..., None])[..., 0]
        return vectors - newton_step(jacobian, self._directions(jacobian, metric), normal)

    def pull(self, ensemble: Ensemble, metric: Metric = EUCLIDEAN) -> Array:
        """−G†g: the move from each member to the nearest point of the linearised set."""
        if self.constraints.one_sided:
            weights = np.broadcast_to(metric.weights, ensemble.shape[1])
            with np.errstate(all="ignore"):
                nearest, found = nearest_points(ensemble, weights, self._linearise(ensemble))
            return np.where(found[:, None], nearest - ensemble, 0.0)
        states = self._in_subspace(ensemble)
        if self.constraints.equalities is not None:
            jacobian = self.constraints.equalities.jacobian(states)
            directions = self._directions(jacobian, metric)
            states = states - newton_step(jacobian, directions, self.residual(states))
        return states - ensemble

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
            self.constraints.equalities.jacobian,
            lambda jacobian: self._directions(jacobian, metric),
        )
        return find_roots(equations, states, linearised_at)

    def _in_subspace(self, vectors: Array) -> Array:
        subspace = self.constraints.subspace
        return vectors if subspace is None else subspace.project(vectors)

    def _directions(self, jacobian: Array, metric: Metric) -> Array:
        """Rows of Ĝᵀ = G·M. Gradients taken inside the subspace lie in it; M may leave it."""
        return jacobian if metric is EUCLIDEAN else self._in_subspace(metric.apply(jacobian))

    def _linearise(self, states: Ensemble) -> Polyhedra:
        constraints, (members, size) = self.constraints, states.shape
        values, rows = [self.residual(states)], [np.empty((members, 0, size))]
        if constraints.equalities is not None:
            rows.append(constraints.equalities.jacobian(states))
        if constraints.inequalities is not None:
            values.append(constraints.inequalities.values(states))
            rows.append(constraints.inequalities.jacobian(states))
        lower, upper = constraints.bounds or (np.full(size, -np.inf), np.full(size, np.inf))
        return Polyhedra(
            states, np.hstack(values), np.hstack(rows), values[0].shape[1], lower, upper
        )
