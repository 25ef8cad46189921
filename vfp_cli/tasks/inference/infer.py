"""`infer`: choose between the sampler and the ensemble method, and keep within the budget."""

from collections.abc import Callable
from contextlib import closing

import numpy as np

from vfp_cli.runs.experiment import Experiment
from vfp_cli.runs.read_sources import petab_of
from vfp_cli.support.errors import InputError, RunError, SettingError
from vfp_cli.support.journal import Journal
from vfp_cli.support.threads import using_threads
from vfp_cli.tasks.inference.ensemble import USUAL_RUNS, HistoryMatch, why_unsuited
from vfp_cli.tasks.inference.halves import MIN_DRAWS, affordable_draws, sampled
from vfp_cli.tasks.inference.likelihood import MarginalLikelihood, OutOfRuns
from vfp_cli.tasks.inference.posterior import Inference, conflicts

PROBES = 8
"""The members that are forecast for one cycle, to check a model that has no `simulate`."""
MAX_SAMPLED, MAX_SAMPLED_UNASKED = 500, 100
"""The most dimensions of the sampler; and those up to which `auto` takes it for priors of several
values."""


def infer(experiment: Experiment, progress: Callable[[str], None], journal: Journal) -> Inference:
    """Find the posterior of the model's declared parameters, given every subject's record."""
    settings, unsuited = experiment.spec.infer, why_unsuited(experiment)
    spent, found = 0 if experiment.model.simulates else PROBES, None
    obstacle = _why_not_sampled(experiment)
    if settings.method == "smc" and obstacle:
        raise SettingError("infer.method", "smc", f"{obstacle}.")
    if settings.method != "ensemble" and not obstacle:
        may_fall_back = settings.method == "auto" and not unsuited
        budget = settings.runs or np.inf
        reserve = min(budget / 10, USUAL_RUNS) if may_fall_back else 0
        with closing(
            MarginalLikelihood(experiment, journal, budget - reserve - spent)
        ) as likelihood:
            try:
                with using_threads(1):
                    found = sampled(likelihood, spent, progress)
            except OutOfRuns as error:
                if not may_fall_back:
                    raise RunError(f"{error} Raise infer.runs.") from None
                spent += likelihood.runs
    if found is None:
        if unsuited:
            sampler = f" Nor can the sampler: {obstacle}." * bool(
                obstacle and settings.method == "auto"
            )
            raise InputError(f"the ensemble method cannot be used: {unsuited}.{sampler}")
        with closing(experiment), using_threads(experiment.spec.thread_count):
            found = HistoryMatch(experiment, journal, progress, spent)()
    found.warnings.extend(conflicts(found))
    problem = petab_of(experiment.model)
    if problem is not None and np.isfinite(nominal := problem.nominal_log_likelihood()):
        found.effort["nominal_log_likelihood"] = nominal
    return found


def _why_not_sampled(experiment: Experiment) -> str:
    """Say what rules the sampler out; or say nothing."""
    settings, parameters = experiment.spec.infer, experiment.model.parameters.shared
    has_choice = settings.method == "auto" and not why_unsuited(experiment)
    has_arrays = any(prior.shape for prior in parameters.priors.values())
    most = MAX_SAMPLED_UNASKED if has_choice and has_arrays else MAX_SAMPLED
    if parameters.rank > most:
        return f"it takes up to {most} values, and the priors have {parameters.rank:,}"
    if settings.runs is not None and not affordable_draws(
        settings.runs, parameters.rank, settings.draws
    ):
        return f"infer.runs={settings.runs} is too few for it, which needs some 100 for each draw"
    if settings.draws is not None and settings.draws < MIN_DRAWS:
        raise SettingError("infer.draws", settings.draws, f"the sampler needs {MIN_DRAWS} or more.")
    return ""
