"""Tests on the columns of an ensemble, each with a stated chance of a false alarm."""

import numpy as np
import scipy

from vfp_cli.support.arrays import TINY, Array, anomalies_of

MIN_MEMBERS = 8
"""The approximation to the distribution of Anderson and Darling's statistic needs so many."""


def is_not_normal(ensemble: Array, false_alarm: float) -> Array:
    """Tell which columns fail Anderson and Darling's test, with their moments estimated.

    The p-value is the approximation of D'Agostino and Stephens (1986), which holds below 0.1.
    """
    count, standard = len(ensemble), _standardised(ensemble)
    if count < MIN_MEMBERS:
        return np.zeros(ensemble.shape[1], bool)
    ordered = np.sort(standard, axis=0) * np.sqrt(count - 1)
    tails = scipy.special.log_ndtr(ordered) + scipy.special.log_ndtr(-ordered[::-1])
    statistic = -count - np.arange(1, 2 * count, 2) @ tails / count
    statistic = np.minimum(statistic * (1 + 0.75 / count + 2.25 / count**2), 100)
    log_p = 1.2937 - 5.709 * statistic + 0.0186 * np.square(statistic)
    return (log_p < np.log(false_alarm)) & standard.any(axis=0)


def is_correlated(ensemble: Array, others: Array, false_alarm: float) -> Array:
    """Tell which columns correlate with any of `others`, by Fisher's test and Bonferroni's
    bound.
    """
    critical = -scipy.special.ndtri(false_alarm / 2 / others.shape[1])
    least = np.tanh(critical / np.sqrt(max(len(ensemble) - 3, 1)))
    return np.abs(_standardised(others).T @ _standardised(ensemble)).max(axis=0) > least


def _standardised(ensemble: Array) -> Array:
    """Return anomalies of length 1, or zeros where all members are alike."""
    anomalies = anomalies_of(ensemble - ensemble[0])
    return anomalies / (np.linalg.norm(anomalies, axis=0) + TINY)
