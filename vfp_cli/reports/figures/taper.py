"""The taper that a filter has estimated: as it ended, and its size in every cycle."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from vfp_cli.filters.localisation import MEMORY_CYCLES
from vfp_cli.numerics.covariance.estimated import DistanceClasses, pair_weights
from vfp_cli.numerics.covariance.taper import gaspari_cohn
from vfp_cli.reports.figures.curves import Curve
from vfp_cli.reports.figures.style import GREY, panels, thin
from vfp_cli.reports.summary import TAPERS
from vfp_cli.runs.store.run import Run

MAX_PIXELS = 300
"""Past so many sensors or variables, a pixel shows the largest weight of several."""


def estimated_taper(curve: Curve) -> Figure | None:
    run = curve.run
    name = next((name for name in TAPERS if name in run and np.isfinite(run[name]).any()), None)
    if name is None or not run.checkpoint()["taper_samples"].any():  # Python saves no checkpoint
        return None
    figure, (shape, history) = panels(2, 2, (3.6, 2.6))
    sizes, by_distance = run[name], name == "taper_radius"
    if by_distance:
        _against_distance(shape, run, sizes[np.isfinite(sizes)][-1], curve.colour)
    else:
        _by_pair(shape, run)
    rows = thin(len(sizes))
    history.plot(np.arange(len(sizes))[rows], sizes[rows], ".", color=curve.colour, markersize=3)
    label = "half-width" if by_distance else "variables that a sensor moves"
    history.set(xlabel="cycle", ylabel=label, ylim=(0, 1.15 * np.nanmax(sizes)))
    return figure


def _against_distance(axes: Any, run: Run, radius: float, colour: str) -> None:
    pairs, squares = run.checkpoint()["taper_totals"][0]
    middles = DistanceClasses.of(run.read("location")).middles
    shown, distances = (pairs > 0) & (middles < 3 * radius), np.linspace(0, 3 * radius, 200)
    axes.plot(distances, gaspari_cohn(distances, radius), color=colour, label="taper")
    sample = np.sqrt(squares[shown] / pairs[shown])
    axes.plot(middles[shown], sample, "o", color=GREY, markersize=3, label="RMS sample correlation")
    axes.axhline((run.members - 1) ** -0.5, color=GREY, linestyle=":", label="that of chance")
    axes.set(xlabel="distance from a sensor", ylim=(0, 1.05))
    axes.legend()


def _by_pair(axes: Any, run: Run) -> None:
    saved = run.checkpoint()
    samples = int(min(saved["taper_samples"][0], MEMORY_CYCLES))
    weights = pair_weights(saved["taper_squares"][0], samples, run.members).toarray()
    sensors, variables = weights.shape
    for axis, size in enumerate((sensors, variables)):
        weights = np.maximum.reduceat(weights, np.arange(0, size, -(-size // MAX_PIXELS)), axis)
    extent = -0.5, variables - 0.5, sensors - 0.5, -0.5
    image = axes.imshow(
        weights, cmap="Purples", vmin=0, vmax=1, aspect="auto", extent=extent, interpolation="none"
    )
    axes.set(xlabel="variable", ylabel="sensor")
    axes.figure.colorbar(image, ax=axes, label="weight")
