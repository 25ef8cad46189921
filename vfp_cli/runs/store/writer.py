"""Fill a result file so that it is valid at every instant.

All datasets are allocated in advance, so values go straight to their offsets and HDF5's own
structures are never touched while the run goes. `cycles_done` moves last, and only after the
rest is on the disk: so neither another node nor a power cut can see it ahead of its rows.
"""

import math
import os
import time
from pathlib import Path
from types import TracebackType
from typing import Self

import h5py
import numpy as np

from vfp_cli.runs.store.layout import CHECKPOINT, Layout
from vfp_cli.runs.store.run import Run
from vfp_cli.support.arrays import Array

COMMIT_SECONDS = 0.5


class Writer:
    def __init__(self, path: Path, layout: Layout) -> None:
        self.layout = layout
        with h5py.File(path, "r", locking=False) as file:
            # A file that an earlier release began lacks the datasets that came after it.
            names = [name for name in (*layout.datasets, "cycles_done") if name in file]
            self._offsets = {name: file[name].id.get_offset() for name in names}
            if any(offset is None for offset in self._offsets.values()):
                raise OSError("another program has repacked it")
            self.done = int(file["cycles_done"][()])
            self._slot = int(file["checkpoint_cycle"][1] == self.done)
        self._file = path.open("r+b")
        self._offered: tuple[int, dict[str, Array]] | None = None
        self._due = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        with self._file:
            if self._offered is not None:
                self.commit(*self._offered)

    def write(self, first: int, columns: dict[str, Array]) -> None:
        """Store the rows of cycles `first`, `first` + 1, ...; of states, only the snapshots."""
        every = self.layout.every
        for name in columns.keys() & self._offsets.keys():
            values = columns[name]
            leading = self.layout.datasets[name][0]
            if leading == "snapshot":
                self._put(name, -(-first // every), values[-first % every :: every])
            else:
                self._put(name, first if leading == "cycle" else 0, values)

    def offer(self, done: int, checkpoint: dict[str, Array]) -> None:
        """Commit this now or, since waiting for the disk is slow, later or on leaving."""
        self._offered = done, checkpoint
        if time.monotonic() >= self._due:
            self.commit(done, checkpoint)

    def commit(self, done: int, checkpoint: dict[str, Array]) -> None:
        """Declare `done` cycles valid, with all that is needed to go on from there."""
        slot, self._offered = 1 - self._slot, None
        for name, values in (checkpoint | {"cycle": np.array(done)}).items():
            if CHECKPOINT + name in self._offsets:
                self._put(CHECKPOINT + name, slot, values[None])
        os.fsync(self._file.fileno())
        self._file.seek(self._offsets["cycles_done"])
        self._file.write(done.to_bytes(8, "little"))
        self._file.flush()
        os.fsync(self._file.fileno())  # the next commit overwrites the slot that was valid
        self._slot, self.done, self._due = slot, done, time.monotonic() + COMMIT_SECONDS

    def _put(self, name: str, row: int, values: Array) -> None:
        if values.size:
            stored = np.ascontiguousarray(values, self.layout.dtype(name))
            row_bytes = 8 * int(np.prod(self.layout.shape(name)[1:]))
            self._file.seek(self._offsets[name] + row * row_bytes)
            self._file.write(stored.data)
            self._file.flush()


def set_status(path: Path, status: str, message: str = "") -> None:
    """Set the status through a plain file, so that no reader's HDF5 lock can stand in the way."""
    with path.open("r+b") as raw:
        with h5py.File(raw, "r+") as file:
            if message or "message" in file.attrs:
                file.attrs["message"] = message
            file.attrs.modify("status", status)
        raw.flush()
        os.fsync(raw.fileno())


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
