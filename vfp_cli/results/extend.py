"""Begin a longer result file with all that a shorter one holds."""

import math
from pathlib import Path

import h5py

from vfp_cli.results.layout import Layout
from vfp_cli.results.reader import Run

PIECE = 2**22
"""Numbers that are copied at a time."""


def can_extend(run: Run, layout: Layout) -> bool:
    """Tell whether a file has all that a run now records, as an older one may not."""
    return run.done > 0 and all(name in run for name in layout.datasets)


def copy_cycles(run: Run, layout: Layout, draft: Path) -> None:
    """Copy every dataset, the checkpoint among them, into the first part of its larger twin."""
    with (
        h5py.File(run.path, "r", locking=False) as old,
        h5py.File(draft, "r+", locking=False) as new,
    ):
        for name in layout.datasets:
            rows, *others = old[name].shape
            step, rest = max(1, PIECE // math.prod(others)), [slice(size) for size in others]
            for first in range(0, rows, step):
                piece = slice(first, min(first + step, rows))
                new[name][piece, *rest] = old[name][piece]
        new["cycles_done"][()] = run.done
