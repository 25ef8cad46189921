"""A model's declared parameters: their priors, and their place behind its variables in the state.

A filter holds each value as its normal score z = Φ⁻¹(F(θ)), where F is its prior's distribution
function. Its prior is then N(0, 1), and no update can leave its support.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy
from numpy.random import Generator

from vfp_cli.models.priors.prior import Prior
from vfp_cli.models.priors.reading import read_prior
from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.errors import InputError, SettingError, suggest

MAX_PARAMETERS, MAX_VALUES = 200, 2_000_000
"""The most names that have priors or fixed values, and the most values under all of them."""


@dataclass(frozen=True)
class Parameters:
    """A model's parameters: those with `priors`, which end the state, and the `fixed` ones.

    Attributes:
        scored: Whether those columns hold normal scores. If not, they hold the values themselves.
        of_subjects: The names of the last priors, which are drawn anew for each subject.
    """

    priors: Mapping[str, Prior] = field(default_factory=dict)
    fixed: Mapping[str, float | Array] = field(default_factory=dict)
    scored: bool = True
    of_subjects: tuple[str, ...] = ()

    @cached_property
    def count(self) -> int:
        """The columns that they take in the state."""
        return sum(prior.size for prior in self.priors.values())

    @cached_property
    def rank(self) -> int:
        """The white variables that one draw of them takes."""
        return sum(prior.rank for prior in self.priors.values())

    @cached_property
    def places(self) -> dict[str, slice]:
        """Each prior's columns among the parameters'."""
        return dict(
            zip(self.priors, _ranges([each.size for each in self.priors.values()]), strict=True)
        )

    @cached_property
    def labels(self) -> list[str]:
        """The name of each column, such as `rate` or `log_k[17]`."""
        return [
            f"{name}[{index}]" if prior.shape else name
            for name, prior in self.priors.items()
            for index in range(prior.size)
        ]

    @cached_property
    def shared(self) -> "Parameters":
        """Those that all subjects have in common."""
        priors = {name: each for name, each in self.priors.items() if name not in self.of_subjects}
        return replace(self, priors=priors, of_subjects=())

    @cached_property
    def effects(self) -> "Parameters":
        """The random effects of one subject."""
        return Parameters({name: self.priors[name] for name in self.of_subjects}, {}, self.scored)

    def parts(self) -> Iterator[tuple[Prior, slice]]:
        return zip(self.priors.values(), self.places.values(), strict=True)

    def correlated(self, white: Array) -> Array:
        """Return the scores that this `white` noise makes, along its last axis."""
        scores = np.empty((*white.shape[:-1], self.count))
        sources = _ranges([prior.rank for prior in self.priors.values()])
        for (prior, place), source in zip(self.parts(), sources, strict=True):
            scores[..., place] = prior.correlated(white[..., source])
        return scores

    def draw(self, count: int, rng: Generator) -> Array:
        """Draw scores in a way that leaves little to chance."""
        scores = np.empty((count, self.count))
        single = [place.start for prior, place in self.parts() if not prior.shape]
        scores[:, single] = _latin_hypercube(count, len(single), rng)
        for prior, place in self.parts():
            if prior.shape:
                scores[:, place] = prior.draw(count, rng)
        return scores

    def times_covariance(self, vectors: Array) -> Array:
        """Multiply each row by the covariance of the scores."""
        return np.hstack(
            [prior.times_covariance(vectors[:, place]) for prior, place in self.parts()]
        )

    def values(self, scores: Array) -> Array:
        """Return the values at `scores`, whose last axis has an entry for each column."""
        values = np.empty(scores.shape)
        for prior, place in self.parts():
            values[..., place] = prior.values(scores[..., place])
        return values

    def by_name(self, columns: Array) -> dict[str, Array]:
        """Split the last axis by prior. A prior of one number loses that axis."""
        return {
            name: columns[..., place if self.priors[name].shape else place.start]
            for name, place in self.places.items()
        }

    def columns(self, scores: Array) -> Array:
        """Return what the state holds for parameters with these `scores`."""
        return scores if self.scored else self.values(scores)

    def variables(self, states: Ensemble) -> Ensemble:
        """Return a copy of the model's own part of `states`."""
        return states[:, : states.shape[1] - self.count].copy()

    def offered(self, states: Ensemble) -> dict[str, Any]:
        """Return the keyword argument for a user's method, which is none if nothing is declared."""
        if not (self.priors or self.fixed):
            return {}
        columns = states[:, states.shape[1] - self.count :]
        drawn = self.by_name(self.values(columns) if self.scored else columns)
        fixed = {
            name: np.full((len(states), *np.shape(value)), value)
            for name, value in self.fixed.items()
        }
        return {"parameters": {name: values.copy() for name, values in drawn.items()} | fixed}

    def reported(self, states: Array) -> Array:
        """Replace the scores in `states`, behind any leading axes, by the parameters' values."""
        if not (self.priors and self.scored):
            return states
        variables, scores = np.split(states, [-self.count], axis=-1)
        return np.concatenate([variables, self.values(scores)], axis=-1)


def _latin_hypercube(members: int, count: int, rng: Generator) -> Array:
    """Draw standard normal columns in strata, so that even a few members cover each prior."""
    strata = rng.permuted(np.tile(np.arange(members)[:, None], count), axis=0)
    return scipy.special.ndtri((strata + rng.uniform(1e-9, 1 - 1e-9, strata.shape)) / members)


def _ranges(sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def parameters_of(
    declared: Mapping[str, Any],
    changes: Mapping[str, Any],
    scored: bool,
    offered: Sequence[str] | None = None,
    of_subjects: Mapping[str, Any] = {},
) -> Parameters:
    """Return the parameters that a model has `declared`, with the `changes` of the key `priors`.

    Those may name any that it has `offered`; without that list, any that it has declared.
    """
    if both := [name for name in of_subjects if name in declared]:
        raise InputError(f"'{both[0]}' is in both `priors` and `subject_priors`. Keep it in one.")
    effects = list(map(str, of_subjects))
    known = [*(map(str, declared) if offered is None else offered), *effects]
    for name, change in changes.items():
        if known and name not in known:
            advice = suggest(str(name), known)
            raise SettingError(
                f"priors.{name}", change, f"the model has no such parameter. {advice}"
            )
    given = {str(name): value for name, value in {**declared, **of_subjects, **changes}.items()}
    if len(given) > MAX_PARAMETERS:
        problem = (
            f"past the limit of {MAX_PARAMETERS} parameters. Join some in a prior of several "
            "values."
        )
        raise SettingError("priors", len(given), problem)
    names = sorted(given, key=lambda name: name in effects)
    read = {name: read_prior(f"priors.{name}", given[name]) for name in names}
    priors = {name: each for name, each in read.items() if isinstance(each, Prior)}
    fixed = {name: each for name, each in read.items() if not isinstance(each, Prior)}
    parameters = Parameters(
        priors, fixed, scored, tuple(name for name in priors if name in effects)
    )
    if parameters.count > MAX_VALUES:
        raise SettingError("priors", parameters.count, f"past the limit of {MAX_VALUES:,} values.")
    return parameters
