"""`filter=auto`: the cheapest run on the ladder that is within a tolerance of the posterior."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from vfp_cli.checking.families import localised
from vfp_cli.checking.ladder import Ladder, Progress, Reference
from vfp_cli.checking.moments import Gap
from vfp_cli.checking.opinions import Case
from vfp_cli.checking.verdict import Findings, Remedies, Verdict, described, without_reference
from vfp_cli.filters.presets.base import Preset
from vfp_cli.filters.presets.flows import VFPDAE
from vfp_cli.filters.presets.others import Auto
from vfp_cli.runs.build import opened
from vfp_cli.runs.spec import Spec
from vfp_cli.support.errors import log
from vfp_cli.support.threads import using_threads

MOST_STORED = 10**8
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
    """What runs if the budget allows no pair of runs at all."""
    return VFPDAE() if auto.radius is None else localised(auto.radius)


def _choose(
    auto: Auto, case: Case, remedies: Remedies, progress: Progress
) -> tuple[Preset, int, Findings]:
    """It warns if the budget ends before the tolerance is known to be met."""
    stored = len(case.cycles) * case.experiment.model.state_size
    case = replace(case, most_members=min(case.most_members, max(MOST_STORED // stored, 100)))
    with closing(Ladder(case, auto.tolerance, auto.budget, 0, progress)) as ladder:
        converged = ladder.converge(auto.tolerance) is not None
    if (best := ladder.best) is None:
        preset, members = _fallback(auto), case.experiment.members
        findings = without_reference(ladder, auto.tolerance, remedies)
        chosen = f"It fell back on {members} members with Gaussian updates."
    else:
        kept = _cheapest(ladder, best, auto.tolerance) if converged else best
        verdict: Verdict = "verified" if converged else "unchecked"
        # A run is no evidence for itself, so its partner alone then stands for the pair.
        other = replace(best, moments=best.pair[1]) if kept is best else best
        findings = described(verdict, kept.pair[0], other, ladder, auto.tolerance, remedies)
        preset, members, chosen = kept.preset, kept.members, f"It chose {kept.words}."
    check = replace(findings.check, advice=f"{chosen} {findings.check.advice}")
    if not converged:
        log.warning(
            f"auto could not show that its tolerance of {auto.tolerance:g} is met, so the estimate "
            f"may be further off. {check.advice}"
        )
    return preset, members, replace(findings, check=check)


def _cheapest(ladder: Ladder, best: Reference, tolerance: float) -> Reference:
    """The pair with the fewest members whose first run is surely within `tolerance` of `best`."""

    def is_near(one: Reference) -> bool:
        distance = Gap.between(one.pair[0], best.moments, ladder.case.turns).distance
        return np.isfinite(one.uncertainty) and distance + best.uncertainty / 2 <= tolerance

    return min([best, *filter(is_near, ladder.references)], key=lambda one: one.members)
