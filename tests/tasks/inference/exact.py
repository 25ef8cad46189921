"""Small models whose posteriors are known: a plain likelihood, summed over a grid of parameters."""

from dataclasses import dataclass, field

import numpy as np
from scipy import stats


@dataclass
class Case:
    """`log_likelihood` takes an array for each parameter. `keys` go to `infer`."""

    model: object
    times: object
    values: object
    log_likelihood: object
    keys: dict = field(default_factory=dict)

    def exact(self):
        """Each parameter's mean and deviation, and the log evidence."""
        priors, count = self.model.priors, {1: 4000, 2: 300, 3: 60}[len(self.model.priors)]
        scores = np.linspace(-4.5, 4.5, count)
        grids = np.meshgrid(
            *(one.ppf(stats.norm.cdf(scores)) for one in priors.values()), indexing="ij"
        )
        mass = stats.norm.logpdf(scores) + np.log(scores[1] - scores[0])
        logarithms = self.log_likelihood(*grids) + sum(np.meshgrid(*[mass] * len(priors)))
        weights = np.exp(logarithms - logarithms.max())
        means = np.array([np.average(grid, weights=weights) for grid in grids])
        squares = np.array([np.average(grid**2, weights=weights) for grid in grids])
        return means, np.sqrt(squares - means**2), logarithms.max() + np.log(weights.sum())


def kalman(readings, memory, noise, error, gain=1.0):
    """The log-likelihood of x′ = memory·x + noise·ε from N(0, 1), where gain·x is read."""
    mean, variance, total = 0.0, 1.0, 0.0
    for cycle, value in enumerate(readings):
        if cycle:
            mean, variance = memory * mean, memory**2 * variance + noise**2
        width, miss = gain**2 * variance + error**2, value - gain * mean
        total = total - (miss**2 / width + np.log(2 * np.pi * width)) / 2
        mean, variance = mean + gain * variance / width * miss, variance * error**2 / width
    return total


def autoregression(rng, count, memory, noise, error):
    state, readings = rng.normal(), []
    for _ in range(count):
        readings.append(rng.normal(state, error))
        state = rng.normal(memory * state, noise)
    return np.array(readings)


class Memory:
    priors = {"memory": stats.uniform(0, 1), "noise": stats.lognorm(0.5, scale=0.7)}

    def initial_ensemble(self, members, rng):
        return rng.standard_normal((members, 1))

    def forecast(self, ensemble, start, stop, rng, parameters):
        noise = parameters["noise"] * rng.standard_normal(len(ensemble))
        return (parameters["memory"] * ensemble[:, 0] + noise)[:, None]


def memory(rng, error=0.5, count=40):
    readings = autoregression(rng, count, 0.7, 0.8, error)

    def log_likelihood(memory, noise):
        return kalman(readings, memory, noise, error)

    return Case(Memory(), range(count), readings, log_likelihood, {"variance": error**2})


def accurate_readings(rng):
    return memory(rng, error=1e-4)


def ridge(rng):
    """Only the product of the two parameters can be told."""

    class Decay:
        priors = {"a": stats.lognorm(0.7), "b": stats.uniform(0, 1)}

        def initial_ensemble(self, members, rng):
            return np.full((members, 1), 10.0)

        def forecast(self, ensemble, start, stop, rng, parameters):
            return ensemble * np.exp(-parameters["a"] * parameters["b"] * (stop - start))[:, None]

    times = np.arange(1, 11) / 2
    readings = rng.normal(10 * np.exp(-0.3 * times), 0.5)

    def log_likelihood(a, b):
        return stats.norm.logpdf(readings, 10 * np.exp(-(a * b)[..., None] * times), 0.5).sum(-1)

    return Case(Decay(), times, readings, log_likelihood, {"variance": 0.25, "start": 0})


def two_modes(rng):
    """The sign of the gain cannot be told, and the sensor's error is unknown too."""

    class Gain:
        priors = {"gain": stats.norm(0.4, 1.5), "error": stats.lognorm(0.4, scale=0.8)}
        initial_ensemble = Memory.initial_ensemble

        def forecast(self, ensemble, start, stop, rng):
            return rng.normal(0.9 * ensemble, 0.5)

        def observe(self, ensemble, parameters):
            return ensemble * parameters["gain"][:, None]

        def observation_deviation(self, predicted, parameters):
            return parameters["error"][:, None]

    readings = 2 * autoregression(rng, 30, 0.9, 0.5, 0.4)
    return Case(
        Gain(), range(30), readings, lambda gain, error: kalman(readings, 0.9, 0.5, error, gain)
    )


def whole_numbers(rng):
    """Each of 30 dies at an unknown rate. The deaths of each week are counted, with errors."""

    class Deaths:
        priors = {"risk": stats.beta(2, 8), "seen": stats.beta(6, 2)}
        state_names = integer_names = ("alive", "deaths")
        total_names, observation_names = ("deaths",), ("counted",)

        def initial_ensemble(self, members, rng):
            return np.tile([30, 0], (members, 1))

        def forecast(self, ensemble, start, stop, rng, parameters):
            dying = rng.binomial(ensemble[:, 0].astype(int), parameters["risk"])
            return ensemble + np.outer(dying, [-1, 1])

        def observe(self, ensemble, parameters):
            return (0.1 + parameters["seen"] * ensemble[:, 1])[:, None]

    readings, counts = np.array([7, 4, 5, 1, 2, 0, 1, 1]), np.arange(31)

    def log_likelihood(risk, seen):
        """The forward algorithm of a hidden Markov model."""
        alive, deaths = np.meshgrid(counts, counts, indexing="ij")
        dying = stats.binom.pmf(deaths, alive, risk[:, :1, None])
        chances = np.tile(counts == 30, (*risk.shape, 1)).astype(float)
        for value in readings:
            counted = stats.poisson.pmf(value, 0.1 + seen[0, :, None] * counts)
            later = np.zeros(chances.shape)
            for count in counts:
                share = dying[:, None, count:, count] * counted[None, :, count, None]
                later[..., : 31 - count] += chances[..., count:] * share
            chances = later
        return np.log(chances.sum(axis=-1) + 1e-300)

    return Case(
        Deaths(), range(1, 9), readings, log_likelihood, {"likelihood": "poisson", "start": 0}
    )


def on_a_circle(rng):
    """A unit vector turns at an unknown rate. Its forecast drifts off the circle."""

    class Turning:
        priors = {"rate": stats.norm(0.3, 0.2)}

        def initial_ensemble(self, members, rng):
            return np.tile([1.0, 0], (members, 1))

        def forecast(self, ensemble, start, stop, rng, parameters):
            assert np.allclose(np.hypot(*ensemble.T), 1, rtol=0, atol=1e-12)
            angles = np.arctan2(*ensemble.T[::-1]) + rng.normal(parameters["rate"], 0.2)
            return 1.001 * np.column_stack([np.cos(angles), np.sin(angles)])

        def constraints(self, ensemble):
            return np.square(ensemble).sum(axis=1, keepdims=True) - 1

    angles = np.cumsum(rng.normal(0.4, 0.2, 15))
    readings, nodes = rng.normal(np.cos(angles), 0.3), np.arange(256) * 2 * np.pi / 256

    def log_likelihood(rate):
        """A density on a grid of angles, moved by its Fourier modes."""
        waves = np.arange(129)
        step, density = np.exp(-1j * np.outer(rate, waves) - (0.2 * waves) ** 2 / 2), nodes == 0
        for value in readings:
            density = np.fft.irfft(np.fft.rfft(density) * step) * stats.norm.pdf(
                value, np.cos(nodes), 0.3
            )
        return np.log(np.abs(density.sum(axis=1)) + 1e-300)

    keys = {"variance": 0.09, "observed": [0], "start": 0}
    return Case(Turning(), range(1, 16), readings, log_likelihood, keys)


def many_subjects(rng):
    series = [autoregression(rng, 5, 0.7, 0.9, 0.7) for _ in range(10)]

    def log_likelihood(memory, noise):
        return sum(kalman(one, memory, noise, 0.7) for one in series)

    keys = {"variance": 0.49, "subjects": np.repeat(list("abcdefghij"), 5)}
    return Case(Memory(), np.tile(range(5), 10), np.concatenate(series), log_likelihood, keys)


CASES = (memory, accurate_readings, ridge, two_modes, whole_numbers, on_a_circle, many_subjects)
