"""`fit`: find the values of some keys, or of the declared parameters, that explain data best."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from vfp_cli.filters.presets.others import Particle
from vfp_cli.runs.build import opened
from vfp_cli.runs.experiment import Experiment
from vfp_cli.runs.spec import Spec
from vfp_cli.support.environment import with_variables
from vfp_cli.support.journal import Journal
from vfp_cli.support.threads import using_threads
from vfp_cli.tasks.fitting.declared import fit_declared
from vfp_cli.tasks.fitting.findings import TrialHistory
from vfp_cli.tasks.fitting.ranged import fit_ranged
from vfp_cli.tasks.fitting.ranges import Range, as_settings
from vfp_cli.tasks.fitting.trials import Trials
from vfp_cli.tasks.inference.likelihood import MarginalLikelihood

STARTS = 2


@dataclass(frozen=True)
class Fitted:
    """What a fit found.

    Attributes:
        summary: What `fit.json` holds.
        best: The spec of the run with the best values, on the first subject.
    """

    summary: dict[str, Any]
    history: TrialHistory
    best: Spec


def fit(
    spec: Spec,
    ranges: Sequence[Range],
    progress: Callable[[str], None],
    journal: Journal,
    starts: int = STARTS,
    folder: Path | None = None,
    on_built: Callable[[Experiment], None] = lambda experiment: None,
) -> Fitted:
    """Fit the keys of the `ranges`, or without any, the parameters that have priors.

    Args:
        starts: The searches that begin from different points, within ranges.
        folder: That of the result, in which the job may have asked to run.
        on_built: Is shown the experiment of the declared parameters, before the search.
    """
    if ranges:
        with with_variables(spec.job.env_set):
            trials = Trials(spec, ranges, journal, progress)
            with closing(trials.pool):
                summary, history = fit_ranged(trials, starts)
        values = as_settings(ranges, summary["best"]) | {"members": summary["members"]}
        best = spec.changed(values).for_subject(trials.successes()[0].subject)
        return Fitted(summary, history, best)

    with opened(replace(spec, task="infer"), folder) as experiment, using_threads(1):
        on_built(experiment)
        with closing(MarginalLikelihood(experiment, journal)) as likelihood:
            summary, history, estimator = fit_declared(likelihood, progress)
    values = likelihood.parameters.by_name(np.array(list(summary["best"].values())))
    fixed = {name: each.tolist() for name, each in values.items()}
    if experiment.model.simulates:  # its run cannot estimate an effect, so each is at its median
        effects = likelihood.effects
        fixed |= {
            name: each.tolist()
            for name, each in effects.by_name(effects.values(np.zeros(effects.count))).items()
        }
    best = spec.changed({"priors": spec.priors | fixed})
    has_chosen_filter = any(key.startswith(("filter", "members")) for key in spec.given)
    if not (has_chosen_filter or estimator.kalman):  # then it has the particles of the search
        best = best.with_filter(Particle(jitter=0.0), max(estimator.particles, 40))
    return Fitted(summary, history, best.for_subject(next(iter(experiment.subjects))))
