"""`vfp infer`: the posterior of a model's declared parameters, given the whole record."""

import json
import signal
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vfp_cli.cli import job, latest
from vfp_cli.cli.console import print_result, print_table, print_understood, rounded, status_lines
from vfp_cli.cli.garbage import collect_as_usual
from vfp_cli.cli.main import DONE
from vfp_cli.cli.plan import carrying_out, compose_one, load_plan, save_plan
from vfp_cli.cli.signals import catching_signals
from vfp_cli.filters.conditional import Conditional
from vfp_cli.runs.build import opened
from vfp_cli.runs.experiment import Experiment
from vfp_cli.runs.sources import Measured
from vfp_cli.runs.spec import Spec
from vfp_cli.runs.store.layout import FILE_NAME, INFER_PLAN, INFERRED, plan_layout
from vfp_cli.runs.store.run import Run
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import log
from vfp_cli.support.names import file_names
from vfp_cli.support.text import write_text
from vfp_cli.tasks.inference.infer import infer
from vfp_cli.tasks.inference.posterior import Inference
from vfp_cli.tasks.inference.predictive import predictive

DRAWS, JOURNAL = "posterior.nc", "likelihoods.jsonl"
MAX_PRINTED = 12
"""A parameter with more values gets one row in the closing table."""
MAX_STORED_VALUES = 10**8
"""The numbers in the run's stored ensembles. Past it, its members are only some of the draws."""


def main(arguments: Namespace) -> int:
    composed = compose_one(arguments, arguments.overrides, free_parameters=True)
    spec, results = Spec.of(composed.config, composed.typed, "infer"), (INFERRED, DRAWS, JOURNAL)
    save_plan(composed.folder / INFER_PLAN, {"config": spec.config}, results, given=spec.given)
    return finish(composed.folder)


@catching_signals(signal.default_int_handler)
def finish(folder: Path) -> int:
    """Carry out the inference that is planned in `folder`, from where its journal ends."""
    if (folder / INFERRED).exists():
        print(f"{folder} is complete already; nothing was changed.")
        return DONE
    spec, place = load_plan(folder / INFER_PLAN, "infer")[0], folder.absolute()
    with carrying_out(folder / INFER_PLAN, JOURNAL) as journal, opened(spec, folder) as experiment:
        announce(experiment)
        found = infer(experiment, status_lines("infer"), journal)
        subject, source = next(iter(experiment.subjects.items()))
        assert isinstance(source, Measured)
        simulated, summary = predictive(experiment, found), found.summary()
        from vfp_cli.tasks.inference.files import write_posterior  # netCDF4 is slow to import

        write_posterior(place / DRAWS, found, source, simulated)
    _write_run(experiment, found, subject, folder)
    from vfp_cli.reports.figures import posterior as figures  # as is Matplotlib
    from vfp_cli.reports.figures.curves import time_label
    from vfp_cli.reports.figures.style import save

    label = time_label(Run(folder / FILE_NAME))
    drawings = figures.drawings(found, experiment)
    for name, draw in zip(file_names(list(drawings)), drawings.values(), strict=True):
        save(draw(), folder / "figures" / f"{name}.png")
    save(
        figures.predictive_bands(source, simulated, label, subject),
        folder / "figures" / "predictive.png",
    )
    write_text(folder / INFERRED, json.dumps(summary, indent=1))
    (folder / JOURNAL).unlink(missing_ok=True)
    print_result(folder / FILE_NAME)
    _print_posterior(found, summary)
    print(f"posterior: {folder / DRAWS}")
    return DONE


def announce(experiment: Experiment) -> None:
    collect_as_usual()
    print_understood(experiment.subjects)


def _write_run(experiment: Experiment, found: Inference, subject: str, folder: Path) -> None:
    """Write the state under the posterior. With several subjects, it is the first one's."""
    path, estimator = folder / FILE_NAME, found.estimator.of_state
    if path.exists() and Run(path).status == "complete":
        return
    path.unlink(missing_ok=True)  # its own unfinished run, whose particles were not stored
    preset = Conditional(str((folder / DRAWS).absolute()), estimator.particles, estimator.kalman)
    sizes = plan_layout(experiment).sizes
    affordable = max(MAX_STORED_VALUES // (sizes["snapshot"] * sizes["state"]), 100)
    members = min(len(found.scores), affordable)
    spec = experiment.spec.with_filter(preset, members)
    if (excess := members * sizes["snapshot"] * sizes["state"] // MAX_STORED_VALUES) > 1:
        spec = spec if spec.output.every > 1 else spec.changed({"output.every": excess})
    remember = partial(latest.remember, folder, Path.cwd())
    job.start(spec.for_subject(subject), folder, "the state", remember)


def _print_posterior(found: Inference, summary: dict[str, Any]) -> None:
    rows = []
    for name, draws in found.draws.items():
        columns = draws.reshape(len(draws), -1).T
        if draws.ndim == 1:
            rows.append(_row(name, columns))
        elif len(columns) <= MAX_PRINTED and name not in found.parameters.of_subjects:
            rows += [_row(f"{name}[{index}]", values[None]) for index, values in enumerate(columns)]
        else:
            rows.append(_row(f"{name}, averaged over {len(columns):,}", columns))
    print()
    print_table(rows)
    count = f"{summary['draws']} draws"
    if summary["method"] == "smc":
        score = f"log_evidence {found.log_evidence:.2f}, from {count} of {found.estimator} each"
    else:
        score = f"misfit {found.simulations.misfits.mean():.3g}, from {count}"
    failures = f"The model failed on {summary['failed_draws']} of {summary['evaluations']:,} tries."
    print(f"{score}. {failures}", flush=True)
    if "best" in summary and (nominal := summary.get("nominal_log_likelihood")) is not None:
        best = summary["best"]["log_likelihood"]
        print(
            f"log_likelihood {best:.2f} at the best draw, and {nominal:.2f} at the nominal values."
        )
    for warning in summary["warnings"]:
        log.warning(warning)


def _row(label: str, draws: Array) -> dict[str, str]:
    """Return the table's row for some values, each of which has a row of `draws`."""
    low, high = np.quantile(draws, [0.025, 0.975], axis=1).mean(axis=1)
    return {
        "parameter": label,
        "mean": rounded(draws.mean()),
        "deviation": rounded(draws.std(axis=1, ddof=1).mean(), 2),
        "95% interval": f"{rounded(low)} to {rounded(high)}",
    }
