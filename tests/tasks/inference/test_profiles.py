"""The profiles of a fit, on surfaces whose intervals are known."""

import numpy as np
import pytest

from vfp_cli.tasks.fitting.findings import Axis, best_supported, described
from vfp_cli.tasks.fitting.surface import Cloud, Surface

BEST = np.array([0.4, 0.5, 0.6])
COVARIANCE = np.array([[4.0, 1.8, 0], [1.8, 1, 0.3], [0, 0.3, 2]]) * 1e-3


def gaussian(points):
    return -np.vecdot(points - BEST, np.linalg.solve(COVARIANCE, (points - BEST).T).T) / 2


def curved(points):
    """A thin ridge along a parabola. The profile of the first key is that of 0.4 ± 0.1."""
    x, y, z = (points - BEST).T
    return -((x / 0.1) ** 2 + ((y - 5 * x**2) / 0.01) ** 2 + (z / 0.05) ** 2) / 2


def profiles(surface, noise, seed=0):
    rng = np.random.default_rng(seed)

    def evaluate(clouds):
        return [surface(one) + rng.normal(0, noise, len(one)) for one in clouds]

    search = Surface(3, noise, rng, lambda points: points, ample=True)
    return search.profiles(Cloud(BEST + 0.03, 0.03 * np.eye(3)), evaluate), search


@pytest.mark.parametrize(("noise", "share"), [(0, 0.01), (0.4, 0.15)])
def test_the_intervals_of_a_gaussian_likelihood(noise, share):
    widths = 3.92 * np.sqrt(COVARIANCE.diagonal())[:, None]
    found = profiles(gaussian, noise)[0]
    np.testing.assert_allclose((found.ends - BEST[:, None]) / widths, [[-0.5, 0.5]] * 3, atol=share)


@pytest.mark.parametrize("seed", range(3))
def test_an_interval_follows_a_curved_ridge(seed):
    found = profiles(curved, 0.2, seed)[0]
    np.testing.assert_allclose(found.ends[0], [0.204, 0.596], atol=0.15 * 0.392)


def test_a_key_that_the_readings_leave_open_says_so():
    found, search = profiles(lambda points: -(((points[:, :2] - 0.5) / 0.05) ** 2).sum(axis=1), 0)
    axes = [Axis(key, float, (0, 1), False) for key in "abc"]
    said = described(axes, found.peak.centre, found, search)
    assert said["open_ends"] == {"a": [False, False], "b": [False, False], "c": [True, True]}
    assert "of c meets the lower and upper end" in "".join(said["warnings"])


def test_the_best_is_a_trial_only_if_that_is_higher_on_fresh_seeds():
    def evaluate(clouds):
        return [gaussian(one) for one in clouds]

    near, far = BEST + np.outer([0.01, 0.2], [0, 0, 1])
    assert (best_supported(near, BEST[None], 0.3, evaluate) == near).all()
    assert (best_supported(far, BEST[None], 0.3, evaluate) == BEST).all()
