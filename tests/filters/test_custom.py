from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import sqrtm

from tests.helpers import EXAMPLES, Linear
from vfp_cli import ETKF, CustomFilter, InputError, RunError, assimilate


class Textbook:
    """The ETKF as Hunt, Kostelich and Szunyogh (2007) write it."""

    def analyse(self, forecast, observation, manifold, rng):
        degrees, predicted = len(forecast) - 1, observation.predict(forecast)
        anomalies = predicted - predicted.mean(axis=0)
        weighted = anomalies @ np.linalg.inv(observation.covariance())
        inverse = np.linalg.inv(degrees * np.eye(len(forecast)) + weighted @ anomalies.T)
        weights = inverse @ weighted @ (observation.values - predicted.mean(axis=0))
        mean = forecast.mean(axis=0)
        return mean + (weights + sqrtm(degrees * inverse).real) @ (forecast - mean)


@pytest.mark.parametrize("model", ["lorenz63", "lorenz96"])
def test_the_etkfs_formula_gives_the_etkfs_numbers(vfp, model):
    words = f"model={model} cycles=12 smoother.lag=1"
    ours = vfp.run(f"{words} filter=custom filter.source={__file__}:Textbook")
    built_in = vfp.run(f"{words} filter=etkf")
    for name in ("ensemble", "smoothed_ensemble", "crps", "log_likelihood"):
        np.testing.assert_allclose(ours[name], built_in[name], rtol=0, atol=1e-9)


def test_the_api_takes_the_object():
    problem = Linear(), [0, 1, 2], [[1, 2], [np.nan, 1], [0, 0]]
    for ours, built_in in (
        (Textbook(), ETKF()),
        (CustomFilter(source=Textbook(), inflation=1.2), ETKF(1.2)),
    ):
        one, other = (
            assimilate(*problem, observed="ab", variance=[[1, 0.5], [0.5, 2]], filter=own)
            for own in (ours, built_in)
        )
        np.testing.assert_allclose(one.ensemble, other.ensemble, atol=1e-9)


def test_the_example_is_swept_beside_the_built_in_filters(vfp):
    outcome = vfp(
        f"run -m filter=etkfp,custom +filter.source={EXAMPLES}/stochastic.py:Stochastic cycles=40"
    )
    assert outcome.status == 0 and "custom" in outcome.out and "lost" not in outcome.out
    assert "state-custom" in vfp("plot").out


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("return forecast.T", "must return real numbers of shape (30, 8)"),
        ("return forecast * float('nan')", "must return finite values"),
        ("return 1 / 0", 'mine.py", line 3'),
    ],
)
def test_a_faulty_filter_is_bad_input(vfp, body, words):
    Path("mine.py").write_text(f"class Mine:\n    def analyse(self, forecast, *_):\n        {body}")
    outcome = vfp("run filter=custom filter.source=mine.py:Mine hydra.run.dir=x")
    assert outcome.status == 2 and words in outcome.err and "vfp_cli" not in outcome.err
    assert not Path("x/run.h5").exists()


def test_a_later_fault_names_its_cycle():
    class Tires:
        def analyse(self, forecast, observation, manifold, rng):
            return forecast / (observation.values[0] < 5)

    with pytest.raises(RunError, match=r"cycle 1: Tires\.analyse must return finite"):
        assimilate(Linear(1), [0, 1], [1, 9], variance=1, filter=Tires())
    with pytest.raises(InputError, match="no method `analyse`"):
        assimilate(Linear(1), [0], [1], variance=1, filter=object())
