"""A result's figures, as a script or a notebook shows them."""

import io
from typing import Any

from matplotlib.figure import Figure

from vfp_cli.reports.figures.outlook import Outlook
from vfp_cli.reports.figures.selection import draw_all
from vfp_cli.runs.store.run import Run
from vfp_cli.support.errors import InputError, suggest


def drawn(run: Run, what: Any) -> Figure:
    return shown(_named(run, what) if isinstance(what, str) else _outlook(run, what))


def shown(figure: Figure) -> Figure:
    """Let a notebook show the figure once, without pyplot. A script calls its `savefig`."""
    vars(figure)["_repr_png_"] = lambda: _png(figure)
    return figure


def _named(run: Run, wanted: str) -> Figure:
    names = []
    for name, figure in draw_all([run]):
        if wanted in (name, name.partition("-")[0]):
            return figure
        names.append(name.partition("-")[0])
    raise InputError(f"this result has no figure '{wanted}'. {suggest(wanted, names)}")


def _outlook(run: Run, forecast: Any) -> Figure:
    if not hasattr(forecast, "ensemble"):
        raise InputError("give the name of a figure, or what `forecast` has returned.")
    outlook = Outlook(run, forecast.times, run.read("ensemble", slice(-1, None))[0])
    for row, pair in enumerate(zip(forecast.ensemble, forecast.readings, strict=True)):
        outlook.see(row, *pair)
    return outlook.figure()


def _png(figure: Figure) -> bytes:
    figure.savefig(image := io.BytesIO(), format="png", dpi=100)
    return image.getvalue()
