"""Read a result file, finished or not."""

import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import yaml

from vfp_cli.results.layout import CHECKPOINT, FILE_NAME, FORMAT_VERSION
from vfp_cli.results.lock import is_held
from vfp_cli.support.arrays import Array
from vfp_cli.support.clock import Clock
from vfp_cli.support.errors import InputError

_SAFE_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_REQUIRED = ("cycles_done", "time", "snapshot_cycle", "ensemble", "spread", "crmse")


class Run:
    """`run[name]` is the valid part of a dataset. The file is open only while it is read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._open() as file:
            version = file.attrs.get("format_version")
            if version is None or "config" not in file.attrs:
                raise InputError(f"{path} is an HDF5 file, but not a vfp result.")
            if not isinstance(version, np.integer) or version > FORMAT_VERSION:
                raise InputError(f"{path} has format {version}, newer than this vfp. Upgrade vfp.")
            if missing := [name for name in _REQUIRED if name not in file]:
                raise InputError(f"{path} is damaged: it has no dataset '{missing[0]}'.")
            self.attributes = {name: self._attribute(file, name) for name in file.attrs}
            self.names = frozenset(file)
            self.done = int(file["cycles_done"][()])
            self.cycles = len(file["time"])
            self.members, self.state_size = file["ensemble"].shape[1:]
        self.config: dict[str, Any] = yaml.load(self.attributes["config"], _SAFE_LOADER)
        self.spinup: int = self.config["spinup"]

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def __getitem__(self, name: str) -> Array:
        return self.read(name)

    def read(self, name: str, rows: slice = slice(None), *rest: Any) -> Array:
        """`rows` of the valid part; `rest` indexes the other dimensions."""
        with self._open() as file:
            dataset = file[name]
            if h5py.check_string_dtype(dataset.dtype):
                return dataset.asstr()[()]
            leading = _dimensions(dataset)[0]
            done = self.smoothed if name.startswith("smoothed") else self.done
            valid = {"cycle": done, "snapshot": -(-done // self.config["output"]["every"])}
            return dataset[(slice(*rows.indices(valid.get(leading, len(dataset)))), *rest)]

    def dimensions(self, name: str) -> tuple[str, ...]:
        with self._open() as file:
            return _dimensions(file[name])

    def beside(self, name: str) -> Path | None:
        """The file of this name in its folder."""
        return self.path.with_name(name)

    def save(self, path: Path) -> None:
        """To a new file, which appears whole or not at all."""
        shutil.copyfile(self.path, draft := path.with_name(f".{path.name}.part"))
        draft.rename(path)

    @property
    def smoothed(self) -> int:
        """The number of cycles whose smoothed values are final."""
        lag = self.config.get("smoother", {}).get("lag", 0)
        return self.done if self.done == self.cycles else max(self.done - lag, 0)

    @cached_property
    def status(self) -> str:
        """A file that says `running` with no job behind it was killed."""
        stored = self.attributes.get("status") or "running"
        return "interrupted" if stored == "running" and not is_held(self.path.parent) else stored

    @cached_property
    def state_names(self) -> list[str]:
        if "state_names" in self:
            return list(self["state_names"])
        return [f"x{index}" for index in range(self.state_size)]

    @cached_property
    def clock(self) -> Clock:
        stored = {name: self.attributes.get(f"time_{name}") for name in vars(Clock())}
        return Clock(**{name: value for name, value in stored.items() if value})

    def checkpoint(self) -> dict[str, Array]:
        with self._open() as file:
            slots = np.flatnonzero(file["checkpoint_cycle"][()] == self.done)
            if not slots.size:
                raise InputError(f"{self.path} is damaged: it has no checkpoint to resume from.")
            names = [name for name in file if name.startswith(CHECKPOINT)]
            return {name.removeprefix(CHECKPOINT): file[name][slots[-1], ...] for name in names}

    @staticmethod
    def _attribute(file: Any, name: str) -> Any:
        try:
            return file.attrs[name]
        except OSError:
            if name in ("status", "message"):  # the only ones that a kill can catch half-written
                return ""
            raise

    @contextmanager
    def _open(self) -> Iterator[Any]:
        try:
            with h5py.File(self.path, "r", locking=False) as file:
                yield file
        except (OSError, KeyError, RuntimeError) as error:
            if isinstance(error, PermissionError):
                reason = "cannot be read: permission denied."
            elif "signature not found" in str(error):
                reason = "is not a vfp result: it is not an HDF5 file."
            elif "truncated" in str(error):
                reason = "is cut off: it is shorter than its header says. Copy it again."
            else:
                reason = f"is damaged or cut off: {error}"
            raise InputError(f"{self.path} {reason}") from None


def _dimensions(dataset: Any) -> tuple[str, ...]:
    """One that has no scale is a dimension itself."""
    return tuple((one[0] if len(one) else dataset).name[1:] for one in dataset.dims)


def one_run(path: Path) -> Run:
    files = find_results([path])
    if len(files) > 1:
        raise InputError(f"{path} holds {len(files)} runs. Name one, such as {files[0].parent}.")
    return Run(files[0])


def find_results(paths: Iterable[Path]) -> list[Path]:
    """Each file named, and every `run.h5` below each folder, with job numbers in order."""
    found: dict[Path, Path] = {}
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist.")
        below = [path] if path.is_file() else list(path.rglob(FILE_NAME))
        if not below:
            raise InputError(f"{path} holds no {FILE_NAME}. Give the folder of a run or a sweep.")
        for file in sorted(below, key=lambda file: [part.zfill(12) for part in file.parts]):
            found.setdefault(file.resolve(), file)
    return list(found.values())
