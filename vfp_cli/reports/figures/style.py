"""The look that all figures share."""

import warnings
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError

# Paul Tol's muted scheme, which readers with any common colour blindness can tell apart.
COLOURS = {
    "etkf": "#999933",
    "etkfp": "#CC6677",
    "etkfa": "#882255",
    "letkf": "#44AA99",
    "letkfp": "#117733",
    "letkfa": "#DDCC77",
    "vfp": "#88CCEE",
    "vfpstab": "#AA4499",
    "vfpdae": "#332288",
    "particle": "#000000",
    "custom": "#EE7733",
    "posterior": "#332288",
}
GREY = "#777777"
DASHES = ("-", "--", "-.", ":")
MARKERS = "os^<>XvPD*h"
MAX_POINTS = 2000

matplotlib.rcParams.update(
    {
        "font.size": 9,
        "axes.titlesize": 9,
        "figure.titlesize": 10,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "legend.frameon": False,
        "lines.linewidth": 1.4,
        "savefig.dpi": 160,
        "svg.fonttype": "none",
        "pdf.fonttype": 42,
    }
)


def colour(name: str) -> str:
    return COLOURS.get(name, GREY)


def marker(name: str, turn: int) -> str:
    """Return a filter's marker, which it keeps in all figures.

    Further variants take the next ones.
    """
    first = list(COLOURS).index(name) if name in COLOURS else 0
    return MARKERS[(first + turn) % len(MARKERS)]


def literal(text: object) -> str:
    """Escape a user's text, which Matplotlib must not read as a formula."""
    return str(text).replace("$", r"\$")


def panels(
    count: int, columns: int, size: tuple[float, float], **sharing: Any
) -> tuple[Figure, Any]:
    """Make a figure with `count` axes of `size` inches, row by row."""
    columns = min(columns, count)
    rows = -(-count // columns)
    width = max(size[0] * columns, 5.0)
    figure = Figure((width, size[1] * rows + 0.6), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **sharing).ravel()
    for place in range(count, len(axes)):
        axes[place].remove()
        axes[place - columns].tick_params(labelbottom=True)
    return figure, axes[:count]


def legend_below(figure: Figure) -> None:
    """Draw one legend for all panels, in room of its own."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        width, height = figure.get_size_inches()
        columns = max(1, int(width / (0.65 + 0.07 * max(map(len, entries)))))
        figure.set_size_inches(width, height + 0.2 * (len(entries) // columns))
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)


def thin(count: int, most: int = MAX_POINTS) -> slice:
    """Return evenly spaced rows, no more than a figure can show, that end on the last."""
    step = max(1, -(-count // most))
    return slice(max(count - 1, 0) % step, None, step)


def block_means(values: Array, blocks: int) -> Array:
    """Return means over about `blocks` stretches of the last axis, passing over NaN."""
    starts = np.arange(0, values.shape[-1], -(-values.shape[-1] // blocks))
    counts = np.add.reduceat(np.isfinite(values), starts, axis=-1, dtype=float)
    sums = np.add.reduceat(np.nan_to_num(values), starts, axis=-1)
    return sums / np.where(counts > 0, counts, np.nan)


def save(figure: Figure, path: Path) -> Path:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Use --out DIR.") from None
    return path
