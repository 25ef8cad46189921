"""Two ways in which a posterior stops being Gaussian: a bent likelihood, and a lumpy forecast."""

import numpy as np

from vfp_cli.filters.flow.fit import Fit
from vfp_cli.filters.tempering.frame import Frame
from vfp_cli.filters.tempering.mixture import Mixture
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Ensemble, variances

BEND = 0.1
"""How far, in error deviations, `observe` or the constraints may depart from a straight line."""
MOST_LUMPY = 8
"""Variables of a state whose own shape is looked at."""
LUMP_EVIDENCE = 10.0
"""The log-likelihood that a second Gaussian must gain, beyond the price of its parameters."""


def bends(observation: Observation, ensemble: Ensemble, most: float = BEND) -> bool:
    """Whether the log-likelihood is clearly not a quadratic across these members."""
    if observation.original is not None:
        return True
    if observation.observer is None and observation.gaussian:
        return False
    fit = Fit(observation, ensemble)
    spread = variances(fit.residuals)
    # A bend counts for more where the analysis will be left far from the reading.
    left = np.abs(fit.residuals.mean(axis=0)) / (1 + spread)
    reweighted = spread * observation.likelihood.weight(fit.residuals).std(axis=0)
    return not ((np.sqrt(fit.scatter) * (1 + left) < most) & (reweighted < 3 * most)).all()


def is_lumpy(ensemble: Ensemble) -> bool:
    """Whether a few Gaussians fit the members far better than one, beyond any doubt.

    A nonlinear model splits or curls an ensemble in this way. Mardia's skewness and the
    coordinates' kurtosis pass over most ensembles before any mixture is fitted.
    """
    members, size = ensemble.shape
    if size > MOST_LUMPY or members < 8 * (size + 1):
        return False
    points = Frame(ensemble, np.ones(size, bool)).coordinates(ensemble)
    if not (rank := points.shape[1]):
        return False
    thirds = points.T @ (points[:, :, None] * points[:, None]).reshape(members, -1) / members
    degrees = rank * (rank + 1) * (rank + 2) / 6
    skewed = members / 6 * np.square(thirds).sum() > degrees + 4 * np.sqrt(2 * degrees)
    if not (skewed or np.square(np.square(points)).mean(axis=0).min() < 1.8):
        return False
    return len(Mixture.fitted(points, handicap=LUMP_EVIDENCE / members).shares) > 1
