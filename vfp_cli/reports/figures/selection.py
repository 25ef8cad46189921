"""Which figures a set of runs gets, and their names."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from matplotlib.figure import Figure

from vfp_cli.reports.figures import scores, states
from vfp_cli.reports.figures.check import beside_reference
from vfp_cli.reports.figures.curves import Curve, curves_of
from vfp_cli.reports.figures.maps import run_maps
from vfp_cli.reports.figures.series import series
from vfp_cli.reports.figures.taper import estimated_taper
from vfp_cli.reports.summary import Job, group
from vfp_cli.runs.store.run import Run
from vfp_cli.support.errors import log

MAX_CURVES = 12

VIEWS: dict[str, dict[str, Callable[[Curve], Figure | None]]] = {
    "series": {"state": series},
    "pendulum": {"state": states.pendulum, "series": series},
    "line": {"state": states.line},
    "fields": {"state": run_maps},
    "map": {"state": states.maps, "streamfunction": states.mean_streamfunction},
}


def draw_all(runs: Sequence[Run]) -> Iterator[tuple[str, Figure]]:
    """Yield every figure. Each model gets figures of its own, as their scores share no scale."""
    models = dict.fromkeys(run.config["model"]["name"] for run in runs)
    for model in models:
        jobs = [Job(run.config, run) for run in runs if run.config["model"]["name"] == model]
        prefix = f"{model}-" if len(models) > 1 else ""
        for name, figure in _of_one_model(curves_of(group(jobs))):
            if figure is not None:
                yield prefix + name, figure


def _of_one_model(curves: list[Curve]) -> Iterator[tuple[str, Figure | None]]:
    for key in scores.swept_keys(curves):
        yield f"sweep-{key.replace('/', '-')}", scores.score_against(key, curves)
    if len(curves) > MAX_CURVES:
        log.warning(f"of {len(curves)} variants, the figures in time show each filter's best.")
        best = {curve.variant.filter: curve for curve in sorted(curves, key=_badness, reverse=True)}
        curves = [curve for curve in curves if best[curve.variant.filter] is curve]
    yield "scores", scores.running_scores(curves)
    if twins := [curve for curve in curves if "truth" in curve.run]:
        yield "spread", scores.spread_and_error(twins)
        yield "ranks", scores.rank_histograms(twins)
    yield "innovations", scores.innovations(curves)
    names = [curve.variant.filter for curve in curves]
    for place, (curve, name) in enumerate(zip(curves, names, strict=True)):
        number = f"-{names[: place + 1].count(name)}" if names.count(name) > 1 else ""
        for kind, draw in VIEWS[curve.run.attributes["view"]].items():
            yield f"{kind}-{name}{number}", draw(curve)
        yield f"taper-{name}{number}", estimated_taper(curve)
        yield "check" + f"-{name}{number}" * (len(curves) > 1), beside_reference(curve.run)


def _badness(curve: Curve) -> float:
    scores = curve.variant.scores
    finished = curve.run.status == "complete"
    return (
        float(np.mean(scores.get("crps", scores.get("forecast_error", np.inf))))
        if finished
        else np.inf
    )
