import numpy as np
import pytest
from scipy.stats import multivariate_normal

from vfp_cli import LETKF, VFPDAE, Localized, Lorenz96, twin_experiment
from vfp_cli.filters import letkf
from vfp_cli.numerics.covariance import localized
from vfp_cli.numerics.covariance.taper import gaspari_cohn, taper_matrix
from vfp_cli.observations.network import Network
from vfp_cli.observations.noise import Noise
from vfp_cli.runs.scoring import evidence


@pytest.mark.parametrize("at_once", [1, 2, 100])
def test_a_localised_density_is_that_of_tapered_groups_of_neighbours(monkeypatch, at_once):
    """Seventy sensors on a line make groups of 24, 24 and 22. One is not read."""
    monkeypatch.setattr(evidence, "AT_ONCE", at_once)
    rng = np.random.default_rng(0)
    places, deviations = rng.permutation(70), rng.uniform(0.5, 2, 70)
    predicted, innovation = rng.normal(size=(8, 70)), rng.normal(size=70)
    innovation[5] = np.nan
    network = Network(np.arange(70), Noise(deviations**2), coordinates=places[:, None] * 1.0)
    anomalies = predicted - predicted.mean(axis=0)

    ours = evidence.Evidence(network, None, 3.0)(
        anomalies[None], innovation[None], deviations[None]
    )

    together = places[:, None] // 24 == places // 24
    taper = gaspari_cohn(places[:, None] - places, 3.0) * together
    covariance = taper * np.cov(predicted.T) + np.diag(deviations**2)
    read = ~np.isnan(innovation)
    exact = multivariate_normal(cov=covariance[read][:, read]).logpdf(innovation[read])
    assert ours == pytest.approx([exact], abs=1e-10)


@pytest.mark.parametrize(
    ("preset", "count"),
    [
        (LETKF(inflation=1.02, radius=4, window=2), 1),
        (VFPDAE(inflation=1.02, covariance=Localized(4), window=2), 2),
    ],
)
def test_the_parts_of_a_filter_share_their_tapers(monkeypatch, preset, count):
    """One between points and sensors, and for a covariance one between points."""
    made = []

    def counted(*arguments):
        made.append(arguments)
        return taper_matrix(*arguments)

    for module in (letkf, localized):
        monkeypatch.setattr(module, "taper_matrix", counted)
    twin_experiment(Lorenz96(200), cycles=4, interval=0.05, variance=1, filter=preset, members=7)
    assert len(made) == count
