"""A posterior does not depend on how its problem is written down, and so no filter may.

Each test runs one analysis in two forms, from the same members. A Gaussian method must agree to
round-off, and one that draws random numbers within its sampling error.
"""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vfp_cli as vfp
from tests.helpers import Still

FILTERS = {
    "etkf": vfp.ETKF(),
    "etkfp": vfp.ETKFP(),
    "etkfa": vfp.ETKFA(),
    "letkf": vfp.LETKF(radius=3.0),
    "letkfp": vfp.LETKFP(radius=3.0),
    "letkfa": vfp.LETKFA(radius=3.0),
    "vfp": vfp.VFP(),
    "vfpstab": vfp.VFPSTAB(),
    "vfpdae": vfp.VFPDAE(),
    "particle": vfp.Particle(),
}
SHAPES = ("linear", "curved", "two modes", "bounded")


@dataclass(frozen=True)
class Problem:
    """Three variables are read through `response`. The model stores `variables` times `units`."""

    members: np.ndarray
    response: object
    value: float
    lowest: np.ndarray
    units: np.ndarray
    variables: np.ndarray
    reading_unit: float = 1.0
    readings: int = 1

    @classmethod
    def drawn(cls, shape, rng, count):
        members = rng.normal(size=(count, 3)) @ (np.eye(3) + rng.normal(0, 0.3, (3, 3)))
        lowest, weights = np.full(3, -np.inf), np.array([1, 0.3, 0])
        if shape == "two modes":
            members[:, 0] = 0.2 * members[:, 0] + 1.5 * (-1) ** np.arange(count)
        if shape == "bounded":
            members[:, 0], lowest[0] = np.abs(members[:, 0]), 0

        def response(states):
            signal = states @ weights
            return signal + signal**3 / 3 if shape == "curved" else signal

        return cls(members, response, rng.uniform(0.3, 1), lowest, np.ones(3), np.arange(3))

    def posterior(self, one):
        """The mean and the deviation of the three variables."""
        back = np.argsort(self.variables)[:3]

        def observe(states):
            read = self.reading_unit * self.response((states / self.units)[:, back])
            return np.tile(read[:, None], self.readings)

        model = Still(
            self.members[:, self.variables] * self.units,
            observe=observe,
            bounds=(self.lowest[self.variables] * self.units, None),
            coordinates=self.variables,
            observation_coordinates=[0] * self.readings,
        )
        result = vfp.assimilate(
            model,
            [0],
            [[self.value * self.reading_unit] * self.readings],
            variance=0.5 * self.readings * self.reading_unit**2,
            filter=one,
            members=len(self.members),
        )
        ensemble = (result.ensemble[0] / self.units)[:, back]
        return ensemble.mean(axis=0), ensemble.std(axis=0), result["method"][0]


def other_units(problem, rng):
    return replace(
        problem, units=10 ** rng.uniform(-6, 6, 3), reading_unit=10 ** rng.uniform(-6, 6)
    )


def reordered_variables(problem, rng):
    return replace(problem, variables=np.roll(problem.variables, rng.integers(1, 3)))


def reordered_members(problem, rng):
    return replace(problem, members=rng.permutation(problem.members))


def repeated_member(problem, rng):
    return replace(problem, members=np.vstack([problem.members, problem.members[0]]))


def independent_variable(problem, rng):
    return replace(
        problem,
        members=np.column_stack([problem.members, rng.exponential(50, len(problem.members))]),
        lowest=np.append(problem.lowest, -np.inf),
        units=np.ones(4),
        variables=np.arange(4),
    )


def far_bound(problem, rng):
    return replace(problem, lowest=np.maximum(problem.lowest, -100))


def split_reading(problem, rng):
    return replace(problem, readings=int(rng.integers(2, 9)))


CHANGES = (
    other_units,
    reordered_variables,
    reordered_members,
    repeated_member,
    independent_variable,
    far_bound,
    split_reading,
)
KALMAN = 1


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", FILTERS)
@settings(max_examples=3)
@given(seed=st.integers(0, 9999))
def test_the_form_of_a_problem_does_not_matter(name, change, seed):
    rng, one = np.random.default_rng(seed), FILTERS[name]
    for shape in SHAPES:
        problem = Problem.drawn(shape, rng, 20_000 if name == "particle" else 100)
        mean, deviation, method = problem.posterior(one)
        other_mean, other_deviation, _ = change(problem, rng).posterior(one)
        exact = method == KALMAN and change is not repeated_member
        tolerance = 1e-6 if exact else 0.3  # three times the sampling error of 100 members
        np.testing.assert_allclose((other_mean - mean) / deviation, 0, atol=tolerance)
        np.testing.assert_allclose(other_deviation / deviation, 1, atol=tolerance)
