"""Second opinions as the commands ask for them: a result's check, and the choice of `auto`."""

import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from vfp_cli.checking.auto import Choice, choose
from vfp_cli.checking.opinions import Case
from vfp_cli.checking.verdict import Check, Remedies, check_run
from vfp_cli.config.build import Built
from vfp_cli.filters.presets.others import Auto
from vfp_cli.results.check import checked_cycles, moments_of, save_check
from vfp_cli.results.reader import Run
from vfp_cli.support.arrays import Array
from vfp_cli.support.threads import using_threads

USUAL_BUDGET = 5.0
"""The seconds of `check.budget=auto`."""


def check_result(built: Built, run: Run, budget: float, folder: Path, alone: bool) -> Check:
    """Check `run`, and store the findings beside it. The user knows it as `folder`."""
    case = _case(built, checked_cycles(run), built.experiment.filter.radius, alone)

    def longer(seconds: int) -> str:
        return f"vfp check {shlex.quote(str(folder))} --budget {seconds}"

    with using_threads(case.threads):
        remedies = Remedies(_with_auto(folder), longer)
        ours = moments_of(run), run["innovation"][case.cycles]
        findings = check_run(case, *ours, budget, remedies, _progress("check", alone))
    save_check(run, findings)
    return findings.check


def closing_check(built: Built, path: Path, folder: Path, alone: bool) -> str:
    """The check that `check.budget` asks for at the end of a run. Returns what to say of it."""
    budget, dynamics = built.settings.check.budget, built.experiment.dynamics
    later = f"`vfp check {shlex.quote(str(folder))}`"
    if isinstance(budget, str):
        if not alone or built.experiment.model.sample is None:
            return ""
        if dynamics.costly or dynamics.seconds > USUAL_BUDGET / 2:
            return f"not made, since the model is costly. {later} runs it again."
        budget = USUAL_BUDGET
    try:
        return str(check_result(built, Run(path), budget, folder, alone)) if budget else ""
    except KeyboardInterrupt:
        if not alone:
            raise
        return f"skipped. The result is whole, and {later} checks it."


def auto_choice(auto: Auto, built: Built, folder: Path, alone: bool) -> Choice:
    """For the problem of `built`, whose own filter is not used."""
    config: dict[str, Any] = built.config
    cycles = np.arange(0, config["cycles"], built.settings.output.every)
    counted = cycles[cycles >= config["spinup"]] if cycles[-1] >= config["spinup"] else cycles
    case, again = _case(built, counted, auto.radius, alone), _with_auto(folder, auto.tolerance)
    with using_threads(case.threads):
        return choose(auto, case, Remedies(again, again), _progress("auto", alone))


def _case(built: Built, cycles: Array, radius: float | None, alone: bool) -> Case:
    memory = built.settings.limits.memory_gb
    return Case.of(built.experiment, cycles, radius, memory, built.threads(alone))


def _with_auto(folder: Path, tolerance: float = Auto.tolerance) -> Callable[[int], str]:
    def command(budget: int) -> str:
        words = f"vfp run --from {shlex.quote(str(folder))} filter=auto"
        words += f" filter.tolerance={tolerance:g}" * (tolerance != Auto.tolerance)
        return words + f" filter.budget={budget}" * (budget > Auto.budget)

    return command


def _progress(label: str, alone: bool) -> Callable[[str], None]:
    def show(runs: str) -> None:
        if alone:
            print(f"{label}: two runs of {runs}", file=sys.stderr, flush=True)

    return show
