"""Posteriors of up to 50 dimensions, drawn at random, whose moments are known by quadrature."""

from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from vfp_cli import infer


class Formula:
    """A model whose observations, all at one time, are a function of its parameters."""

    def __init__(self, priors, function, deviation=None):
        self.priors, self.function = priors, function
        if deviation is not None:
            self.observation_deviation = lambda predicted, parameters: deviation(**parameters)

    def simulate(self, parameters, times):
        return self.function(**parameters)[:, None]


@dataclass
class Drawn:
    """`means` and `deviations` are exact, in the order of the model's priors."""

    model: Formula
    values: np.ndarray
    means: np.ndarray
    deviations: np.ndarray
    keys: dict = field(default_factory=dict)

    def posterior(self, **keys):
        return infer(self.model, [0], [self.values], **self.keys, **keys)

    def misses(self, posterior):
        """The worst error of a mean, in deviations, and the worst factor of a deviation."""
        draws = posterior.to_pandas().to_numpy()
        shifts = np.abs(draws.mean(axis=0) - self.means) / self.deviations
        return shifts.max(), np.exp(np.abs(np.log(draws.std(axis=0) / self.deviations)).max())


def nodes(prior, count, reach=5.5):
    """A grid that is even in the prior's normal scores, and the logarithms of its masses."""
    scores = np.linspace(-reach, reach, count)
    return prior.ppf(stats.norm.cdf(scores)), -(scores**2) / 2


def moments(log_weights, means, variances=None):
    """Those of a mixture, whose components run along the axes of `log_weights`."""
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    first = np.array([np.sum(weights * mean) for mean in means])
    variances = [0] * len(first) if variances is None else variances
    around = [(mean - at) ** 2 + v for mean, at, v in zip(means, first, variances, strict=True)]
    return first, np.sqrt([np.sum(weights * squares) for squares in around])


def log_normal(values, variances):
    return -(values**2 / variances + np.log(variances)) / 2


def log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def _groups(rng, size):
    """The priors of a mean and a scale, a grid over them, and the groups' observations."""
    error, priors = log_uniform(rng, 0.1, 1.5), {"mu": stats.norm(), "tau": stats.halfnorm(0, 2)}
    values = rng.normal() + rng.uniform(0.3, 2) * rng.normal(size=size - 2)
    (mu, of_mu), (tau, of_tau) = (nodes(prior, 400) for prior in priors.values())
    return priors, mu[:, None], tau, of_mu[:, None] + of_tau, rng.normal(values, error), error


def hierarchy(rng, size):
    """yⱼ = μ + τ·zⱼ, in the form that is not centred."""
    priors, mu, tau, masses, values, error = _groups(rng, size)
    total = tau**2 + error**2
    masses = masses + sum(log_normal(value - mu, total) for value in values)
    means = [mu, tau, *(tau * (value - mu) / total for value in values)]
    exact = moments(masses, means, [0, 0, *[error**2 / total] * len(values)])
    priors["z"] = stats.norm(np.zeros(len(values)))
    model = Formula(priors, lambda mu, tau, z: mu[:, None] + tau[:, None] * z)
    return Drawn(model, values, *exact, {"variance": error**2})


def centred_hierarchy(rng, size):
    """Each group's mean has a wide prior, and θⱼ − μ is observed as 0 ± τ."""
    priors, mu, tau, masses, values, error = _groups(rng, size)
    alone = 1 / (1 / 25 + 1 / error**2)
    centres = values * alone / error**2
    masses = masses + sum(log_normal(centre - mu, alone + tau**2) for centre in centres)
    variance = 1 / (1 / alone + 1 / tau**2)
    means = [mu, tau, *(variance * (centre / alone + mu / tau**2) for centre in centres)]
    exact = moments(masses, means, [0, 0, *[variance] * len(values)])
    model = Formula(
        priors | {"theta": stats.norm(np.zeros(len(values)), 5)},
        lambda mu, tau, theta: np.hstack([theta, theta - mu[:, None]]),
        lambda mu, tau, theta: np.hstack([0 * theta + error, 0 * theta + tau[:, None]]),
    )
    return Drawn(model, np.append(values, 0 * values), *exact)


def funnel(rng, size):
    """Neal's: each xⱼ is observed as 0 ± exp(v/2)."""
    prior, width = stats.norm(0, rng.uniform(1, 2.5)), 30
    v, masses = nodes(prior, 2000)
    masses = masses + (size - 1) * log_normal(0, width**2 + np.exp(v))
    variance = 1 / (1 / width**2 + np.exp(-v))
    exact = moments(masses, [v, *[0] * (size - 1)], [0, *[variance] * (size - 1)])
    priors = {"v": prior, "x": stats.norm(np.zeros(size - 1), width)}
    model = Formula(priors, lambda v, x: x, lambda v, x: 0 * x + np.exp(v / 2)[:, None])
    return Drawn(model, np.zeros(size - 1), *exact)


def curved_ridges(rng, size):
    """Pairs of which only the product, or only b − a², is observed."""
    pairs, error = max(size // 4, 1), log_uniform(rng, 0.05, 0.3)
    function, family = [
        (lambda a, b: a * b, lambda zeros: stats.lognorm(0.6, zeros)),
        (lambda a, b: b - a**2, stats.norm),
    ][rng.integers(2)]
    values = rng.normal(function(*family(0).rvs((2, pairs), random_state=rng)), error)
    grid, masses = nodes(family(0), 900)
    a, b, masses = grid[:, None], grid, masses[:, None] + masses
    each = [moments(masses + log_normal(y - function(a, b), error**2), [a, b]) for y in values]
    model = Formula(dict.fromkeys("ab", family(np.zeros(pairs))), function)
    return Drawn(
        model, values, *np.transpose(each, (1, 2, 0)).reshape(2, -1), {"variance": error**2}
    )


def straight_ridge(rng, size):
    """A regression whose columns are nearly collinear."""
    left, right = (stats.ortho_group.rvs(size, random_state=rng) for _ in range(2))
    design = left * np.geomspace(0.1, log_uniform(rng, 10, 300), size) @ right
    values = design @ rng.normal(size=size) + rng.normal(size=size)
    covariance = np.linalg.inv(np.eye(size) + design.T @ design)
    model = Formula({"x": stats.norm(np.zeros(size))}, lambda x: x @ design.T)
    exact = covariance @ design.T @ values, np.sqrt(covariance.diagonal())
    return Drawn(model, values, *exact, {"variance": 1})


def _independent(prior, family, values, log_density, keys):
    grid, masses = nodes(prior, 6000, 7)
    each = [moments(masses + log_density(value - grid), [grid]) for value in values]
    model = Formula({"x": family(np.zeros(len(values)))}, lambda x: x)
    return Drawn(model, values, *np.squeeze(each).T, keys)


def heavy_tails(rng, size):
    """Student's t in the priors and in the errors."""
    error = log_uniform(rng, 0.3, 3)
    values = rng.standard_t(3, size) + error * rng.standard_t(4, size)
    keys = {"variance": error**2, "likelihood": "student_t", "degrees_of_freedom": 4}
    density = stats.t(4, 0, error).logpdf
    return _independent(stats.t(3), lambda zeros: stats.t(3, zeros), values, density, keys)


def bounds(rng, size):
    """Observations near the ends of the priors, or beyond them."""
    error, family = log_uniform(rng, 0.03, 0.3), [stats.uniform, stats.expon][rng.integers(2)]
    values = rng.normal(rng.beta(0.3, 0.3, size), error)
    return _independent(
        family(), family, values, stats.norm(0, error).logpdf, {"variance": error**2}
    )


KINDS = hierarchy, centred_hierarchy, funnel, curved_ridges, straight_ridge, heavy_tails, bounds


def drawn(seed, number, largest=50):
    rng = np.random.default_rng([seed, number])
    return KINDS[number % len(KINDS)](rng, round(log_uniform(rng, 4, largest)))
