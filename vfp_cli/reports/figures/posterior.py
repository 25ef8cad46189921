"""The posterior's pairs beside the priors, and the observations beside the predictive bands."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from vfp_cli.models.priors.marginal import Marginal
from vfp_cli.reports.figures.calibration import fit_figure, values_figure
from vfp_cli.reports.figures.outlook import fan
from vfp_cli.reports.figures.series import observed_points
from vfp_cli.reports.figures.style import COLOURS, GREY, legend_below, literal, panels, thin
from vfp_cli.runs.experiment import Experiment
from vfp_cli.runs.sources import Measured
from vfp_cli.support.arrays import Array
from vfp_cli.tasks.inference.posterior import Inference

MAX_PARAMETERS, MAX_SENSORS, BINS = 8, 6, 25
WIDE = 30
"""Skewed draws that span this factor get a logarithmic axis."""
COLOUR = COLOURS["posterior"]


def drawings(found: Inference, experiment: Experiment) -> dict[str, Callable[[], Figure]]:
    """Return what draws each figure that this posterior has, the most telling first."""
    several = {
        name: partial(
            values_figure, name, draws.reshape(len(draws), -1), found.parameters.priors[name]
        )
        for name, draws in found.draws.items()
        if draws.ndim > 1
    }
    large = {
        name: several[name]
        for name in several
        if found.parameters.priors[name].size > MAX_PARAMETERS
    }
    common: dict[str, Callable[[], Figure]] = (
        {"pairs": partial(pairs, found)} if found.scores.size else {}
    )
    if isinstance(source := experiment.source, Measured):
        common["fit"] = partial(
            fit_figure, source, found.simulations.predicted, found.prior_predicted
        )
    return large | common | {name: draw for name, draw in several.items() if name not in common}


def pairs(found: Inference) -> Figure:
    """Draw the pairs of parameters.

    Of many, show those that the observations have narrowed most, and a field's values last.
    """
    shared = found.parameters.shared
    owners = [(prior, index) for prior in shared.priors.values() for index in range(prior.size)]
    is_field = np.array([prior.size > MAX_PARAMETERS for prior, _ in owners])
    shown = (
        MAX_PARAMETERS
        if is_field.sum() < 10 * MAX_PARAMETERS
        else min((~is_field).sum() or 4, MAX_PARAMETERS)
    )
    places = np.sort(np.lexsort([found.scores.std(axis=0), is_field])[:shown])
    names, count = [shared.labels[place] for place in places], len(places)
    draws = shared.values(found.scores)[:, places].T
    priors = [owners[place][0].component(owners[place][1]) for place in places]
    side = max(1.25 * count + 0.8, 4.2)
    figure = Figure((side, side + 0.2), layout="constrained")
    grid = figure.subplots(count, count, squeeze=False, sharex="col")
    limits = [_limits(values, prior) for values, prior in zip(draws, priors, strict=True)]
    for (row, column), axes in np.ndenumerate(grid):
        if column > row:
            axes.remove()
            continue
        if column == row:
            _marginal(axes, draws[row], priors[row], limits[row])
        else:
            axes.plot(
                draws[column], draws[row], "o", color=COLOUR, markersize=1.6, mew=0, alpha=0.4
            )
            axes.set(ylim=limits[row], ylabel=literal(names[row]) * (column == 0))
            axes.tick_params(labelleft=column == 0)
            _scale(axes.yaxis, axes.set_yscale, limits[row])
        axes.set(xlim=limits[column], xlabel=literal(names[column]) * (row == count - 1))
        _scale(axes.xaxis, axes.set_xscale, limits[column])
    legend_below(figure)
    return figure


def _spans_decades(limits: tuple[float, float]) -> bool:
    return limits[1] > WIDE * limits[0] > 0


def _scale(axis: Any, set_scale: Any, limits: tuple[float, float]) -> None:
    if wide := _spans_decades(limits):
        set_scale("log")
        axis.set_minor_locator(NullLocator())
    axis.set_major_locator(LogLocator(numticks=4) if wide else MaxNLocator(3))


def _limits(draws: Array, prior: Marginal) -> tuple[float, float]:
    low, high = np.quantile(draws, [0.002, 0.998])
    if _spans_decades((low, high)) and np.median(draws) < high / 10 and not prior.whole:
        return low, high
    margin = max(0.1 * (high - low), 0.6 * prior.whole, 1e-9 * abs(high))
    lowest, highest = np.add(prior.support, 0.6 * prior.whole * np.array([-1, 1]))
    low, high = max(low - margin, lowest), min(high + margin, highest)
    return 0 if _spans_decades((low, high)) else low, high


def _marginal(axes: Any, draws: Array, prior: Marginal, limits: tuple[float, float]) -> None:
    edges = (np.geomspace if _spans_decades(limits) else np.linspace)(*limits, BINS + 1)
    if prior.whole:
        edges = np.unique(np.rint(edges)) + 0.5
        edges = np.append(edges[0] - 1, edges)
    axes.hist(
        draws,
        edges,
        weights=np.full(len(draws), 1 / len(draws)),
        color=COLOUR,
        alpha=0.6,
        label="posterior",
    )
    shares = np.diff(prior.cdf(edges))
    axes.plot((edges[1:] + edges[:-1]) / 2, shares, "--", color=GREY, label="prior")
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)


def predictive_bands(source: Measured, simulated: Array, time_label: str, subject: str) -> Figure:
    """Draw the observations beside those `simulated` from the posterior predictive."""
    readings, names = source.readings, source.network.labels[:MAX_SENSORS]
    rows = thin(len(readings.times), 500)
    figure, axes = panels(
        len(names), 1 if len(names) < 4 else 2, (6.5 if len(names) < 4 else 4, 2.2), sharex=True
    )
    for column, (panel, name) in enumerate(zip(axes, names, strict=True)):
        fan(panel, readings.times[rows], simulated[rows, :, column], "prediction")
        sides = None if readings.sides is None else readings.sides[rows, column]
        observed_points(panel, readings.times[rows], readings.values[rows, column], sides)
        panel.set_ylabel(literal(name))
    axes[-1].set_xlabel(time_label)
    title = "Each observation, predicted from the earlier ones and the posterior"
    figure.suptitle(title + f": subject {literal(subject)}" * bool(subject))
    legend_below(figure)
    return figure
