"""The posterior's pairs beside the priors, and the readings beside the predictive bands."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from vfp_cli.experiment.sources import Measured
from vfp_cli.inference.posterior import Inference
from vfp_cli.models.parameters import Prior
from vfp_cli.results.figures.outlook import fan
from vfp_cli.results.figures.series import observed_points
from vfp_cli.results.figures.style import COLOURS, GREY, legend_below, literal, panels, thin
from vfp_cli.support.arrays import Array

MOST_PARAMETERS, MOST_SENSORS, BINS = 8, 6, 25
COLOUR = COLOURS["posterior"]


def pairs(found: Inference) -> Figure:
    """With many parameters, it shows those of which the readings have told most."""
    narrowest = np.argsort(found.scores.std(axis=(0, 1)))[:MOST_PARAMETERS]
    names = [list(found.draws)[place] for place in sorted(narrowest)]
    draws, count = [found.draws[name].ravel() for name in names], len(names)
    side = max(1.25 * count + 0.8, 4.2)
    figure = Figure((side, side + 0.2), layout="constrained")
    grid = figure.subplots(count, count, squeeze=False, sharex="col")
    limits = [
        _limits(one, found.parameters.priors[name]) for name, one in zip(names, draws, strict=True)
    ]
    for (row, column), axes in np.ndenumerate(grid):
        if column > row:
            axes.remove()
            continue
        if column == row:
            _marginal(axes, draws[row], found.parameters.priors[names[row]], limits[row])
        else:
            axes.plot(
                draws[column], draws[row], "o", color=COLOUR, markersize=1.6, mew=0, alpha=0.4
            )
            axes.set(ylim=limits[row], ylabel=literal(names[row]) * (column == 0))
            axes.tick_params(labelleft=column == 0)
            axes.yaxis.set_major_locator(MaxNLocator(3))
        axes.set(xlim=limits[column], xlabel=literal(names[column]) * (row == count - 1))
        axes.xaxis.set_major_locator(MaxNLocator(3))
    legend_below(figure)
    return figure


def _limits(draws: Array, prior: Prior) -> tuple[float, float]:
    low, high = np.quantile(draws, [0.002, 0.998])
    margin = max(0.1 * (high - low), 0.6 * prior.whole, 1e-9 * abs(high))
    lowest, highest = np.add(prior.support, 0.6 * prior.whole * np.array([-1, 1]))
    return max(low - margin, lowest), min(high + margin, highest)


def _marginal(axes: Any, draws: Array, prior: Prior, limits: tuple[float, float]) -> None:
    edges = np.linspace(*limits, BINS + 1)
    if prior.whole:
        edges = np.unique(np.rint(edges)) + 0.5
        edges = np.append(edges[0] - 1, edges)
    axes.hist(draws, edges, density=True, color=COLOUR, alpha=0.6, label="posterior")
    density = np.diff(prior.distribution.cdf(edges)) / np.diff(edges)
    axes.plot((edges[1:] + edges[:-1]) / 2, density, "--", color=GREY, label="prior")
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)


def predictive_bands(source: Measured, simulated: Array, time_label: str, subject: str) -> Figure:
    """`simulated` are the readings of a `Predictive`."""
    readings, names = source.readings, source.network.labels[:MOST_SENSORS]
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
    title = "Each reading, predicted from the earlier ones and the posterior"
    figure.suptitle(title + f": subject {literal(subject)}" * bool(subject))
    legend_below(figure)
    return figure
