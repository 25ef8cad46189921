import numpy as np
import pytest
from scipy import stats

from tests.helpers import analyse, kalman, moments
from vfp_cli import (
    VFP,
    VFPDAE,
    VFPSTAB,
    Euler,
    Huber,
    Localized,
    Lorenz96,
    Pendulum,
    Rosenbrock,
    Sample,
    Shrinkage,
    StudentT,
)
from vfp_cli.filters.flow.treatments import OnManifold
from vfp_cli.numerics.constraints.system import Smooth

INDICES, ERRORS, VALUES = [0, 2], np.array([[0.5, 0.2], [0.2, 0.8]]), np.array([1.0, -0.5])


def prior(members, size=3):
    rng = np.random.default_rng(0)
    return rng.normal(size=(members, size)) @ (np.eye(size) + 0.3 * rng.normal(size=(size, size)))


def posterior(forecast):
    return kalman(*moments(forecast), np.eye(forecast.shape[1])[INDICES], ERRORS, VALUES)


@pytest.mark.parametrize("scheme", [Euler, Rosenbrock])
@pytest.mark.parametrize("drift", ["plain", "preconditioned", "transported"])
def test_the_converged_flow_is_the_kalman_update(scheme, drift):
    integrator = scheme(step=0.05, max_steps=5000, tolerance=1e-9)
    forecast, flow = prior(12), VFP(drift=drift, integrator=integrator, covariance=Sample())
    ours = analyse(flow, forecast, INDICES, ERRORS, VALUES)
    assert 5 < ours.info.steps < 5000
    for got, expected in zip(moments(ours.ensemble), posterior(forecast), strict=True):
        np.testing.assert_allclose(got, expected, atol=1e-6)


@pytest.mark.parametrize("scheme", [Euler, Rosenbrock])
@pytest.mark.parametrize("drift", ["plain", "preconditioned", "transported"])
def test_diffusion_mixes_the_members_and_keeps_the_posterior(scheme, drift):
    integrator = scheme(step=0.02, max_steps=400, tolerance=0, adaptive=False)
    forecast = prior(2000)
    flow = VFP(drift=drift, diffusion=1.0, integrator=integrator, covariance=Sample())
    ours = analyse(flow, forecast, INDICES, ERRORS, VALUES).ensemble
    for got, expected in zip(moments(ours), posterior(forecast), strict=True):
        np.testing.assert_allclose(got, expected, rtol=0.09, atol=0.04)  # three sampling errors
    assert abs(np.corrcoef(ours[:, 0], forecast[:, 0])[0, 1]) < 0.3


def test_euler_steps_follow_the_papers_drift():
    """In the first step the prior's pull and the repulsion cancel, but not in the later ones."""
    forecast, step = prior(12), 0.1

    def toward_the_mean(states, of):
        mean, sample = moments(of)
        return (mean - states) @ np.linalg.inv(0.4 * sample + 0.6 * np.eye(3))

    expected = forecast
    for _ in range(3):
        pull = (VALUES - expected[:, INDICES]) @ np.linalg.inv(ERRORS) @ np.eye(3)[INDICES]
        repulsion = -toward_the_mean(expected, of=expected)
        expected = expected + step * (pull + toward_the_mean(expected, of=forecast) + repulsion)
    thrice, shrunk = Euler(step, 3, tolerance=0, adaptive=False), Shrinkage(0.6, "identity")
    flow = VFP(drift="plain", integrator=thrice, covariance=shrunk)
    ours = analyse(flow, forecast, INDICES, ERRORS, VALUES).ensemble
    np.testing.assert_allclose(ours, expected, atol=1e-13)


def test_the_papers_stopping_rule():
    def run(**keys):
        integrator = Euler(step=0.05, stop="mean", adaptive=False, **keys)
        return analyse(
            VFP(drift="plain", integrator=integrator), prior(12), INDICES, ERRORS, VALUES
        )

    steps = run(tolerance=1e-4, max_steps=999).info.steps
    means = [run(tolerance=0, max_steps=steps - back).ensemble.mean(axis=0) for back in (2, 1, 0)]
    before, last = np.abs(np.diff(means, axis=0)).max(axis=1)
    assert last < 1e-4 <= before


def test_perturbed_observations_add_their_share_of_spread():
    forecast = prior(3000)
    flow = VFP(perturbation=0.5, covariance=Sample())
    covariance = posterior(forecast)[1]
    gain = covariance[:, INDICES] @ np.linalg.inv(ERRORS)
    ours = analyse(flow, forecast, INDICES, ERRORS, VALUES).ensemble
    np.testing.assert_allclose(
        np.cov(ours.T), covariance + 0.25 * gain @ ERRORS @ gain.T, atol=0.015
    )


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_the_steps_do_not_depend_on_the_scale(scale):
    ours = analyse(VFP(), scale * prior(12), INDICES, scale**2 * ERRORS / 1e4, scale * VALUES)
    assert (
        ours.info.steps == analyse(VFP(), prior(12), INDICES, ERRORS / 1e4, VALUES).info.steps <= 20
    )


def localised_update(size, variance, estimator):
    """The forecast, its regularised covariance, and the flow's analysis of every variable."""
    model, values = Lorenz96(size), np.ones(size)
    forecast = np.random.default_rng(0).normal(size=(8, size))
    covariance = estimator.bind(model.geometry)(forecast).apply(np.eye(size))
    flow = VFP(covariance=estimator)
    analysis = analyse(flow, forecast, np.arange(size), variance * values, values, model)
    return forecast, covariance, analysis.ensemble


def test_few_members_keep_the_variance_that_a_localised_gain_really_leaves():
    forecast, covariance, ours = localised_update(40, 0.5, Localized(3.0))
    (mean, sample), unit = moments(forecast), np.eye(40)
    gain = covariance @ np.linalg.inv(covariance + 0.5 * unit)
    joseph = (unit - gain) @ sample @ (unit - gain).T + 0.5 * gain @ gain.T
    np.testing.assert_allclose(ours.mean(axis=0), mean + gain @ (1 - mean), atol=1e-9)
    assert ours.var(axis=0, ddof=1).sum() == pytest.approx(np.trace(joseph), rel=1e-6)


@pytest.mark.parametrize(
    ("size", "variance", "weight"),
    [(320, 1e-6, 0.3), (320, 30.0, 0.3), (320, 1.0, 0.0), (1001, 1e-6, 0.0)],
    ids=["eigenvectors", "dense polynomial", "sparse polynomial", "rational"],
)
def test_many_readings_get_the_square_root_update(size, variance, weight):
    forecast, covariance, ours = localised_update(size, variance, Localized(3.0, weight))
    mean, unit = forecast.mean(axis=0), np.eye(size)
    errors = variance * covariance.diagonal() / forecast.var(axis=0, ddof=1)
    root = np.sqrt(errors)
    values, basis = np.linalg.eigh(unit + covariance / np.outer(root, root))
    anomalies = ((forecast - mean) / root @ basis / np.sqrt(values)) @ basis.T * root
    expected = kalman(mean, covariance, unit, np.diag(errors), np.ones(size))[0] + anomalies
    np.testing.assert_allclose(ours, expected, atol=1e-6)


def test_a_step_that_runs_away_is_rejected_and_shortened():
    forecast = prior(12)
    flow = VFP(drift="plain", integrator=Euler(step=1e4, max_steps=500), covariance=Sample())
    ours = analyse(flow, forecast, INDICES, ERRORS, VALUES)
    assert ours.info.converged
    np.testing.assert_allclose(ours.ensemble.mean(axis=0), posterior(forecast)[0], atol=0.02)


@pytest.mark.parametrize(
    "integrator", [Euler(step=0.01, max_steps=2), Euler(step=50, adaptive=False)]
)
def test_a_flow_that_does_not_converge_hands_on_the_kalman_update(integrator):
    forecast = prior(12)
    ours = analyse(VFP(integrator=integrator), forecast, INDICES, ERRORS, VALUES)
    assert not ours.info.converged
    for got, expected in zip(moments(ours.ensemble), posterior(forecast), strict=True):
        np.testing.assert_allclose(got, expected, atol=1e-10)


def pendulum_problem():
    model, rng = Pendulum(), np.random.default_rng(0)
    forecast = model.forecast(model.initial_ensemble(20, rng), 0, 0.5, rng)
    return forecast, np.arange(8), np.full(8, 0.1), forecast[0] + 0.3 * rng.normal(size=8), model


@pytest.mark.parametrize("scheme", [Euler, Rosenbrock])
@pytest.mark.parametrize("projection", ["end", "start", "tangent"])
def test_vfpdae_is_on_the_manifold_after_every_step(monkeypatch, scheme, projection):
    residuals, advance = [], OnManifold.advance

    def watched(*arguments):
        projection = advance(*arguments)
        residuals.append(np.abs(Pendulum().constraints(projection.ensemble)).max())
        return projection

    monkeypatch.setattr(OnManifold, "advance", watched)
    integrator = scheme(0.1, 15, 0, adaptive=False, projection=projection)
    problem = pendulum_problem()
    ours = analyse(VFPDAE(samples=0, diffusion=0.1, integrator=integrator), *problem)
    assert len(residuals) == 15 and max(residuals) < 1e-12 and not ours.info.failures
    misfit = [np.square(ensemble - problem[3]).mean() for ensemble in (problem[0], ours.ensemble)]
    assert misfit[1] < misfit[0]


@pytest.mark.parametrize("scheme", [Euler, Rosenbrock])
def test_stronger_stabilisation_violates_less(scheme):
    ends = [
        analyse(
            VFPSTAB(stabilization=g, integrator=scheme(0.5, 4, 0, adaptive=False)),
            *pendulum_problem(),
        )
        for g in (0, 1, 30)
    ]
    none, some, much = (np.abs(Pendulum().constraints(end.ensemble)).mean() for end in ends)
    assert much < 0.5 * some < 0.35 * none


@pytest.mark.parametrize(
    ("likelihood", "log_density"),
    [
        (StudentT(4), stats.t(4).logpdf),
        (Huber(1.5), lambda r: np.where(abs(r) < 1.5, -r * r / 2, 1.125 - 1.5 * abs(r))),
    ],
)
@pytest.mark.parametrize("value", [0.5, 9.0])
@pytest.mark.parametrize("bend", [0.0, 0.1])
def test_the_flow_finds_a_non_gaussian_posterior(likelihood, log_density, value, bend):
    forecast = stats.norm.ppf(np.linspace(0, 1, 402)[1:-1, None]) * 0.6
    observer = Smooth(lambda x: x + bend * np.sin(x))
    grid = np.linspace(-5, 12, 20001)
    weights = stats.norm.pdf(grid, 0, forecast.std(ddof=1)) * np.exp(
        log_density(value - observer.values(grid))
    )
    mean = np.average(grid, weights=weights)
    deviation = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    ours = analyse(
        VFP(), forecast, [0], [1.0], [value], observer=observer, likelihood=likelihood
    ).ensemble
    assert (ours.mean(), ours.std()) == pytest.approx((mean, deviation), abs=0.03)
