"""Fill a result file so that it is valid at every instant.

All datasets are allocated in advance, so values go straight to their offsets and HDF5's own
structures are never touched while the run goes. `cycles_done` moves last.
"""

from pathlib import Path
from types import TracebackType
from typing import Self

import h5py
import numpy as np

from vfp_cli.results.layout import CHECKPOINT, Layout
from vfp_cli.support.arrays import Array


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

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._file.close()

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

    def commit(self, done: int, checkpoint: dict[str, Array]) -> None:
        """Declare `done` cycles valid, with all that is needed to go on from there."""
        slot = 1 - self._slot
        for name, values in (checkpoint | {"cycle": np.array(done)}).items():
            if CHECKPOINT + name in self._offsets:
                self._put(CHECKPOINT + name, slot, values[None])
        self._file.seek(self._offsets["cycles_done"])
        self._file.write(done.to_bytes(8, "little"))
        self._file.flush()
        self._slot, self.done = slot, done

    def _put(self, name: str, row: int, values: Array) -> None:
        if values.size:
            stored = np.ascontiguousarray(values, self.layout.dtype(name))
            row_bytes = 8 * int(np.prod(self.layout.shape(name)[1:]))
            self._file.seek(self._offsets[name] + row * row_bytes)
            self._file.write(stored.data)
            self._file.flush()


def set_status(path: Path, status: str, message: str = "") -> None:
    with h5py.File(path, "r+", locking=False) as file:
        if message or "message" in file.attrs:
            file.attrs["message"] = message
        file.attrs.modify("status", status)
