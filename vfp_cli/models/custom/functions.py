"""A user's `constraints`, `inequalities` or `observe`, with its derivative, and their checks."""

from functools import partial

import numpy as np

from vfp_cli.constraints.differences import difference_steps, differenced_jacobian
from vfp_cli.constraints.system import Smooth
from vfp_cli.models.base import Moment
from vfp_cli.support.arrays import EPSILON, Array, Ensemble
from vfp_cli.support.errors import InputError
from vfp_cli.support.user_code import UserObject

PREFIXES = {"constraints": "constraint", "inequalities": "inequality", "observe": "observation"}
"""Each method, and how the names of its Jacobian and its sparsity pattern begin."""


class UserFunction:
    """The user's `method`. Its number of outputs is taken from its first call, if not given."""

    def __init__(
        self,
        user: UserObject,
        method: str,
        bounds: tuple[Array, Array] | None,
        count: int | None = None,
    ) -> None:
        self.user, self.method, self.bounds, self.count = user, method, bounds, count
        self.derivative = f"{PREFIXES[method]}_jacobian"

    def takes(self, parameter: str) -> bool:
        return any(self.user.takes(name, parameter) for name in (self.method, self.derivative))

    def at(self, moment: Moment) -> Smooth:
        given = self.user.get(self.derivative) is not None
        derivative = partial(self._jacobian, moment) if given else None
        return Smooth(partial(self.values, moment), derivative, self.bounds)

    def values(self, moment: Moment, states: Ensemble) -> Array:
        shape = len(states), self.count or "outputs"
        values = self.user.call(
            self.method, shape, states.copy(), time=moment.time, inputs=dict(moment.inputs)
        )
        self.count = values.shape[1]
        return values

    def _jacobian(self, moment: Moment, states: Ensemble) -> Array:
        shape = len(states), self.count or "outputs", states.shape[1]
        return self.user.call(
            self.derivative, shape, states.copy(), time=moment.time, inputs=dict(moment.inputs)
        )

    def check(self, moment: Moment, sample: Ensemble) -> None:
        self.user.finite(self.method, self.values(moment, sample))
        if self.user.get(self.derivative) is not None:
            self._check_derivative(moment, sample)

    def _check_derivative(self, moment: Moment, whole_sample: Ensemble) -> None:
        sample, given = whole_sample[:8], self._jacobian(moment, whole_sample)[:8]
        function, steps = partial(self.values, moment), difference_steps(whole_sample)
        rough, fine = (
            differenced_jacobian(function, sample, factor * steps, self.bounds)
            for factor in (10, 1)
        )
        round_off = EPSILON * (np.abs(fine) @ np.abs(sample).max(axis=0) + np.abs(function(sample)))
        change = (np.abs(fine) * steps).max(axis=(0, 2), keepdims=True)
        noise = (1e-7 * change + 10 * round_off[..., None]) / steps
        # The two step lengths show how far the differences themselves can be trusted.
        allowed = 1e-4 * np.abs(fine) + noise + 10 * np.abs(rough - fine)
        if len(wrong := np.argwhere(~(np.abs(given - fine) <= allowed) & np.isfinite(allowed))):
            member, row, column = place = tuple(wrong[0])
            raise InputError(
                f"{self.user.name}.{self.derivative} disagrees with finite differences of "
                f"`{self.method}`: for member {member}, output {row} and variable {column}, "
                f"expected {fine[place]:.6g} but got {given[place]:.6g}. Correct it, or remove it."
            )
