"""The prior given the constraints among the parameters, for a sampler that moves white noise.

The k equalities are solved along k fixed directions. The noise across those says where to solve,
and the noise along them chooses among the roots. By the co-area formula, each root then has the
weight of the prior's density there, over the determinant of the constraints' slopes.
"""

import numpy as np
import scipy
from numpy.random import Generator

from vfp_cli.models.parameter_constraints import (
    EQUALITIES,
    INEQUALITIES,
    STEP,
    ParameterConstraints,
)
from vfp_cli.numerics.constraints.differences import differenced_jacobian
from vfp_cli.support.arrays import TINY, Array

PENALTY = 1e100
"""Times its violation, this is minus an infeasible draw's log weight. So a tempered sampler first
makes its draws feasible, at powers at which the observations count for nothing."""
START, LONGEST_STEP, MAX_ITERATIONS = 1.5, 1.5, 40
SOLVED, SAME_ROOT = 1e-12, 1e-5
"""A Newton step that is this short is round-off; roots that are this close are one."""
PROBED = 64


class Surface:
    def __init__(self, constraints: ParameterConstraints, rng: Generator) -> None:
        self.constraints, self.parameters = constraints, constraints.parameters
        white = rng.standard_normal((PROBED, self.parameters.rank))
        self._scales = {
            method: np.nanmedian(np.abs(self._values(method, white)), axis=0) + TINY
            for method in constraints.counts
        }
        self._directions = np.empty((0, white.shape[1]))
        if EQUALITIES in constraints.counts:
            self._directions = self._steepest_directions(white)

    def __call__(self, white: Array) -> tuple[Array, Array, Array]:
        """Return the draws' scores on the surface, their log weights, and which are feasible."""
        log_weights, violations = np.zeros((2, len(white)))
        if len(self._directions):
            white, log_weights, violations = self._solved(white)
        if INEQUALITIES in self._scales:
            excess = np.maximum(self._values(INEQUALITIES, white), 0) / self._scales[INEQUALITIES]
            violations = violations + excess.sum(axis=1)
        feasible = violations == 0
        penalties = np.where(np.isnan(violations), np.inf, PENALTY * (1e-9 + np.log1p(violations)))
        return (
            self.parameters.correlated(white),
            np.where(feasible, log_weights, -penalties),
            feasible,
        )

    def _values(self, method: str, white: Array) -> Array:
        return self.constraints.values(method, self.parameters.correlated(white))

    def _steepest_directions(self, white: Array) -> Array:
        """Choose for each equality the direction, across the earlier ones, that changes it most.

        An equality that repeats others, or that every draw meets, gets none.
        """
        steps = np.full(white.shape[1], STEP)
        slopes = np.nan_to_num(
            differenced_jacobian(lambda z: self._values(EQUALITIES, z), white, steps)
        )
        across, directions, self._solved_for = list[Array](), np.empty((0, white.shape[1])), []
        for number, gradients in enumerate(slopes.swapaxes(0, 1)):
            lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
            new = gradients = gradients / np.where(lengths > 1e-9, lengths, np.inf)
            for earlier in across:
                new = new - np.vecdot(new, earlier)[:, None] * earlier
            if np.median(lengths := np.linalg.norm(new, axis=1, keepdims=True)) > 1e-3:
                across.append(new / (lengths + TINY))
                steepest = np.linalg.svd(
                    across[-1] - across[-1] @ directions.T @ directions, False
                )[2][0]
                directions = np.vstack([directions, steepest])
                self._solved_for.append(number)
        return directions

    def _solved(self, white: Array) -> tuple[Array, Array, Array]:
        """Return the draws on the surface, their log weights, and the violation where none is."""
        directions, count = self._directions, len(self._directions)
        along = white @ directions.T
        across, starts = (
            white - along @ directions,
            START * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)]),
        )
        found = self._newton(across.repeat(len(starts), axis=0), np.tile(starts, (len(white), 1)))
        roots, determinants, misses = (part.reshape(len(white), len(starts), -1) for part in found)
        misses = misses[..., 0]
        is_near = np.abs(roots[:, :, None] - roots[:, None]).max(axis=3) < SAME_ROOT
        counts = (misses == 0) & ~np.tril(is_near & (misses == 0)[:, None], -1).any(axis=2)
        weights = np.where(
            counts, np.exp(-np.vecdot(roots, roots) / 2) / (determinants[..., 0] + TINY), 0
        )
        order = roots[..., 0].argsort(axis=1)
        ends = np.take_along_axis(weights, order, axis=1).cumsum(axis=1)
        place = (ends <= scipy.special.ndtr(along[:, :1].clip(-8, 8)) * ends[:, -1:]).sum(axis=1)
        rows = np.arange(len(white))
        chosen = np.where(
            ends[:, -1] > 0, order[rows, place.clip(max=len(starts) - 1)], misses.argmin(axis=1)
        )
        return (
            across + roots[rows, chosen] @ directions,
            np.log(ends[:, -1] + TINY),
            misses[rows, chosen],
        )

    def _newton(self, across: Array, along: Array) -> tuple[Array, Array, Array]:
        """Solve from each start. Return the roots, their determinants, and 0 or the violation."""
        count = along.shape[1]
        stencil = STEP * np.vstack([np.zeros(count), np.eye(count)])
        determinants, misses = np.ones(len(along)), np.full(len(along), np.inf)
        active, steps = np.arange(len(along)), np.zeros(along.shape)
        for _ in range(MAX_ITERATIONS):
            trial = along[active] + steps[active]
            points = across[active, None] + (trial[:, None] + stencil) @ self._directions
            values = self._values(EQUALITIES, np.concatenate(points)) / self._scales[EQUALITIES]
            values = values[:, self._solved_for].reshape(len(active), count + 1, count)
            slopes = ((values[:, 1:] - values[:, :1]) / STEP).mT
            with np.errstate(invalid="ignore"):
                errors, volumes = (
                    np.linalg.norm(values[:, 0], axis=1),
                    np.abs(np.linalg.det(slopes)),
                )
            better = (errors < misses[active]) & (volumes > 0)
            moved = active[better]
            along[moved], misses[moved], determinants[moved] = (
                trial[better],
                errors[better],
                volumes[better],
            )
            steps[active[~better]] /= 3
            newton = -np.linalg.solve(slopes[better], values[better, 0, :, None])[..., 0]
            lengths = np.linalg.norm(newton, axis=1)
            steps[moved] = newton / np.maximum(lengths / LONGEST_STEP, 1)[:, None]
            misses[moved[(lengths < SOLVED) | (errors[better] < 1e-15)]] = 0
            active = active[
                (misses[active] > 0) & (np.abs(steps[active]).max(axis=1) > SOLVED / 10)
            ]
            if not active.size:
                break
        return along, determinants, np.where(misses < SOLVED, 0, misses)
