"""Maps of fields. Their own mask draws the land, so nothing has to be downloaded."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from vfp_cli.numerics.grids.field import Field
from vfp_cli.numerics.grids.grids import Grid
from vfp_cli.numerics.grids.state import FieldState
from vfp_cli.reports.figures.curves import Curve
from vfp_cli.reports.figures.style import literal, thin
from vfp_cli.support.arrays import Array

LAND, MAX_CELLS_ALONG, MAX_POINTS = "#CFCABF", 600, 40_000


def analysis_maps(field: Field, statistics: Any, readings: Any, places: Array) -> Figure:
    """Draw the field's first level at its last time, and the observations of it at any."""
    grid, first = field.grid, {field.vertical: 0, field.time: -1}
    if grid.moves:
        grid, first = grid.at(-1), first | {grid.dimensions[0]: -1}
    layers = {}
    for kind in ("mean", "spread", "increment"):
        surface = statistics[f"{field.name}_{kind}"].isel({n: at for n, at in first.items() if n})
        layers[kind] = surface.transpose(..., *grid.dimensions).values.ravel()
    seen = ((readings["variable"] == field.name) & readings["background"].notna()).to_numpy()
    innovations = (readings["value"] - readings["background"]).to_numpy()
    level = f", at {field.vertical} {field.levels[0] / field.column.unit:g}" * (
        len(field.levels) > 1
    )
    return field_maps(grid, layers, field.name + level, places[seen], innovations[seen])


def run_maps(curve: Curve) -> Figure:
    """Draw the first field's first level, in the last stored cycle."""
    run = curve.run
    state, cycle = FieldState.unpacked(run["fields"]), run["snapshot_cycle"][-1]
    name, field = next(iter(state.fields.items()))
    members = state.held(run.read("ensemble", slice(-1, None))[0], name)[:, 0, 0]
    layers = {"mean": members.mean(axis=0), "spread": members.std(axis=0, ddof=1)}
    if "truth" in run:
        truth = state.held(run.read("truth", slice(-1, None))[0], name)[0, 0]
        layers["error"] = layers["mean"] - truth
    places, innovations, row = np.empty((0, 2)), np.empty(0), slice(cycle, cycle + 1)
    if "observation_place" in run:
        of_field = run.read("observation_field", row)[0] == 0
        places, innovations = (
            run.read(name, row)[0][of_field] for name in ("observation_place", "innovation")
        )
    when = run.clock.date(run["time"][cycle]) or f"time {run['time'][cycle]:g}"
    return field_maps(field.grid, layers, f"{name}, at {when}", places, innovations)


def field_maps(
    grid: Grid, layers: Mapping[str, Array], title: str, places: Array, innovations: Array
) -> Figure:
    """Draw a panel for each of the `layers`, and one for the `innovations` at their `places`."""
    view = _View(grid)
    rows = -(-(len(layers) + 1) // 2)
    figure = Figure((9, rows * (4.3 * view.aspect + 0.9) + 0.3), layout="constrained")
    panels = figure.subplots(rows, 2, subplot_kw={"projection": view.projection}).ravel()
    land = np.isnan(next(iter(layers.values())))
    for panel, (kind, values) in zip(panels, layers.items(), strict=False):
        view.draw(panel, values, land, kind, **_colours(kind, values))
    panel, shown = panels[len(layers)], thin(len(places), MAX_POINTS)
    view.draw(panel, None, land, "observation − background")
    if len(places):
        size = np.clip(6000 / len(places), 2, 16)
        style = {"s": size, "edgecolors": "0.3", "linewidths": 0.2 * (size > 4), "rasterized": True}
        keys = style | _colours("increment", innovations)
        view.key(panel, panel.scatter(*view.flat(places[shown]), c=innovations[shown], **keys))
    for panel in panels[len(layers) + 1 :]:
        panel.remove()
    figure.suptitle(literal(title))
    return figure


def _colours(kind: str, values: Array) -> dict[str, Any]:
    known = values[np.isfinite(values)]
    if kind in ("increment", "error"):
        changes = np.abs(known[known != 0])  # most of a grid may lie beyond every observation
        most = float(np.quantile(changes, 0.99)) if changes.size else 1e-30
        return {"cmap": "RdBu_r", "vmin": -most, "vmax": most}
    return {"cmap": "magma_r", "vmin": 0} if kind == "spread" else {"cmap": "viridis"}


class _View:
    """Mollweide's map of a whole globe, a polar one of a cap, and else a plain one."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.places = grid, grid.places()
        self.projection, self.seam, self.stretch = None, -180.0, 1.0
        if grid.space.sphere:
            east, north = np.unique(self.places[:, 0] % 360), self.places[:, 1]
            gaps = np.diff(east, append=east[0] + 360)
            if gaps.max() > 45:
                self.seam = (east[gaps.argmax()] + gaps.max() / 2 + 270) % 360 - 270
                self.seam -= 360 * (self.seam > 0)
            elif np.ptp(north) > 120:
                self.projection = "mollweide"
            elif np.abs(north).min() > 30:
                self.projection = "polar"
            self.stretch = 1 / max(np.cos(np.radians(np.median(north))), 0.2)
        x, y = self.flat(self.places)
        plain = float(np.clip(self.stretch * np.ptp(y) / (np.ptp(x) or 1), 0.3, 1))
        self.aspect = {"mollweide": 0.5, "polar": 0.8, None: plain}[self.projection]

    def flat(self, places: Array) -> tuple[Array, Array]:
        x, y = places[:, 0], places[:, min(1, places.shape[1] - 1)]
        if not self.grid.space.sphere:
            return x, y * (places.shape[1] > 1)
        x = (x - self.seam) % 360 + self.seam
        if self.projection == "polar":
            return np.radians(x), 90 - np.abs(y)
        return (np.radians(x), np.radians(y)) if self.projection else (x, y)

    def draw(self, panel: Any, values: Array | None, land: Array, title: str, **keys: Any) -> None:
        self._paint(panel, np.where(land, 0.0, np.nan), cmap=ListedColormap([LAND]))
        if values is not None:
            self.key(panel, self._paint(panel, values, **keys))
        panel.set_title(title)
        if self.projection is None:
            names = ("longitude", "latitude") if self.grid.space.sphere else (*self.grid.names, "")
            panel.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
        else:
            panel.grid(color="0.5", linewidth=0.3)
            panel.set_xticklabels([])
            panel.set_yticklabels([])

    @staticmethod
    def key(panel: Any, image: Any) -> None:
        panel.figure.colorbar(image, ax=panel, location="bottom", shrink=0.7, aspect=35, pad=0.04)

    def _paint(self, panel: Any, values: Array, **keys: Any) -> Any:
        """Paint cells where the coordinates are axes of their own, and else dots."""
        x, y = self.flat(self.places)
        columns, rows = np.unique(x, return_inverse=True), np.unique(y, return_inverse=True)
        if len(columns[0]) * len(rows[0]) <= len(x) and min(len(columns[0]), len(rows[0])) > 1:
            table = np.full((len(rows[0]), len(columns[0])), np.nan)
            table[rows[1], columns[1]] = values
            up, across = thin(len(table), MAX_CELLS_ALONG), thin(table.shape[1], MAX_CELLS_ALONG)
            return panel.pcolormesh(
                columns[0][across], rows[0][up], table[up, across], rasterized=True, **keys
            )
        shown = thin(len(x), MAX_POINTS)
        size = max(60_000 / len(x[shown]), 1)
        return panel.scatter(
            x[shown], y[shown], min(size, 60), values[shown], linewidths=0, rasterized=True, **keys
        )
