"""One cycle's observations. Nothing outside knows of missing cells, angles or each row's errors."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from vfp_cli.numerics.constraints.differences import difference_steps
from vfp_cli.numerics.constraints.jacobians import average, selected
from vfp_cli.numerics.constraints.system import Smooth
from vfp_cli.numerics.covariance.taper import Taper
from vfp_cli.observations.likelihood import (
    LOG_ROOT_TWO_PI,
    Additive,
    Gaussian,
    ModelLikelihood,
    rejected_log_density,
)
from vfp_cli.observations.linearised import Linearised
from vfp_cli.observations.network import Network
from vfp_cli.observations.noise import ModelErrors, Noise
from vfp_cli.observations.readings import Readings
from vfp_cli.observations.sites import Sites, gaussian_sites
from vfp_cli.support.angles import whole_turns, wrapped
from vfp_cli.support.arrays import Array, Ensemble, row_sums, thinned, variances

SECANT = 0.01
"""The share of the spread over which `observe` is differenced. It is long, so that a linear
`observe` is recovered to round-off."""


@dataclass(slots=True)
class Observation:
    """The `values` of the network's sensors that are `present`. It is false if there is none.

    Attributes:
        observer: h, which gives all that the model can observe. None stands for the state itself.
        likelihood: The errors' shape, as the Kalman updates and the flows see it.
        original: The real observation, if this one holds Gaussian stand-ins for its observations.
        predictions: If given, these stand for h of whatever ensemble is analysed.
        errors: The model's own account of them, if the network uses it.
        forecast: The members that it was made `resolvable` for. Their `errors` may all differ.
        taper: The weights that the filter has estimated for the network's sensors, if it does so.
    """

    network: Network
    readings: Readings
    present: Array
    values: Array
    noise: Noise
    likelihood: Additive
    observer: Smooth | None = None
    original: "Observation | None" = None
    predictions: Array | None = None
    errors: ModelErrors | None = None
    forecast: Ensemble | None = None
    taper: Taper | None = None

    @classmethod
    def of(
        cls,
        network: Network,
        readings: Readings,
        observer: Smooth | None,
        errors: ModelErrors | None = None,
    ) -> "Observation":
        """Make the observation of one row.

        `observer` is the model's `observe` at the time of the observations.
        """
        present, values, noise = network.everything, readings.values, network.noise
        if (deviations := readings.deviations) is not None:
            noise = Noise(np.where(np.isnan(deviations), noise.variance, np.square(deviations)))
        if np.count_nonzero(missing := np.isnan(values)) or network.order is not None:
            present = present if network.order is None else network.order
            present = present[~missing[present]]
            values, noise = values[present], noise.subset(present)
        if network.residual is not None or (observer is not None and network.turns is not None):
            observer = _seen_from(network, readings.values, observer)
        shape = network.likelihood if isinstance(network.likelihood, Additive) else Gaussian()
        return cls(network, readings, present, values, noise, shape, observer, errors=errors)

    def __bool__(self) -> bool:
        return len(self.values) > 0

    @property
    def indices(self) -> Array:
        return self.of_present(self.network.indices)

    @property
    def gaussian(self) -> bool:
        """Whether the real observations have plain Gaussian errors."""
        return isinstance(self.network.likelihood, Gaussian) and self._additive

    def covariance(self) -> Array:
        """Return R, as a matrix."""
        noise = self.noise
        return noise.covariance.copy() if noise.correlated else np.diag(noise.variance)

    def predict(self, ensemble: Ensemble) -> Array:
        """Return h(x) for each member, shaped (members, observations)."""
        if self.predictions is not None:
            return self.predictions
        return self._observable(ensemble).take(self.indices, axis=1)

    def predict_all(self, ensemble: Ensemble) -> Array:
        """Return h(x) for every sensor, read or not. It may be the `ensemble` itself."""
        observable, indices = self._observable(ensemble), self.network.indices
        is_state = observable is ensemble and len(indices) == ensemble.shape[1]
        return ensemble if is_state and self.network.leading else observable.take(indices, axis=1)

    def of_present(self, of_network: Array) -> Array:
        """Return the columns of the sensors that are present, with no copy if all are."""
        is_whole = self.present is self.network.everything
        return of_network if is_whole else of_network.take(self.present, axis=-1)

    def residuals(self, ensemble: Ensemble) -> Array:
        """Return L⁻¹(y − h(x)) for each member."""
        is_whole = self.predictions is None and self.present is self.network.everything
        predicted = self.predict_all(ensemble) if is_whole else self.predict(ensemble)
        return self.noise.whitened_difference(self.values, predicted)

    def misfit(self, ensemble: Ensemble) -> Array:
        """Return each member's penalty: 0 for a perfect fit, and infinite where h is undefined."""
        total = self.likelihood.penalty(self.residuals(ensemble)).sum(axis=1)
        return np.where(np.isnan(total), np.inf, total)

    def log_likelihood(self, ensemble: Ensemble) -> Array:
        """Return each member's log p(y | x) of the real observations; −∞ where h is undefined."""
        real = self.original or self
        return real._log_likelihood(real.predict(ensemble), ensemble)

    def robust_log_likelihood(self, ensemble: Ensemble) -> Array:
        """Return log p(y | x) where each member rejects the observations that are far from it."""
        if (threshold := self.network.reject) is None:
            return self.log_likelihood(ensemble)
        predicted = self._nearest(self.predict(ensemble))
        distances, deviations = self.values - predicted, np.sqrt(self.error_variances(predicted))
        if self.noise.correlated:
            deviations = np.exp(np.full(1, self.noise.log_volume() / len(self.values)))
            distances = deviations * self.noise.whiten(distances)
            densities = Gaussian().log_density(distances, np.zeros(1), deviations)
        else:
            densities = self._log_densities(predicted, ensemble)
        far = (np.abs(distances) > threshold * deviations) & (
            self._sides is None or self._sides == 0
        )
        total = row_sums(
            np.where(far, rejected_log_density(distances, deviations, threshold), densities)
        )
        return np.where(np.isnan(total), -np.inf, total)

    def log_likelihood_of(self, predicted: Array) -> Array:
        """Return the log-likelihood of the `forecast`, from what `predict_all` made of it."""
        return (self.original or self)._log_likelihood(self.of_present(predicted), self.forecast)

    def deviance_residuals(self, predicted: Array, states: Ensemble) -> Array:
        """Return signed roots of twice the log-likelihood that each prediction loses.

        For Gaussian errors these are the whitened residuals.
        """
        predicted = self._nearest(predicted)
        if self.gaussian:
            return self.noise.whitened_difference(self.values, predicted)
        likelihood, deviation = self.network.likelihood, self._deviations(predicted, states)
        best, signs = (
            likelihood.log_density(self.values, self.values, deviation),
            np.sign(self.values - predicted),
        )
        if (sides := self._sides) is not None:
            best, signs = np.where(sides, 0, best), np.where(sides, sides, signs)
        return signs * np.sqrt(2 * np.maximum(best - self._log_densities(predicted, states), 0))

    def share_below(self, predicted: Array) -> Array:
        """Return each observation's quantile in the forecast; NaN if that cannot be said."""
        real, few = self.original or self, thinned(predicted, 1000)
        states = None if real.forecast is None else thinned(real.forecast, 1000)
        deviation = real._deviations(few, states)
        shares = real.network.likelihood.share_below(real.values, few, deviation).mean(axis=0)
        return shares if real._sides is None else np.where(real._sides, np.nan, shares)

    def error_variances(self, predicted: Array) -> Array:
        """Return the variance of each observation about each of the forecast's predictions."""
        real = self.original or self
        variance = real.noise.variance
        if real.network.model_deviation:
            variance = np.square(real._deviations(predicted, real.forecast))
        return real.network.likelihood.error_variance(predicted, variance)

    def simulated(self, states: Ensemble, rng: Generator, repeats: int = 1) -> Array:
        """Draw what the present sensors might observe: so many rows for each of `states`."""
        real = self.original or self
        predicted = real.predict(states)
        deviation = np.broadcast_to(real._deviations(predicted, states), predicted.shape)
        draws = real.network.likelihood.sample(
            predicted.repeat(repeats, axis=0), deviation.repeat(repeats, axis=0), rng
        )
        return draws[:, np.argsort(real.present)]

    def sites(self, predicted: Array) -> Sites:
        """Return Gaussian stand-ins for the real observations, given their predictions.

        Where the errors depend on the state, they are those of the median state.
        """
        real = self.original or self
        usual = None if real.forecast is None else np.median(real.forecast, axis=0)

        def log_densities(nodes: Array) -> Array:
            states = None if usual is None else np.tile(usual, (len(nodes), 1))
            return real._log_densities(nodes, states)

        return gaussian_sites(log_densities, real.values, predicted)

    def resolvable(self, forecast: Ensemble, screens: bool = True) -> "Observation":
        """Prepare the observation for this forecast.

        Each angle goes on the forecast's turn, and an exact observation gets the least error that
        the arithmetic can resolve. If it `screens`, those that are rejected are left out.
        """
        observation = self if self.errors is None else replace(self, forecast=forecast)
        if self and self.network.turns is not None and self.observer is None:
            apart = self.values - self.predict(forecast).mean(axis=0)
            turns = whole_turns(apart, self.of_present(self.network.turns))
            observation = replace(observation, values=self.values - turns)
        if np.count_nonzero(self.noise.exact):
            observation = replace(observation, noise=observation._resolvable_noise(forecast))
        rejects = screens and self and self.network.reject
        return observation._screened(forecast) if rejects else observation

    def _screened(self, forecast: Ensemble) -> "Observation":
        """Leave out the observations that are further from the forecast than the network allows."""
        predicted = self.predict(forecast)
        errors = np.atleast_2d(self.error_variances(predicted)).mean(axis=0)
        squares = np.square(self.values - predicted.mean(axis=0)) / (variances(predicted) + errors)
        far = (squares > np.square(self.network.reject or np.inf)) & (
            self._sides is None or self._sides == 0
        )
        if not far.any():
            return self
        kept = np.flatnonzero(~far)
        remaining = self.present[kept], self.values[kept], self.noise.subset(kept)
        return replace(self, present=remaining[0], values=remaining[1], noise=remaining[2])

    def given(self, forecast: Ensemble) -> "Observation":
        """Return the observation as a value plus an error, in the form that suits this forecast.

        It is made `resolvable`, and a count or a limit gets a Gaussian stand-in.
        """
        observation = self.resolvable(forecast)
        if not self or self._additive:
            return observation
        predicted = observation.predict(forecast)
        if not np.isfinite(variances(predicted)).all():
            return observation  # the filter names the member
        sites = observation.sites(predicted)
        return replace(
            observation,
            values=sites.values,
            noise=Noise(sites.variance),
            likelihood=Gaussian(),
            original=observation,
        )

    def linearise(self, ensemble: Ensemble) -> Linearised:
        """Linearise h about each member.

        If the first member's H predicts them all, it serves for all.
        """
        observer, rows = self.observer, None
        if observer is not None:
            steps, predicted = difference_steps(ensemble, SECANT), self.predict(ensemble)
            rows = selected(observer.jacobian(ensemble[:1], steps), self.indices)
            miss = predicted - predicted[0] - (ensemble - ensemble[0]) @ average(rows).T
            if not (np.abs(miss) <= 1e-10 * np.abs(predicted).max(axis=0)).all():
                rows = selected(observer.jacobian(ensemble, steps), self.indices)
        return Linearised(self.indices, self.noise, ensemble.shape[1], rows, self.network.distinct)

    def _observable(self, ensemble: Ensemble) -> Array:
        return ensemble if self.observer is None else self.observer.values(ensemble)

    @property
    def _sides(self) -> Array | None:
        sides = self.readings.sides
        return (
            self.of_present(sides) if sides is not None and self.of_present(sides).any() else None
        )

    @property
    def _additive(self) -> bool:
        """Whether each observation is its prediction plus an error of a known size."""
        plain = self._sides is None and self.errors is None
        return plain and isinstance(self.network.likelihood, Additive)

    def _all_predictions(self, predicted: Array, states: Ensemble) -> Array:
        """Return all that the model can observe of `states`, with `predicted` for what is read."""
        assert self.errors is not None
        count = self.errors.count
        whole = np.empty((len(states), count))
        if len(self.indices) < count:
            whole[:] = self._observable(states)[:, :count]
        whole[:, self.indices] = predicted
        return whole

    def _deviations(self, predicted: Array, states: Ensemble | None) -> Array:
        if self.errors is None or states is None or not self.network.model_deviation:
            return np.sqrt(self.noise.variance)
        deviations = self.errors.deviation(self._all_predictions(predicted, states), states)
        return deviations.take(self.indices, axis=1)

    def _nearest(self, predicted: Array) -> Array:
        """Put each predicted angle on the turn that is nearest to its observation."""
        if self.network.turns is None:
            return predicted
        return self.values + wrapped(predicted - self.values, self.of_present(self.network.turns))

    def _log_likelihood(self, predicted: Array, states: Ensemble | None) -> Array:
        predicted = self._nearest(predicted)
        if self.gaussian:
            residuals = self.noise.whiten(self.values - predicted)
            total = row_sums(np.square(residuals, out=residuals))
            total /= -2
            total -= self.noise.log_volume() + len(self.values) * LOG_ROOT_TWO_PI
        else:
            total = row_sums(self._log_densities(predicted, states))
        total[np.isnan(total)] = -np.inf
        return total

    def _log_densities(self, predicted: Array, states: Ensemble | None) -> Array:
        shape = self.network.likelihood
        if isinstance(shape, ModelLikelihood):
            assert self.errors is not None and states is not None
            read = np.full(self.errors.count, np.nan)
            read[self.indices] = self.values
            densities = self.errors.density(read, self._all_predictions(predicted, states), states)
            return densities.take(self.indices, axis=1)
        problem = self.values, predicted, self._deviations(predicted, states)
        densities = shape.log_density(*problem)
        if (sides := self._sides) is None:
            return densities
        return np.where(sides, shape.log_tail(*problem, sides), densities)

    def _resolvable_noise(self, forecast: Ensemble) -> Noise:
        predicted = self.predict(forecast)
        size = np.abs(self.values) + np.abs(predicted).max(axis=0)
        if (slopes := self.linearise(forecast).average) is not None:
            size += abs(slopes) @ np.abs(forecast).max(axis=0)  # its terms may cancel
        deviation = 1e-8 * predicted.std(axis=0) + 1e-12 * size + 1e-100
        return self.noise.plus(self.noise.exact * np.square(deviation))


def _seen_from(network: Network, row: Array, observer: Smooth | None) -> Smooth:
    """Return an h for which y − h(x) is the right difference of angles or residuals."""
    values = partial(_nearest_predictions, network, row, observer)
    if observer is not None and network.residual is None:
        return replace(observer, values=values)  # whole turns leave the slopes as they are
    return Smooth(values, bounds=None if observer is None else observer.bounds)


def _nearest_predictions(
    network: Network, row: Array, observer: Smooth | None, ensemble: Ensemble
) -> Array:
    predicted = ensemble.copy() if observer is None else observer.values(ensemble)
    read = ~np.isnan(row)
    columns, values = network.indices[read], row[read]
    differences = values - predicted[:, columns]
    if network.residual is not None and read.any():
        observed = np.full(predicted.shape[1], np.nan)
        observed[columns] = values
        differences = network.residual(observed, predicted)[:, columns]
    turns = None if network.turns is None else network.turns[read]
    predicted[:, columns] = values - wrapped(differences, turns)
    return predicted
