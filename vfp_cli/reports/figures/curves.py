"""Variants as the curves of a figure: their labels, colours and bands over seeds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vfp_cli.reports.figures.style import DASHES, colour, literal, marker
from vfp_cli.reports.summary import Variant, differing, show
from vfp_cli.runs.store.run import Run
from vfp_cli.support.arrays import Array


@dataclass(frozen=True)
class Curve:
    """One variant's line. `apart` are the settings that tell it from others of the same filter."""

    variant: Variant
    apart: dict[str, Any]
    dashes: str
    marker: str

    @property
    def run(self) -> Run:
        return self.variant.runs[0]

    @property
    def colour(self) -> str:
        return colour(self.variant.filter)

    @property
    def label(self) -> str:
        return describe(self.variant.filter, self.apart)

    def stack(self, name: str) -> Array:
        """Return a dataset with a row for each seed."""
        return np.array([run[name] for run in self.variant.runs])

    def draw(self, axes: Any, x: Array, seeds: Array, **style: Any) -> None:
        """Draw the mean over seeds, in a band from the lowest to the highest."""
        appearance = {"color": self.colour, "linestyle": self.dashes, "label": self.label} | style
        axes.plot(x, seeds.mean(axis=0), **{"marker": "o" if len(x) < 3 else ""} | appearance)
        if len(seeds) > 1:
            band = seeds.min(axis=0), seeds.max(axis=0)
            axes.fill_between(x, *band, color=appearance["color"], alpha=0.18, linewidth=0)


def describe(name: str, settings: dict[str, Any]) -> str:
    words = (f"{key.removeprefix('filter.')}={show(value):.30}" for key, value in settings.items())
    return literal(", ".join([name.upper() if name != "free" else "free run", *words]))


def curves_of(variants: Sequence[Variant]) -> list[Curve]:
    curves = []
    for name in dict.fromkeys(variant.filter for variant in variants):
        family = [variant for variant in variants if variant.filter == name]
        keys = differing([variant.jobs[0] for variant in family])
        if "cycles" in keys and "spinup" in keys:
            keys.remove("spinup")
        for number, variant in enumerate(family):
            apart = {key: variant.settings[key] for key in keys if key in variant.settings}
            if len(family) > 1 and not keys:
                apart = {"run": number + 1}
            curves.append(Curve(variant, apart, DASHES[number % len(DASHES)], marker(name, number)))
    return curves


def time_label(run: Run) -> str:
    origin = run.clock.origin.removesuffix(" 00:00:00")
    return f"{run.clock.unit}s from {literal(origin)}" if origin else "time"
