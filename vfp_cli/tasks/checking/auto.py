"""`filter=auto`: the cheapest reference run that is within a tolerance of the posterior."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from vfp_cli.filters.presets.base import Preset
from vfp_cli.filters.presets.flows import VFPDAE
from vfp_cli.filters.presets.others import Auto
from vfp_cli.runs.build import opened
from vfp_cli.runs.spec import Spec
from vfp_cli.support.errors import log
from vfp_cli.support.threads import using_threads
from vfp_cli.tasks.checking.families import localised
from vfp_cli.tasks.checking.moments import Gap
from vfp_cli.tasks.checking.reference_runs import Case
from vfp_cli.tasks.checking.reference_search import Progress, Reference, ReferenceSearch
from vfp_cli.tasks.checking.verdict import Findings, Remedies, Verdict, described, without_reference

MAX_STORED_VALUES = 10**8
"""The numbers in all the stored ensembles of a run that `auto` may choose."""


def choose_filter(
    spec: Spec, remedies: Remedies, progress: Progress, folder: Path | None = None
) -> tuple[Spec, Findings | None]:
    """Return the spec with the filter and the members that `auto` chooses, and the evidence.

    A spec with any other filter comes back as it is.
    """
    if not isinstance(auto := spec.preset, Auto):
        return spec, None
    plain = spec.with_filter(_fallback(auto), auto.usual_members)
    with opened(plain, folder) as experiment, using_threads(spec.thread_count):
        stored, spinup = np.arange(0, experiment.source.cycles, spec.output.every), spec.spinup or 0
        cycles = stored[stored >= spinup] if stored[-1] >= spinup else stored
        case = Case.of(experiment, cycles, auto.radius)
        preset, members, findings = _choose(auto, case, remedies, progress)
    return spec.with_filter(preset, members), findings


def _fallback(auto: Auto) -> Preset:
    """Return what runs if the budget allows no pair of runs at all."""
    return VFPDAE() if auto.radius is None else localised(auto.radius)


def _choose(
    auto: Auto, case: Case, remedies: Remedies, progress: Progress
) -> tuple[Preset, int, Findings]:
    """Choose the filter and its members, and warn if the tolerance is not known to be met."""
    stored = len(case.cycles) * case.experiment.model.state_size
    case = replace(case, max_members=min(case.max_members, max(MAX_STORED_VALUES // stored, 100)))
    with closing(ReferenceSearch(case, auto.tolerance, auto.budget, 0, progress)) as search:
        converged = search.converge(auto.tolerance) is not None
    if (best := search.best) is None:
        preset, members = _fallback(auto), case.experiment.members
        findings = without_reference(search, auto.tolerance, remedies)
        chosen = f"It fell back on {members} members with Gaussian updates."
    else:
        kept = _cheapest(search, best, auto.tolerance) if converged else best
        verdict: Verdict = "verified" if converged else "unchecked"
        # A run is no evidence for itself, so its partner alone then stands for the pair.
        other = replace(best, moments=best.pair[1]) if kept is best else best
        findings = described(verdict, kept.pair[0], other, search, auto.tolerance, remedies)
        preset, members, chosen = kept.preset, kept.members, f"It chose {kept.words}."
    check = replace(findings.check, advice=f"{chosen} {findings.check.advice}")
    if not converged:
        log.warning(
            f"auto could not show that its tolerance of {auto.tolerance:g} is met, so the estimate "
            f"may be further off. {check.advice}"
        )
    return preset, members, replace(findings, check=check)


def _cheapest(search: ReferenceSearch, best: Reference, tolerance: float) -> Reference:
    """Return the smallest pair whose first run is surely within `tolerance` of `best`."""

    def is_near(reference: Reference) -> bool:
        distance = Gap.between(reference.pair[0], best.moments, search.case.turns).distance
        return np.isfinite(reference.uncertainty) and distance + best.uncertainty / 2 <= tolerance

    return min([best, *filter(is_near, search.references)], key=lambda reference: reference.members)
