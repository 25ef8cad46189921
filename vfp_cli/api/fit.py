"""The values that explain the readings best, from Python."""

import inspect
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cached_property, partial
from typing import Any

from vfp_cli.api.arguments import Priors, as_model, as_preset
from vfp_cli.api.completion import completed, members_of
from vfp_cli.api.infer import MEMORY_GB
from vfp_cli.api.notices import kept_warnings, status_line
from vfp_cli.api.records import Given
from vfp_cli.api.result import Result
from vfp_cli.config.measured import Remembering
from vfp_cli.config.relevance import OWNERS
from vfp_cli.dynamics.settings import Forecasting
from vfp_cli.experiment.experiment import Experiment
from vfp_cli.filters.base import FreeRun
from vfp_cli.filters.presets.base import Preset
from vfp_cli.filters.presets.others import Particle
from vfp_cli.fitting import fit as ranged
from vfp_cli.fitting.declared import fit_declared
from vfp_cli.fitting.findings import Trail
from vfp_cli.fitting.problem import MOST_KEYS, Problem, Range, Runs
from vfp_cli.fitting.trials import Trials
from vfp_cli.inference import likelihood
from vfp_cli.support.errors import InputError, SettingError, log, suggest
from vfp_cli.support.journal import Journal
from vfp_cli.support.settings import Whole, check
from vfp_cli.support.threads import cores, using_threads

STARTS = 2
_PREFIXES = ("observations.", "model.params.", "model.")


@dataclass(frozen=True)
class _Setup:
    """The arguments of a run. Called with the values of some keys, it builds the run with those."""

    model: Any
    given: Given
    preset: Preset
    members: int
    seed: int
    forecasting: Forecasting
    priors: Priors
    reader: Remembering = field(default_factory=Remembering)

    def __call__(self, values: Mapping[str, Any]) -> Runs:
        own = self.changed(values)
        plain, subjects = own.plain()
        experiment = replace(plain, filter=own.preset.build(plain.model, own.members))
        experiment.check()
        return Runs(experiment, subjects)

    def plain(self, scored: bool = True) -> tuple[Experiment, Mapping[str, Any]]:
        """The experiment on the first subject, as yet with no filter; and all the subjects."""
        made = self.model() if _is_maker(self.model) else self.model
        model = as_model(made, self.members, self.priors, scored)
        subjects = self.given.sources(model, self.reader)
        first = next(iter(subjects.values()))
        return Experiment(
            model, FreeRun(), first, self.members, self.seed, self.forecasting
        ), subjects

    def changed(self, values: Mapping[str, Any]) -> "_Setup":
        setup = self
        for key, value in values.items():
            setup = replace(setup, **setup._change(key, value))
        return setup

    def _change(self, key: str, value: Any) -> dict[str, Any]:
        name = next((key.removeprefix(one) for one in _PREFIXES if key.startswith(one)), key)
        group, _, last = name.partition(".")
        given = self.given
        if key in ("seed", "members"):
            return {key: value}
        if group == "variance" and not key.startswith("model."):
            others = given.variance if isinstance(given.variance, Mapping) else {}
            return {"given": replace(given, variance={**others, last: value} if last else value)}
        if name in OWNERS and given.likelihood == OWNERS[name]:
            return {"given": replace(given, keys={**given.keys, name: value})}
        if group == "priors":
            return {"priors": {**(self.priors or {}), last: value}}
        if group == "filter":
            return {"preset": _with(self.preset, last, value, key)}
        return {"model": _with(self.model, name, value, key)}


def _is_maker(model: Any) -> bool:
    return isinstance(model, type) or (callable(model) and not hasattr(model, "forecast"))


def _with(part: Any, name: str, value: Any, key: str) -> Any:
    """A dataclass, a class or a function that makes a model, with one more argument."""
    if _is_maker(part):
        known = list(inspect.signature(part).parameters)
    elif is_dataclass(part):
        known = [one.name for one in fields(part) if one.init]
    else:
        advice = f"give the model's class, {type(part).__name__}, so that it can be made with each."
        raise SettingError(key, "a range", f"to fit an argument of the model, {advice}")
    if name not in known:
        raise SettingError(key, "a range", f"there is no such argument. {suggest(name, known)}")
    return partial(part, **{name: value}) if _is_maker(part) else replace(part, **{name: value})


class Fit:
    """What `fit` found.

    Attributes:
        best: The value of each key.
        intervals: The two ends of each one's 95% profile interval.
        log_likelihood: That of the best values.
        warnings: Every doubt about the above.
        summary: What `fit.json` holds.
    """

    def __init__(self, summary: dict[str, Any], trail: Trail, best: _Setup) -> None:
        self.summary, self._trail, self._best = summary, trail, best
        self.best, self.intervals = summary["best"], summary["intervals"]
        self.log_likelihood, self.warnings = summary["score"], summary["warnings"]

    @cached_property
    def result(self) -> Result:
        """The run with the best values. With several subjects, it is the first one's."""
        return completed(self._best.plain()[0], self._best.preset)

    def plot(self) -> Any:
        """The better trials against each key."""
        from vfp_cli.api.figures import shown
        from vfp_cli.fitting.figure import objective

        return shown(objective(self._trail, self.summary))

    def __repr__(self) -> str:
        each = [
            f"{key} = {value:.4g} ({self.intervals[key][0]:.4g} to {self.intervals[key][1]:.4g})"
            for key, value in self.best.items()
        ]
        first = f"Fit, with a log-likelihood of {self.log_likelihood or float('nan'):.2f}"
        return "\n  ".join([first, *each, *(f"warning: {one}" for one in self.warnings)])


@kept_warnings()
def fit(
    model: Any,
    data: Any = None,
    values: Any = None,
    *,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    filter: Any = None,
    members: int | None = None,
    seed: int = 0,
    forecasting: Forecasting | None = None,
    priors: Priors = None,
    **keys: Any,
) -> Fit:
    """The most likely values of the model's declared parameters, or of the keys in `ranges`.

    The other arguments are those of `infer`.

    Args:
        model: To fit its own arguments, give its class or a function that makes it.
        ranges: The lowest and the highest value of each key: `variance`, `variance.NAME`,
            `filter.inflation`, an argument of the model, or any of these as `vfp fit` spells it.
    """
    check("seed", seed, Whole)
    named = {one.name: keys.pop(one.name) for one in fields(Given)[2:-1] if one.name in keys}
    preset, given = as_preset(filter), Given.of(data, values, keys, **named)
    setup = _Setup(
        model,
        given,
        preset,
        members_of(preset, members),
        seed,
        forecasting or Forecasting(),
        priors,
    )
    chosen = filter is not None or members is not None
    found = _within(setup, ranges) if ranges else _of_parameters(setup, chosen)
    for warning in found.warnings:
        log.warning(warning)
    return found


def _within(setup: _Setup, given: Mapping[str, Any]) -> Fit:
    if len(given) > MOST_KEYS:
        raise InputError(f"a fit takes up to {MOST_KEYS} keys.")
    for key, ends in given.items():
        check(key, ends, list[float])
        if len(ends) != 2:
            raise SettingError(key, ends, "give its lowest and its highest value.")
    ranges = [
        Range.of(key, ends[0], ends[1], whole=key == "members") for key, ends in given.items()
    ]
    setup.changed({one.key: one.value(0.5) for one in ranges}).plain()
    trials = Trials(Problem(ranges, setup, setup.seed, setup.members), Journal(), cores())
    with closing(trials.pool), status_line("fit") as show:
        trials.report = lambda: show(f"{len(trials.done)} trials")
        summary, trail = ranged.fit(trials, STARTS)
    return Fit(summary, trail, setup.changed(summary["best"] | {"members": summary["members"]}))


def _of_parameters(setup: _Setup, keeps_filter: bool) -> Fit:
    """The best run has the particles of the search, unless the user has chosen a filter."""
    plain, subjects = setup.plain(scored=False)
    sources = list(subjects.values())
    problem = likelihood.Problem.checked(plain.model, sources, setup.seed, setup.forecasting)
    weigher = likelihood.Likelihood(problem, None, MEMORY_GB, Journal())
    with closing(weigher), using_threads(1), status_line("fit") as show:
        summary, trail, estimator = fit_declared(weigher, show)
    best = replace(setup, priors={**(setup.priors or {}), **summary["best"]})
    if not (keeps_filter or estimator.kalman):
        best = replace(best, preset=Particle(jitter=0.0), members=max(estimator.particles, 40))
    return Fit(summary, trail, best)
