"""Scores of the forecast against the observations. They need no truth."""

from collections.abc import Sequence

import numpy as np

from vfp_cli.filters.base import Outcome
from vfp_cli.filters.serial import SerialUpdate
from vfp_cli.observations.likelihood import LOG_ROOT_TWO_PI, Additive, rejected_log_density
from vfp_cli.observations.network import Network
from vfp_cli.runs.scoring.evidence import Evidence, log_density
from vfp_cli.runs.scoring.monitor import CLIP, watch
from vfp_cli.support.angles import wrapped
from vfp_cli.support.arrays import Array, centre, column_sums
from vfp_cli.support.errors import RunError


def score_innovations(
    outcomes: Sequence[Outcome], network: Network, evidence: Evidence, memory: dict[str, Array]
) -> dict[str, Array]:
    """Return a column for each score of the innovations.

    `memory` is the monitor's, and is updated.
    """
    read = np.array([outcome.observation.readings.values for outcome in outcomes])
    values, errors = np.array([_values_and_errors(outcome) for outcome in outcomes]).swapaxes(0, 1)
    anomalies = np.array([outcome.predicted for outcome in outcomes])
    means = column_sums(anomalies) / anomalies.shape[1]
    anomalies -= means[:, None]
    spread = np.einsum("cei,cei->ci", anomalies, anomalies) / (anomalies.shape[1] - 1)
    expected, present = np.sqrt(spread + errors), ~np.isnan(values + errors)
    innovation = wrapped(values - means, network.turns)
    # An exact observation that all members agree with differs from them by round-off alone.
    scale = np.maximum(expected, 1e-12 * np.abs(means) + 1e-100)
    surprise = np.square(np.where(present, innovation / scale, 0))

    rejected_densities = 0.0
    if network.reject:  # a rejected observation counts in no score but the likelihood
        used = [np.isin(network.everything, outcome.observation.present) for outcome in outcomes]
        tails = rejected_log_density(innovation, scale, network.reject)
        rejected_densities = np.where(present & ~np.array(used), tails, 0).sum(axis=1)
        present &= used
        innovation = np.where(present, innovation, np.nan)
    moving = outcomes[0].observation.network.records is not None
    serial = [_has_serial_density(outcome) for outcome in outcomes]
    densities = np.zeros(len(read))
    if not (moving or all(serial)):
        densities = evidence(anomalies, innovation, np.sqrt(errors))
    if not moving:
        del anomalies  # as large as the ensembles, if every variable is observed
    for cycle, outcome in enumerate(outcomes):
        if moving and not serial[cycle]:
            rows, evidence = slice(cycle, cycle + 1), evidence.of(outcome.observation.network)
            densities[rows] = evidence(anomalies[rows], innovation[rows], np.sqrt(errors[rows]))
        if outcome.analysis.info.log_evidence is not None:
            densities[cycle] = outcome.analysis.info.log_evidence
        elif outcome.observation:
            densities[cycle] = _log_likelihood(outcome, densities[cycle], evidence)
    counts = [len(outcome.observation.values) for outcome in outcomes]
    return ({"rejected": (~np.isnan(read)).sum(axis=1) - counts} if network.reject else {}) | {
        "observations": read,
        "innovation": innovation,
        "innovation_spread": expected,
        "forecast_error": np.sqrt(_mean(np.square(innovation), ~np.isnan(innovation))),
        "innovation_ratio": np.sqrt(_mean(surprise, present)),
        "lost_track": watch(_mean(surprise.clip(max=CLIP), present), memory),
        "signal": np.where(present, spread / (spread + errors + 1e-300), 0).sum(axis=1),
        "log_likelihood": densities + rejected_densities,  # never −0, even with no observation
    }


def shares_below(outcomes: Sequence[Outcome]) -> Array:
    """Return the forecast's probability of a value below each observation; NaN if it is missing."""
    shares = np.full((len(outcomes), outcomes[0].predicted.shape[1]), np.nan)
    for row, outcome in zip(shares, outcomes, strict=True):
        if observation := outcome.observation:
            row[observation.present] = observation.share_below(_predictions(outcome))
    return shares


def _predictions(outcome: Outcome) -> Array:
    return outcome.observation.of_present(outcome.predicted)


def _values_and_errors(outcome: Outcome) -> tuple[Array, Array]:
    """Return each sensor's value, which is NaN if it is censored, and its error's variance."""
    observation = outcome.observation.original or outcome.observation
    network, readings = observation.network, observation.readings
    values = (
        readings.values
        if readings.sides is None
        else np.where(readings.sides, np.nan, readings.values)
    )
    plain = isinstance(network.likelihood, Additive) and not network.model_deviation
    if plain and observation.present is network.everything:
        return values, observation.noise.variance
    variance = network.noise.variance.copy() if plain else np.full(len(values), np.nan)
    if observation:
        variances = observation.error_variances(_predictions(outcome))
        variance[observation.present] = variances if variances.ndim == 1 else variances.mean(axis=0)
    return values, variance


def _has_serial_density(outcome: Outcome) -> bool:
    """Tell whether a cycle's log-likelihood is that of the serial update with its taper."""
    return outcome.observation.taper is not None and outcome.observation.gaussian


def _log_likelihood(outcome: Outcome, independent: float, evidence: Evidence) -> float:
    """Return a cycle's log-likelihood.

    It is `independent` if the errors are independent Gaussians.
    """
    observation = outcome.observation
    if _has_serial_density(outcome):
        residuals = observation.noise.whitened_difference(observation.values, _predictions(outcome))
        constant = observation.noise.log_volume() + residuals.shape[1] * LOG_ROOT_TWO_PI
        return SerialUpdate.of(observation, residuals).log_density - constant
    if observation.gaussian and not observation.noise.correlated:
        return independent
    predicted = _predictions(outcome)
    if not np.isfinite(predicted).all():
        return np.nan
    mean, anomalies = centre(predicted)
    if observation.noise.correlated:
        whiten = observation.noise.whiten
        factor = whiten(anomalies) / np.sqrt(len(anomalies) - 1)
        constant = observation.noise.log_volume() + len(mean) * LOG_ROOT_TWO_PI
        return log_density(factor, whiten(observation.values - mean)) - constant
    try:
        sites = observation.sites(predicted)
    except RunError:
        return -np.inf
    rows = np.full((2, 1, outcome.predicted.shape[1]), np.nan)
    rows[:, 0, observation.present] = sites.values - mean, np.sqrt(sites.variance)
    return float(evidence(centre(outcome.predicted)[1][None], *rows)[0]) + sites.log_scale


def _mean(values: Array, counted: Array) -> Array:
    """Return the mean of each row's `counted` entries; NaN if there is none."""
    count = counted.sum(axis=1)
    return np.where(counted, values, 0).sum(axis=1) / np.where(count > 0, count, np.nan)
