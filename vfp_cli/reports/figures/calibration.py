"""A parameter with many values, and the observations beside the simulations of the draws."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from vfp_cli.models.priors.prior import Prior
from vfp_cli.reports.figures.style import COLOURS, GREY, legend_below, literal, panels, thin
from vfp_cli.runs.sources import Measured
from vfp_cli.support.arrays import Array

COLOUR = COLOURS["posterior"]
DRAWS, MAX_SENSORS, MIN_TIMES, MAX_SHOWN = 4, 6, 8, 200


def values_figure(name: str, draws: Array, prior: Prior) -> Figure:
    """Draw the mean, the spread and a few draws: as maps for a field, and else along its values."""
    places = prior.coordinates if draws.shape[1] == prior.size else None
    if places is not None and (np.ptp(places, axis=0) > 0).sum() > 1:
        return _maps(name, draws, places[:, np.ptp(places, axis=0) > 0])
    figure, (axes,) = panels(1, 1, (6.5, 2.8))
    if places is None:
        kept = np.arange(draws.shape[1])[thin(draws.shape[1], MAX_SHOWN)]
        _intervals(axes, kept, draws[:, kept], COLOUR, "posterior", 1.5)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_xlabel("index" if draws.shape[1] == prior.size > 1 else "subject")
    else:
        line = places[:, np.ptp(places, axis=0).argmax()]
        kept = np.argsort(line)[thin(len(line))]
        _band(axes, line[kept], draws[:, kept], COLOUR, "posterior")
        axes.plot(
            line[kept],
            draws[:DRAWS, kept].T,
            color=GREY,
            linewidth=0.5,
            label=["draws", *[""] * (DRAWS - 1)],
        )
        axes.set_xlabel("coordinate")
    axes.set_ylabel(literal(name))
    legend_below(figure)
    return figure


def _maps(name: str, draws: Array, places: Array) -> Figure:
    """Draw a field in its first two coordinates, near the first value of any further ones."""
    depths = np.abs(places[:, 2:] - places[0, 2:]).sum(axis=1)
    kept = depths <= np.quantile(depths, 0.1) * ((depths == 0).sum() < 10)
    places, draws = places[kept, :2], draws[:, kept]
    figure, axes = panels(2 + DRAWS, 3, (2.7, 2.3), sharex=True, sharey=True)
    low, high = np.quantile(draws[:DRAWS], [0.005, 0.995])
    layers = {"mean": draws.mean(axis=0)} | {f"draw {n + 1}": draws[n] for n in range(DRAWS)}
    for panel, (title, values) in zip(np.delete(axes, 3), layers.items(), strict=True):
        colours = _coloured(panel, places, values, title, vmin=low, vmax=high, cmap="viridis")
    figure.colorbar(colours, ax=axes[[2, 5]], label=literal(name), shrink=0.8)
    spread = _coloured(
        axes[3], places, draws.std(axis=0, ddof=1), "deviation", vmin=0, cmap="magma"
    )
    figure.colorbar(spread, ax=axes[3], location="left")
    return figure


def _coloured(axes: Any, places: Array, values: Array, title: str, **colours: Any) -> Any:
    (xs, columns), (ys, rows) = (np.unique(axis, return_inverse=True) for axis in places.T)
    axes.set(title=title, aspect="equal" if 0.2 < np.ptp(ys) / np.ptp(xs) < 5 else "auto")
    axes.locator_params(nbins=3)
    if len(xs) * len(ys) > 5 * len(values):
        return axes.scatter(
            *places.T, c=values, s=min(12_000 / len(values), 60), lw=0, rasterized=True, **colours
        )
    grid = np.full((len(ys), len(xs)), np.nan)
    grid[rows, columns] = values
    return axes.pcolormesh(xs, ys, grid, shading="nearest", rasterized=True, **colours)


def fit_figure(source: Measured, posterior: Array, prior: Array | None) -> Figure:
    """Draw the observations beside what the draws predict, each shaped (draws, cycles, sensors).

    A few long records are drawn in time. Else each observation is set against its predictions.
    """
    times, values, names = source.readings.times, source.readings.values, source.network.labels
    sets = (
        [(posterior, COLOUR, "posterior")]
        if prior is None
        else [(prior, GREY, "prior"), (posterior, COLOUR, "posterior")]
    )
    if len(times) >= MIN_TIMES and len(names) <= MAX_SENSORS:
        figure, axes = panels(
            len(names), 1 if len(names) < 4 else 2, (6.5 if len(names) < 4 else 4, 2.2), sharex=True
        )
        rows = thin(len(times), 500)
        for column, panel in enumerate(axes):
            for predicted, colour, label in sets:
                _band(panel, times[rows], predicted[:, rows, column], colour, label)
            panel.plot(times[rows], values[rows, column], "k.", markersize=4, label="observed")
            panel.set_ylabel(literal(names[column]))
        axes[-1].set_xlabel("time")
    else:
        figure, axes = panels(len(sets), 2, (3.4, 3.0), sharex=True, sharey=True)
        read = np.flatnonzero(~np.isnan(values))
        read = read[thin(len(read), MAX_SHOWN)]
        for panel, (predicted, colour, label) in zip(axes, sets, strict=True):
            _intervals(
                panel,
                values.flat[read],
                predicted.reshape(len(predicted), -1)[:, read],
                colour,
                label,
                0.6,
            )
            panel.axline((values.flat[read[0]],) * 2, slope=1, color="k", linewidth=0.6)
            panel.set_xlabel("observed")
        axes[0].set_ylabel("simulated")
    legend_below(figure)
    return figure


def _band(axes: Any, positions: Array, draws: Array, colour: str, name: str) -> None:
    low, middle, high = np.nanquantile(draws, [0.05, 0.5, 0.95], axis=0)
    axes.fill_between(positions, low, high, color=colour, alpha=0.25, lw=0, label=f"{name}: 90%")
    axes.plot(positions, middle, color=colour, linewidth=1)


def _intervals(
    axes: Any, positions: Array, draws: Array, colour: str, name: str, width: float
) -> None:
    low, middle, high = np.nanquantile(draws, [0.05, 0.5, 0.95], axis=0)
    style = {
        "color": colour,
        "markersize": 2.5,
        "elinewidth": width,
        "label": f"{name}: median and 90%",
    }
    axes.errorbar(positions, middle, [middle - low, high - middle], fmt="o", **style)
