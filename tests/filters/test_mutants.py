"""Each test fails for one small change to the source that the other tests let through."""

import numpy as np
import pytest
from scipy import stats

from tests.helpers import EXAMPLES, Bucket, Still, quantiles
from vfp_cli import ETKF, SBML, VFPDAE, Forecasting, Free, assimilate
from vfp_cli.filters import blocks as swarm
from vfp_cli.filters.method import MethodName
from vfp_cli.observations.network import Network
from vfp_cli.observations.noise import Noise
from vfp_cli.observations.observation import Observation
from vfp_cli.observations.readings import Readings


def test_the_swarms_kalman_update_leaves_the_exact_posterior_variance():
    prior, network = quantiles(0, 2, 20_000), Network(np.arange(1), Noise(np.array([4.0])))
    observation = Observation.of(network, Readings(0.0, np.array([1.0])), None)
    analysis, density = swarm._kalman(prior, len(prior), observation, 0, np.random.default_rng(0))
    assert analysis.mean() == pytest.approx(0.5, abs=1e-3)
    assert analysis.var() == pytest.approx(2, rel=0.03)
    assert density[0] == pytest.approx(stats.norm.logpdf(1, 0, 8**0.5))


def test_a_curved_constraint_that_no_observation_feels_still_calls_for_the_sampler():
    """The projection leaves z alone, so it distorts the members and keeps their likelihood."""
    x = quantiles(0, 1, 400)
    z = x + np.random.default_rng(0).normal(0, 0.3, x.shape)
    parabola = Still(np.hstack([x, x**2, z]), constraints=lambda s: s[:, 1:2] - s[:, :1] ** 2)
    result = assimilate(
        parabola,
        [0],
        [2.0],
        observed=[2],
        variance=1,
        members=400,
        filter=VFPDAE(metric="variance"),
    )
    assert result["method"][0] == MethodName.SAMPLER


def test_a_simulators_noise_grows_with_the_root_of_the_time():
    pytest.importorskip("roadrunner", reason="needs the extra `sbml`")
    quiet, noisy = (SBML(EXAMPLES / "enzyme.xml", deviation=0, noise=s) for s in (0, 1e-3))
    start = quiet.forecast(quiet.initial_ensemble(1, None), 0, 1, None).repeat(1500, axis=0)
    short, long = (
        noisy.forecast(start, 1, 1 + span, np.random.default_rng(0)).std(axis=0).max()
        for span in (0.01, 0.09)
    )
    assert long / short == pytest.approx(3, rel=0.01)


def test_inputs_are_sorted_with_their_rows():
    rain = {"rain": [100, 1, 10]}
    result = assimilate(Bucket(), [2, 0, 1], [0, 0, 0], inputs=rain, variance=1, filter=Free())
    np.testing.assert_allclose(result.mean[:, 0], [0, 1, 11])


def test_replaced_members_have_the_spread_of_the_others():
    class Fragile(Still):
        def forecast(self, ensemble, start, stop, rng):
            return np.where(np.arange(len(ensemble))[:, None] < 500, np.nan, ensemble)

    replacing = Forecasting(on_failure="replace")
    keys = {"variance": 1, "members": 2500, "filter": ETKF(), "forecasting": replacing}
    result = assimilate(Fragile(quantiles(3, 2, 2500)), [0, 1], [np.nan, np.nan], **keys)
    assert result["failed_members"][1] == 500
    assert result.ensemble[1, :500].std() == pytest.approx(2, rel=0.1)
