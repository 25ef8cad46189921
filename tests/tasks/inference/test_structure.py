"""Constraints among the parameters, and random effects, against quadrature and closed forms."""

import numpy as np
import pytest
from scipy import stats

from tests.tasks.inference.drawn import Formula, log_normal, moments, nodes
from vfp_cli import InputError, fit, infer


def constrained(prior, function, equalities=None, inequalities=None):
    def checked(x):
        assert equalities is None or np.abs(equalities(x)).max() < 1e-11
        assert inequalities is None or inequalities(x).max() < 1e-11
        return function(x)

    model = Formula({"x": prior}, checked)
    if equalities:
        model.parameter_constraints = lambda parameters: equalities(parameters["x"])
    if inequalities:
        model.parameter_inequalities = lambda parameters: inequalities(parameters["x"])
    return model


def total(x):
    return x.sum(axis=1, keepdims=True) - 1


def on_simplex(rng):
    model = constrained(stats.uniform(np.zeros(3)), lambda x: x[:, :2], total)
    return model, rng.dirichlet(np.ones(3), 10**6), [0.5, 0.3], 0.1


def on_ellipse(rng):
    """Each line has two roots. The prior is a thin shell's, and so is not even along the curve."""

    def radius(x):
        return np.square(x) @ [[1], [4]] - 1

    cloud = rng.normal([0.3, 0], 1, (10**7, 2))
    model = constrained(stats.norm([0.3, 0]), lambda x: x[:, 1:], radius)
    return model, cloud[np.abs(radius(cloud)[:, 0]) < 0.03], [0.2], 0.3


def in_order(rng):
    """Only one draw of the prior in 40,320 is feasible."""
    model = constrained(stats.norm(np.zeros(8)), lambda x: x[:, 3:4], None, lambda x: -np.diff(x))
    return model, np.sort(rng.standard_normal((10**6, 8))), [0.3], 0.3


@pytest.mark.parametrize("make", [on_simplex, on_ellipse, in_order])
def test_the_posterior_is_the_prior_given_the_constraints(make):
    model, prior, values, error = make(np.random.default_rng(0))
    observed = {on_simplex: slice(2), on_ellipse: slice(1, 2), in_order: slice(3, 4)}[make]
    log_weights = stats.norm.logpdf(values, prior[:, observed], error).sum(axis=1)
    means, deviations = moments(log_weights, prior.T)
    found = infer(model, [0], [values], variance=error**2)
    assert not found.summary["failed_draws"]
    assert np.abs((found.draws["x"].mean(axis=0) - means) / deviations).max() < 0.12
    np.testing.assert_allclose(found.draws["x"].std(axis=0), deviations, rtol=0.1)
    assert found.log_evidence == pytest.approx(np.log(np.exp(log_weights).mean()), abs=0.15)


@pytest.mark.parametrize("make", [on_simplex, on_ellipse, in_order])
def test_the_ensemble_method_simulates_only_feasible_draws(make):
    model, _, values, error = make(np.random.default_rng(0))
    found = infer(model, [0], [values], variance=error**2, runs=200)
    assert not found.summary["failed_draws"] and found.misfit.mean() < 2
    model.function(found.draws["x"])


@pytest.mark.parametrize("method", ["smc", "ensemble"])
@pytest.mark.parametrize("kind", ["equalities", "inequalities"])
def test_constraints_that_no_draw_can_meet_are_refused_before_any_run(method, kind):
    model = constrained(stats.uniform(np.ones(3)), pytest.fail, **{kind: total})
    with pytest.raises(InputError, match="no draw of the priors can be brought to meet"):
        infer(model, [0], [1], variance=1, method=method)


class Growth:
    """Each subject grows at its own rate, which is μ + τ·z, times its own dose."""

    priors = {"mu": stats.norm(), "tau": stats.halfnorm()}
    subject_priors, input_names = {"z": stats.norm()}, ("dose",)

    def rates(self, parameters):
        return (parameters["mu"] + parameters["tau"] * parameters["z"])[:, None]


class Simulated(Growth):
    def simulate(self, parameters, times, inputs):
        return (self.rates(parameters) * inputs["dose"] * times)[..., None]


class Stepped(Growth):
    noise = 0.0

    def initial_ensemble(self, members, rng):
        return np.zeros((members, 1))

    def forecast(self, ensemble, start, stop, rng, inputs, parameters):
        return rng.normal(
            ensemble + self.rates(parameters) * inputs["dose"] * (stop - start), self.noise
        )


class Noisy(Stepped):
    noise = 0.3


def panel(count, noise=0.0, error=0.5):
    """The arguments of `infer`, and the exact moments of μ, τ and each z, and the log evidence."""
    rng, times = np.random.default_rng(0), np.arange(1.0, 4)
    doses, errors = (
        rng.uniform(0.5, 2, count),
        error**2 * np.eye(3) + noise**2 * np.minimum.outer(times, times),
    )
    values = rng.normal(0.5, 0.7, (count, 1)) * doses[:, None] * times
    values += rng.multivariate_normal(np.zeros(3), errors, count)
    (mu, of_mu), (tau, of_tau) = (nodes(prior, 300) for prior in Growth.priors.values())
    mu, masses = mu[:, None], of_mu[:, None] + of_tau
    masses, means, variances = masses - np.log(np.exp(masses).sum()), [mu, tau], [0, 0]
    for dose, record in zip(doses, values, strict=True):
        weights = np.linalg.solve(errors, dose * times)
        variance = 1 / (weights @ times * dose)
        rate, spread = variance * weights @ record, variance + tau**2
        fit = stats.multivariate_normal.logpdf(record, rate * dose * times, errors)
        masses = masses + fit + log_normal(rate - mu, spread) - log_normal(0, variance)
        means.append(tau * (rate - mu) / spread)
        variances.append(variance / spread)
    record = {"times": np.tile(times, count), "values": values.ravel(), "variance": error**2}
    record |= {"subjects": np.arange(count).repeat(3), "inputs": {"dose": doses.repeat(3)}}
    keys = record | {"start": 0, "holds": "before"}
    return keys, *moments(masses, means, variances), np.log(np.exp(masses).sum())


@pytest.mark.parametrize(("model", "count"), [(Simulated, 12), (Stepped, 6), (Noisy, 4)])
def test_random_effects_have_their_exact_posterior(model, count):
    keys, means, deviations, log_evidence = panel(count, getattr(model, "noise", 0))
    found = infer(model(), **keys)
    draws = found.to_pandas().to_numpy()
    assert found.draws["z"].shape == (len(draws), count) and not found.warnings
    assert np.abs((draws.mean(axis=0) - means) / deviations).max() < 0.2
    np.testing.assert_allclose(draws.std(axis=0), deviations, rtol=0.15)
    assert found.log_evidence == pytest.approx(log_evidence, abs=0.2)


def test_five_times_the_subjects_take_about_as_many_runs_of_each():
    few, many = (infer(Simulated(), **panel(count)[0], draws=200).runs for count in (4, 20))
    assert many < 1.7 * few


@pytest.mark.parametrize("method", ["smc", "ensemble"])
def test_the_effects_alone_can_be_estimated(method):
    keys = panel(5)[0]
    found = infer(Simulated(), **keys, priors={"mu": 0.5, "tau": 0.7}, method=method)
    slopes, values = (
        (0.7 * keys["inputs"]["dose"] * keys["times"]).reshape(5, 3),
        keys["values"].reshape(5, 3),
    )
    precisions = 1 + np.vecdot(slopes, slopes) / 0.25
    right = np.vecdot(slopes, values - slopes * 0.5 / 0.7) / 0.25 / precisions
    np.testing.assert_allclose(found.draws["z"].mean(axis=0), right, atol=0.03)
    np.testing.assert_allclose(found.draws["z"].std(axis=0), precisions**-0.5, rtol=0.15)


def test_a_fit_integrates_the_effects_out():
    keys, means, deviations, _ = panel(12)
    best = fit(Simulated(), **keys).best
    assert np.abs(([best["mu"], best["tau"]] - means[:2]) / deviations[:2]).max() < 0.8
