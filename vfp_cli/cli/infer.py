"""`vfp infer`: the posterior of a model's declared parameters, given the whole record."""

import json
import math
import signal
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from vfp_cli.cli import job, latest
from vfp_cli.cli.console import print_result, print_table, print_understood, rounded, status_lines
from vfp_cli.cli.garbage import collect_as_usual
from vfp_cli.cli.main import DONE
from vfp_cli.cli.plan import compose_one, load_plan, save_plan
from vfp_cli.cli.signals import catching_signals
from vfp_cli.config.build import Built, normalise, with_filter, with_subject
from vfp_cli.config.relevance import PARTS, warn_idle
from vfp_cli.config.sources import petab_of
from vfp_cli.inference.conditional import Conditional
from vfp_cli.inference.likelihood import Likelihood, Problem
from vfp_cli.inference.posterior import Inference, infer
from vfp_cli.inference.predictive import predictive
from vfp_cli.inference.sampler import HopelessPrior
from vfp_cli.results.layout import FILE_NAME, INFER_PLAN, INFERRED
from vfp_cli.results.lock import StillRunning, holding
from vfp_cli.results.reader import Run
from vfp_cli.support.errors import InputError, log
from vfp_cli.support.journal import Journal
from vfp_cli.support.text import write_text
from vfp_cli.support.threads import using_threads

DRAWS, JOURNAL = "posterior.nc", "likelihoods.jsonl"
MOST_STORED = 10**8
"""The numbers in the run's stored ensembles. Past it, its members are only some of the draws."""


def main(arguments: Namespace) -> int:
    composed = compose_one(arguments, arguments.overrides)
    for key in ("filter", "members", "smoother", *PARTS):
        warn_idle(key, "on `vfp infer`, which gives each draw the filter it needs", composed.typed)
    plain = with_filter(composed.config | {"smoother": {}}, Conditional(), 40)
    config = normalise(
        plain, [key for key in composed.typed if not key.startswith(("filter", *PARTS))]
    )
    save_plan(composed.folder / INFER_PLAN, {"config": config}, (INFERRED, DRAWS, JOURNAL))
    return finish(composed.folder)


@catching_signals(signal.default_int_handler)
def finish(folder: Path) -> int:
    """Carry out the inference that is planned in `folder`, from where its journal ends."""
    if (folder / INFERRED).exists():
        print(f"{folder} is complete already; nothing was changed.")
        return DONE
    config, place = load_plan(folder / INFER_PLAN)["config"], folder.absolute()
    with weighing(config, folder, INFER_PLAN) as (built, likelihood):
        found = infer(likelihood, built.settings.infer.draws, status_lines("infer"))
        subject, source = next(iter(built.subjects)), likelihood.problem.sources[0]
        simulated = predictive(likelihood.problem, found, source).readings
        from vfp_cli.inference.files import write_posterior  # netCDF4 is slow to import

        summary = found.summary()
        petab = petab_of(built.experiment.model)
        if petab is not None and math.isfinite(nominal := petab.nominal_log_likelihood()):
            summary["nominal_log_likelihood"] = nominal
        write_posterior(place / DRAWS, found, source, simulated)
    _write_run(built, config, found, subject, folder)
    from vfp_cli.inference import figures  # as is Matplotlib
    from vfp_cli.results.figures.curves import time_label
    from vfp_cli.results.figures.style import save

    label = time_label(Run(folder / FILE_NAME))
    save(figures.pairs(found), folder / "figures" / "pairs.png")
    save(
        figures.predictive_bands(source, simulated, label, subject),
        folder / "figures" / "predictive.png",
    )
    write_text(folder / INFERRED, json.dumps(summary, indent=1))
    (folder / JOURNAL).unlink(missing_ok=True)
    print_result(folder / FILE_NAME)
    _print_posterior(summary, str(found.estimator))
    print(f"posterior: {folder / DRAWS}")
    return DONE


@contextmanager
def weighing(config: dict[str, Any], folder: Path, plan: str) -> Iterator[tuple[Built, Likelihood]]:
    """The likelihood of the declared parameters, with its journal in `folder` beside the `plan`."""
    place = folder.absolute()
    try:
        with holding(place), job.building(config, folder, panel=True) as built, using_threads(1):
            collect_as_usual()
            print_understood(built.subjects)
            settings, sources = built.settings, list(built.subjects.values())
            problem = Problem.checked(
                built.experiment.model, sources, settings.seed, settings.forecast
            )
            limits = built.threads(alone=True), settings.limits.memory_gb
            with closing(Likelihood(problem, *limits, Journal(place / JOURNAL))) as likelihood:
                yield built, likelihood
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"`vfp resume {folder}` goes on from here.") from None
    except InputError as error:
        journal = place / JOURNAL
        if isinstance(error, HopelessPrior) or not (
            isinstance(error, StillRunning) or journal.exists()
        ):
            for path in (place / plan, journal):  # no result, so the folder can be used again
                path.unlink(missing_ok=True)
        raise


def _write_run(
    built: Built, config: dict[str, Any], found: Inference, subject: str, folder: Path
) -> None:
    """The state under the posterior. With several subjects, it is the first one's."""
    path, estimator = folder / FILE_NAME, found.estimator
    if path.exists() and Run(path).status == "complete":
        return
    path.unlink(missing_ok=True)  # its own unfinished run, whose particles were not stored
    preset = Conditional(str((folder / DRAWS).absolute()), estimator.particles, estimator.kalman)
    each = built.layout.sizes["snapshot"] * built.layout.sizes["state"]
    config = with_filter(
        config, preset, min(found.log_likelihoods.size, max(MOST_STORED // each, 100))
    )
    config = with_subject(config, subject)
    created = partial(latest.remember, folder, Path.cwd())
    job.start(config | {"check": {"budget": 0}}, folder, "the state", True, created=created)


def _print_posterior(summary: dict[str, Any], estimator: str) -> None:
    rows = [
        {"parameter": name, "mean": rounded(one["mean"]), "deviation": rounded(one["std"], 2)}
        | {"95% interval": f"{rounded(one['q025'])} to {rounded(one['q975'])}"}
        for name, one in summary["parameters"].items()
    ]
    print()
    print_table(rows)
    print(
        f"log_evidence {summary['log_evidence']:.2f}, from {summary['draws']} draws of {estimator} "
        f"each. The model failed on {summary['failed_draws']} of {summary['evaluations']:,} tries.",
        flush=True,
    )
    if (nominal := summary.get("nominal_log_likelihood")) is not None:
        best = summary["best"]["log_likelihood"]
        print(
            f"log_likelihood {best:.2f} at the best draw, and {nominal:.2f} at the nominal values."
        )
    for warning in summary["warnings"]:
        log.warning(warning)
