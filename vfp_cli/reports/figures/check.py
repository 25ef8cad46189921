"""A run beside its reference, in the variables that are furthest from it."""

from zipfile import BadZipFile

import numpy as np
from matplotlib.figure import Figure

from vfp_cli.reports.check import SERIES, stored_check
from vfp_cli.reports.figures.curves import time_label
from vfp_cli.reports.figures.series import broken, turn_of
from vfp_cli.reports.figures.style import legend_below, literal, panels, thin
from vfp_cli.runs.store.run import Run
from vfp_cli.support.errors import InputError
from vfp_cli.tasks.checking.verdict import DOUBT

RUN, REFERENCE = "#332288", "#EE7733"


def beside_reference(run: Run) -> Figure | None:
    """Draw the run beside its reference; None if it has no check with a reference."""
    check, path = stored_check(run), run.beside(SERIES)
    if check is None or path is None or not path.exists():
        return None
    try:
        with np.load(path) as file:
            series = dict(file)
    except (OSError, ValueError, EOFError, BadZipFile):
        advice = f"`vfp check {path.parent}` writes it again."
        raise InputError(f"{path} is damaged or cut off. {advice}") from None
    rows = thin(len(series["cycles"]), 400)
    time, variables = run["time"][series["cycles"][rows]], series["variables"]
    sides = (
        (f"this run: {run.config['filter']['name']}, {run.members:,} members", RUN),
        (f"reference: {check['reference']}", REFERENCE),
    )
    figure, axes = panels(2 * len(variables), 2, (4.2, 1.8), sharex=True, width_ratios=(3, 2))
    point = "o" * (len(time) < 2)
    for place, (index, (left, right)) in enumerate(
        zip(variables, axes.reshape(-1, 2), strict=True)
    ):
        for side, (label, colour) in enumerate(sides):
            mean, deviation = (series[name][side, rows, place] for name in ("means", "deviations"))
            lines = mean[:, None] + np.outer(deviation, [-2, 0, 2])
            x, lines = broken(time, lines, turn_of(run, index))
            left.fill_between(x, lines[:, 0], lines[:, 2], color=colour, alpha=0.2, linewidth=0)
            left.plot(x, lines[:, 1], color=colour, linewidth=1.1, marker=point, label=label)
        left.set_ylabel(literal(run.state_names[index]))
        right.axhspan(-DOUBT, DOUBT, color="0.9", label=f"within {DOUBT} deviations")
        right.plot(time, series["shifts"][rows, place], color=RUN, linewidth=1.1, marker=point)
        right.update_datalim([(time[0], -1), (time[0], 1)])
    axes[0].set_title("mean ± 2 deviations")
    axes[1].set_title("run − reference, in the reference's deviations")
    for panel in axes[-2:]:
        panel.set_xlabel(time_label(run))
    figure.suptitle(f"Check: {check['verdict']}")
    legend_below(figure)
    return figure
