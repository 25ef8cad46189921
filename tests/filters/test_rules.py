"""The rules of the automatic settings and of the policy, row by row."""

import numpy as np
import pytest

from vfp_cli.filters import automatic
from vfp_cli.filters.policy import Diagnosis, Selection, decide


@pytest.mark.parametrize(
    ("rule", "arguments", "expected"),
    [
        (automatic.has_ample_members, (7, 3), True),
        (automatic.has_ample_members, (6, 3), False),
        (automatic.should_decorrelate, (5, 3, False), True),
        (automatic.should_decorrelate, (4, 3, False), False),
        (automatic.should_decorrelate, (40, 3, True), False),
        (automatic.should_inflate, (True, False, True), True),
        (automatic.should_inflate, (True, True, False), True),
        (automatic.should_inflate, (True, True, True), False),
        (automatic.should_inflate, (False, False, False), False),
        (automatic.should_rotate, (True, 4, 3), True),
        (automatic.should_rotate, (True, 3, 3), False),
        (automatic.should_rotate, (False, 40, 3), False),
    ],
)
def test_an_automatic_setting(rule, arguments, expected):
    assert rule(*arguments) is expected


def mask(*variables):
    return np.isin(np.arange(12), variables)


@pytest.mark.parametrize(
    ("nonlinear", "mixture", "on_surface", "expected"),
    [
        (False, [], [3], [([0, 2, 3], True)]),
        (True, [], [3], [([0, 2, 3], True), ([0], False)]),
        (False, [1], [], [([0, 1, 2], True), ([0, 1], False)]),
        (False, [], range(4, 12), [([0, 2, *range(4, 12)], True)]),
        (False, [], range(3, 12), []),
        (True, [], range(3, 12), [([0], False)]),
    ],
)
def test_what_the_sampler_is_offered(nonlinear, mixture, on_surface, expected):
    selection = Selection(mask(0), mask(*mixture), mask(2), mask(*on_surface))
    candidates = decide(Diagnosis(nonlinear, True, mask()), selection)
    assert [
        (np.flatnonzero(variables).tolist(), keeps) for variables, keeps in candidates
    ] == expected
