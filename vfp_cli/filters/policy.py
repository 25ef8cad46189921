"""The one place that chooses among a flow filter's methods: Kalman step, flow or sampler.

Every rule here is a statistical test or a budget. None depends on units, on the order of the
variables or the members, or on a variable or a bound that has no bearing on the observations.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from vfp_cli.filters.etkf import EnsembleTransform
from vfp_cli.filters.flow.linearisation import Linearisation
from vfp_cli.filters.method import Analysis, Method, Policy
from vfp_cli.filters.tempering.frame import Frame, constrained_variables, read_variables
from vfp_cli.filters.tempering.method import Target, TemperedSMC
from vfp_cli.filters.tempering.mixture import Mixture
from vfp_cli.numerics.constraints.manifold import Manifold
from vfp_cli.numerics.constraints.system import Constraints
from vfp_cli.observations.likelihood import Gaussian
from vfp_cli.observations.observation import Observation
from vfp_cli.support.arrays import Array, Ensemble, anomalies_of
from vfp_cli.support.statistics import is_correlated, is_not_normal

TOLERANCE = 0.1
"""By how many posterior deviations a Gaussian analysis may be off before the sampler takes over."""
FALSE_ALARM = 1e-3
"""The chance that a variable of a Gaussian forecast is taken for anything else."""
MEMBERS_PER_VARIABLE = 8
"""With so many, a mixture is fitted to all the variables that bear on the observations."""
MAX_VARIABLES, MAX_DIRECTIONS, MAX_CONSTRAINED = 2000, 20, 8
"""The sampler's budget: the state that is searched, the directions that are sampled, and the
variables of the equalities onto which each point is projected."""


@dataclass(frozen=True)
class Fallback(Method):
    """The `first` method or, if that fails, the `second`. The failure is reported either way."""

    first: Method
    second: Method

    gaussian = False

    def __call__(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold, rng: Generator
    ) -> Analysis:
        tried = self.first(forecast, observation, manifold, rng)
        if tried.info.converged:
            return tried
        analysis = self.second(forecast, observation, manifold, rng)
        analysis.info.result, analysis.info.stages = tried.info.result, tried.info.stages
        return analysis


class TrialAnalysis:
    """A trial Kalman analysis, with h replaced by its best straight line through the forecast."""

    def __init__(self, forecast: Ensemble, observation: Observation, manifold: Manifold) -> None:
        self.observation, self.manifold = observation, manifold
        self.line = Linearisation(observation, forecast)
        self.residuals = self.line(forecast)
        self.ensemble = EnsembleTransform.of(self.residuals)(forecast)
        self.inside = self.ensemble[manifold.inside(self.ensemble)]

    def is_linear(self) -> bool:
        """Tell whether the observations are linear and Gaussian, to round-off."""
        seen = (self.line.ensemble, self.inside)
        return all(self.line.holds_at(states) for states in seen if len(states))

    def error(self, moves: Array | float = 0.0) -> float:
        """Return the deviation of the members' log importance weights, after the `moves`.

        The weights are the real likelihood over the one that the trial took. To first order, their
        deviation bounds the error of any mean, in posterior deviations.
        """
        states = self.ensemble + moves
        inside = self.manifold.inside(states)
        if inside.sum() < 2:
            return np.inf
        assumed = Gaussian().penalty(self.line(self.ensemble[inside])).sum(axis=1)
        error = float(np.std(self.observation.log_likelihood(states[inside]) + assumed))
        return error if np.isfinite(error) else np.inf


@dataclass(frozen=True)
class Diagnosis:
    """The ways in which a Gaussian analysis of this cycle would be wrong.

    Attributes:
        nonlinear_likelihood: Whether the trial's importance weights vary beyond the tolerance.
        active_constraints: Whether it crosses a bound, or its projection distorts the members.
        non_gaussian: For each variable, whether its forecast fails a test of normality.
    """

    nonlinear_likelihood: bool
    active_constraints: bool
    non_gaussian: Array

    @property
    def has_sampling_cause(self) -> bool:
        """Whether the update itself calls for the sampler, whatever the forecast's shape."""
        return self.nonlinear_likelihood or self.active_constraints


@dataclass(frozen=True)
class Selection:
    """The variables that the sampler may take, each set as a mask over the state.

    Attributes:
        observed: Those on which the observations depend directly.
        mixture: Those whose prior is fitted by a Gaussian mixture.
        bounded: Those that are limited by an inequality, and bear on the observations.
        on_surface: Those that the equalities tie together.
    """

    observed: Array
    mixture: Array
    bounded: Array
    on_surface: Array


class Candidate(NamedTuple):
    """A set of variables to sample, and whether the samples keep all constraints or only bounds."""

    variables: Array
    keeps_constraints: bool


def diagnose(
    forecast: Ensemble, trial: TrialAnalysis, constraints: Constraints, linear: bool
) -> Diagnosis:
    is_exact = linear and trial.observation.gaussian
    non_gaussian = np.zeros(forecast.shape[1], bool)
    if constraints.equalities is None:  # members on a curved surface never look Gaussian
        non_gaussian = is_not_normal(forecast, FALSE_ALARM)
    return Diagnosis(
        nonlinear_likelihood=not is_exact and trial.error() > TOLERANCE,
        active_constraints=bool(constraints) and _constraints_matter(trial, constraints),
        non_gaussian=non_gaussian,
    )


def select_variables(
    forecast: Ensemble, trial: TrialAnalysis, constraints: Constraints, diagnosis: Diagnosis
) -> Selection | None:
    """Find the variables that bear on the observations; None if a Gaussian describes those."""
    if not (diagnosis.has_sampling_cause or diagnosis.non_gaussian.any()):
        return None
    observed = read_variables(forecast, trial.observation)
    relevant = observed | is_correlated(forecast, trial.residuals, FALSE_ALARM)
    mixture = diagnosis.non_gaussian & relevant
    if not (diagnosis.has_sampling_cause or _has_modes(forecast, mixture)):
        return None
    if mixture.any() and MEMBERS_PER_VARIABLE * (relevant.sum() + 1) <= len(forecast):
        mixture = _with_dependents(forecast, mixture, relevant)
    limited, on_surface = constrained_variables(forecast, constraints)
    return Selection(observed, mixture, limited & relevant, on_surface)


def decide(diagnosis: Diagnosis, selection: Selection) -> list[Candidate]:
    """List what the sampler should take, the best first. The first within its budget is used."""
    candidates, essential = [], selection.observed | selection.mixture
    if selection.on_surface.sum() <= MAX_CONSTRAINED:
        variables = essential | selection.on_surface | selection.bounded
        candidates.append(Candidate(variables, keeps_constraints=True))
    if diagnosis.nonlinear_likelihood or selection.mixture.any():
        candidates.append(Candidate(essential, keeps_constraints=False))
    return candidates


@dataclass(frozen=True, kw_only=True)
class FlowPolicy(Policy):
    """The Kalman step where it is exact, the sampler where it is needed, and else the flow.

    Attributes:
        kalman: None if the settings ask for a flow of several steps.
        sampler: None if it is switched off.
        keeps_constraints: Whether the posterior lies on the feasible set.
    """

    kalman: Method | None
    flow: Method
    sampler: TemperedSMC | None = None
    keeps_constraints: bool = False

    def choose(self, forecast: Ensemble, observation: Observation, manifold: Manifold) -> Method:
        samples = self.sampler is not None and forecast.shape[1] <= MAX_VARIABLES
        samples = samples and _may_be_few(forecast, observation)
        direct = observation.observer is None and isinstance(observation.likelihood, Gaussian)
        if not samples and (direct or self.kalman is None):
            return self.kalman or self.flow
        trial = TrialAnalysis(forecast, observation, manifold)
        linear = direct or trial.is_linear()
        gaussian = self.kalman if linear and self.kalman else self.flow
        if samples and self.sampler and (target := self._target(forecast, trial, linear)):
            return Fallback(replace(self.sampler, target=target), gaussian)
        return gaussian

    def suits_window(
        self, forecast: Ensemble, observation: Observation, manifold: Manifold
    ) -> bool:
        """Tell whether a window's Gaussian iterations will do, or the sampler is needed."""
        if self.sampler is None or (observation.observer is None and observation.gaussian):
            return True
        return TrialAnalysis(forecast, observation, manifold).error() < TOLERANCE

    def _target(self, forecast: Ensemble, trial: TrialAnalysis, linear: bool) -> Target | None:
        """Return what to sample; None if a Gaussian will do, or if the budget does not reach."""
        constraints = trial.manifold.constraints if self.keeps_constraints else Constraints()
        bounds_only = Constraints(bounds=constraints.bounds)
        if constraints.per_member or constraints.subspace is not None:
            constraints = bounds_only  # a sampled point has no feasible set of its own
        diagnosis = diagnose(forecast, trial, constraints, linear)
        if (selection := select_variables(forecast, trial, constraints, diagnosis)) is None:
            return None
        for variables, keeps_constraints in decide(diagnosis, selection):
            if frame := _frame(forecast, variables, selection.mixture):
                return Target(frame, constraints if keeps_constraints else bounds_only)
        return None


def _may_be_few(forecast: Ensemble, observation: Observation) -> bool:
    """Rule out, quickly, a large problem whose many variables are observed directly."""
    many = len(observation.values) >= min(len(forecast), 10 * MAX_DIRECTIONS)
    return not (many and observation.observer is None and forecast.shape[1] >= len(forecast))


def _constraints_matter(trial: TrialAnalysis, constraints: Constraints) -> bool:
    """Tell whether the trial crosses a bound, or is distorted on its way to the equalities."""
    if len(trial.inside) < len(trial.ensemble):
        return True
    if constraints.equalities is None:
        return False
    moves, distortion = trial.manifold.distortion(trial.ensemble)
    return distortion > 2 * TOLERANCE or trial.error(moves) > 3 * TOLERANCE


def _with_dependents(forecast: Ensemble, shaped: Array, relevant: Array) -> Array:
    """Add to the `shaped` variables those `relevant` ones that depend on them, even in a curve.

    An independent one would add nothing to a mixture, but would raise the price of each component.
    """
    if not (relevant & ~shaped).any():
        return shaped
    anomalies = anomalies_of(forecast)
    powers = (anomalies, np.square(anomalies))
    depends = [is_correlated(a, b[:, shaped], FALSE_ALARM) for a in powers for b in powers]
    return shaped | (relevant & np.any(depends, axis=0))


def _has_modes(forecast: Ensemble, shaped: Array) -> bool:
    """Tell whether several Gaussians fit the `shaped` variables better than one."""
    frame = _frame(forecast, shaped, shaped)
    return frame is not None and len(Mixture.fitted(frame.coordinates(forecast)).shares) > 1


def _frame(forecast: Ensemble, variables: Array, shaped: Array) -> Frame | None:
    """Return a frame for `variables`, if they vary in few directions and the members span those."""
    frame = Frame(forecast, variables, shaped)
    spanned = frame.rank < len(forecast) - 1 or frame.rank == len(frame.variables)
    return frame if spanned and 0 < frame.rank <= MAX_DIRECTIONS else None
