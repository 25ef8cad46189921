"""`build`: a `Spec` in, a checked `Experiment` out."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, chdir, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from vfp_cli.filters.conditional import Conditional
from vfp_cli.models.as_model import as_model
from vfp_cli.models.model import Model
from vfp_cli.models.source import Custom
from vfp_cli.runs import registry
from vfp_cli.runs.arrays import Arrays, RowByRow
from vfp_cli.runs.experiment import Experiment
from vfp_cli.runs.limits import require_disk, require_memory
from vfp_cli.runs.read_sources import read_sources
from vfp_cli.runs.sources import Twin
from vfp_cli.runs.spec import Spec, require_scored_cycles
from vfp_cli.runs.store.create import make_folder
from vfp_cli.runs.unused import warn_of_unused
from vfp_cli.support.environment import with_variables
from vfp_cli.support.errors import InputError, SettingError
from vfp_cli.support.threads import using_threads


def build(spec: Spec, done: int = 0) -> Experiment:
    """Make the model, read the observations, and refuse whatever would fail in the run.

    Args:
        done: The cycles that an earlier call has run already. They need no trial forecast.
    """
    if spec.task == "infer":  # each draw of the parameters gets the filter that it needs
        spec = spec.with_filter(Conditional(), Conditional.usual_members, lag=0)
    sample = data.sample if isinstance(data := spec.observations.path, RowByRow) else None
    given = _made(spec.component)
    outputs = data.width if isinstance(data, Arrays) else None
    model = as_model(
        given, spec.members, spec.priors, spec.preset.scored, sample=sample, outputs=outputs
    )
    if model.simulates:
        _require_whole_record(spec, model)
    if spec.task == "infer":
        _require_posterior(spec, model)
    require_memory(spec, model)
    subjects = read_sources(spec, model)
    first, source = next(iter(subjects.items()))
    if len(subjects) > 1 and spec.task == "run":
        problem = (
            f"a run follows one subject, and there are {len(subjects)}. Choose one, as in "
            f"observations.subject={first}, or use `infer` or `fit`."
        )
        raise SettingError("observations.subject_column", spec.observations.subject_column, problem)
    if isinstance(source, Twin) and spec.truth:
        subjects = {first: replace(source, nature=_truth_of(spec))}
    if source.cycles:
        require_scored_cycles(spec.spinup or 0, source.cycles)
    require_memory(spec, model, source)

    experiment = Experiment(spec, model, subjects)
    _ = experiment.filter
    warn_of_unused(model, source, spec.given)
    require_disk(experiment)
    with ExitStack() as on_refusal, using_threads(spec.thread_count):
        on_refusal.enter_context(closing(experiment))
        experiment.check(done)
        require_memory(spec, model, source)  # the size of its Jacobians is now known
        on_refusal.pop_all()
    return experiment


@contextmanager
def opened(spec: Spec, folder: Path | None = None, done: int = 0) -> Iterator[Experiment]:
    """Build the experiment in the environment and the folder that its `job` keys ask for.

    Both last until the context ends, and so do the experiment's workers.
    """
    with ExitStack() as stack:
        if spec.job.chdir and folder is not None:
            sys.path.append(str(Path.cwd()))
            make_folder(folder)
            stack.enter_context(chdir(folder))
        stack.enter_context(with_variables(spec.job.env_set))
        yield stack.enter_context(closing(build(spec, done)))


def _made(component: Any) -> Any:
    return component.made() if isinstance(component, Custom) else component


def _truth_of(spec: Spec) -> Model:
    """Make the model of a twin experiment's truth, whose keys change those of the filter's."""
    try:
        component = registry.build("model", _merged(spec.model, spec.truth))
        return as_model(_made(component), 2, spec.priors)
    except SettingError as error:
        key = error.key.replace("model", "truth", 1)
        raise SettingError(key, error.value, error.problem) from None


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    nested = {
        key: _merged(base[key], value)
        for key, value in changes.items()
        if isinstance(value, dict) and isinstance(base.get(key), dict)
    }
    return base | changes | nested


def _require_whole_record(spec: Spec, model: Model) -> None:
    """Refuse what would stop and start a model that has only `simulate`."""
    has_record = not isinstance(spec.observations.path, RowByRow | None)
    if not has_record or (model.parameters.count and model.parameters.scored):
        raise InputError(
            f"{model.user.name} has `simulate`, so no filter can stop it and change its state. Use "
            "`infer` or `fit`, with observations; or give it `initial_ensemble` and `forecast`."
        )


def _require_posterior(spec: Spec, model: Model) -> None:
    if model.parameters.fixed and not model.parameters.count:
        name = next(iter(model.parameters.fixed))
        raise InputError(
            "the model has no parameter with a prior: all are fixed, as they are after a fit. "
            f"Start from the settings before that, or give one, as in 'priors.{name}=[norm,0,1]'."
        )
    if not model.parameters.count:
        raise InputError(
            "the model has no parameter with a prior. Give it `priors`, such as "
            "{'rate': scipy.stats.lognorm(0.5)}, and give its methods an argument `parameters`. "
            "Or fit some keys, each with its range: 'observations.variance=interval(0.01,100)'."
        )
    if spec.observations.path is None:
        raise InputError("parameters are estimated from observations. Set observations.path.")
