"""`Run`: a result, finished or not, which can be read and from which its job can go on."""

import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import yaml

from vfp_cli.filters.base import State
from vfp_cli.runs.build import opened
from vfp_cli.runs.digests import code_digest, input_digest
from vfp_cli.runs.experiment import Experiment
from vfp_cli.runs.scoring.monitor import overconfidence
from vfp_cli.runs.spec import COMMAND_LINE, Door, Spec
from vfp_cli.runs.store.layout import (
    CHECKPOINT,
    FILE_NAME,
    FIT_PLAN,
    FORMAT_VERSION,
    INFER_PLAN,
    POSTERIOR,
)
from vfp_cli.runs.store.lock import is_held
from vfp_cli.runs.store.plans import origin_of_plan, read_plan
from vfp_cli.support.arrays import Array
from vfp_cli.support.clock import Clock
from vfp_cli.support.errors import InputError, log

_SAFE_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_REQUIRED = ("cycles_done", "time", "snapshot_cycle", "ensemble", "spread", "crmse")


class Run:
    """A result: `run[name]` is the valid part of a dataset. The file is open only while it is read.

    Attributes:
        config: The settings with which it ran, and with which it goes on.
        experiment: The live experiment that made it, if this process still has that.
    """

    experiment: Experiment | None = None
    in_memory = False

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
        """Read `rows` of a dataset's valid part; `rest` indexes the other dimensions."""
        with self._open() as file:
            dataset = file[name]
            if h5py.check_string_dtype(dataset.dtype):
                return dataset.asstr()[()]
            leading = _dimensions(dataset)[0]
            done = self.smoothed if name.startswith("smoothed") else self.done
            valid = {"cycle": done, "snapshot": -(-done // self.config["output"].get("every", 1))}
            return dataset[(slice(*rows.indices(valid.get(leading, len(dataset)))), *rest)]

    def dimensions(self, name: str) -> tuple[str, ...]:
        with self._open() as file:
            return _dimensions(file[name])

    def beside(self, name: str) -> Path | None:
        """Return the file of this name in its folder."""
        return self.path.with_name(name)

    def save(self, path: Path) -> None:
        """Copy the run to a new file, which appears whole or not at all."""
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

    @property
    def is_posterior(self) -> bool:
        return bool(self.config["filter"]["name"] == POSTERIOR)

    @property
    def origin(self) -> dict[str, Any]:
        """The spec as it was given, before a task chose a filter, a subject or values for it."""
        if "spec" in self.attributes:
            return dict(yaml.load(self.attributes["spec"], _SAFE_LOADER))
        # Earlier releases kept it only in the plan of a fit or an inference.
        for name in (FIT_PLAN, INFER_PLAN):
            if (path := self.beside(name)) is not None and path.exists():
                return origin_of_plan(read_plan(path))
        return self.config

    def overconfidence(self) -> str:
        """Say in a few words that its error is far above its spread; or say nothing."""
        names = [name for name in ("mean_error", "spread", "innovation_ratio") if name in self]
        return overconfidence({name: self.read(name, slice(self.spinup, None)) for name in names})

    def require_cycles(self, action: str) -> None:
        """Refuse a run without a finished cycle, and warn of one that is unfinished."""
        if not self.done:
            raise InputError(f"{self.path} has no finished cycle, so it cannot be {action}.")
        if self.done < self.cycles:
            log.warning(
                f"{self.path} is unfinished; {self.done} of its {self.cycles} cycles are {action}."
            )

    @contextmanager
    def reopen(
        self,
        action: str,
        door: Door = COMMAND_LINE,
        changes: Mapping[str, Any] | None = None,
        folder: Path | None = None,
    ) -> Iterator[Experiment]:
        """Yield its experiment: the live one, or one that is built again from its settings.

        Args:
            action: The participle that says, in a refusal, what cannot be done with it.
            changes: Values of dotted keys that leave its finished cycles as they are.
            folder: Where the job goes on, if that is not the run's own folder.
        """
        if self.experiment is not None:
            yield self.experiment
            return
        spec = replace(Spec.from_stored(self.config, door=door), origin=self.origin)
        spec = spec.changed(changes) if changes else spec
        with opened(spec, folder or self.path.parent, self.done) as experiment:
            self._require_unchanged(experiment, action)
            yield experiment

    def last_state(self, experiment: Experiment) -> tuple[State, Array | None]:
        """Return the state of the experiment's filter and the truth, after the last cycle."""
        saved = self.checkpoint()
        state = State.recalled(experiment.filter, self.done, saved["ensemble"], saved)
        return state, saved.get("truth")

    def _require_unchanged(self, experiment: Experiment, action: str) -> None:
        """Refuse to go on if the user's code, or the rows that this run used, have changed."""
        code = code_digest(experiment.spec.config)
        if (
            experiment.source.cycles < self.cycles
            or self.attributes["input_digest"] != input_digest(experiment, self.cycles)
            or self.attributes.get("code_digest", code) != code
        ):
            raise InputError(
                f"{self.path} cannot be {action}: the model's source, a module that it imports or "
                "an earlier row of its files has changed since it began, as with a late "
                "observation. Restore them, or run it all again: "
                f"`vfp run --from {self.path.parent} cycles=null`."
            )

    def __getstate__(self) -> dict[str, Any]:
        """Leave the experiment out of the pickle, since a model need not be picklable."""
        return vars(self) | {"experiment": None}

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
    """Return a dataset's dimensions. One that has no scale is a dimension itself."""
    return tuple(
        (dimension[0] if len(dimension) else dataset).name[1:] for dimension in dataset.dims
    )


def one_run(path: Path) -> Run:
    files = find_results([path])
    if len(files) > 1:
        raise InputError(f"{path} holds {len(files)} runs. Name one, such as {files[0].parent}.")
    return Run(files[0])


def find_results(paths: Iterable[Path]) -> list[Path]:
    """Return each file named, and every `run.h5` below each folder, with job numbers in order."""
    found: dict[Path, Path] = {}
    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist.")
        below = [path] if path.is_file() else list(path.rglob(FILE_NAME))
        if not below and any((path / plan).exists() for plan in (FIT_PLAN, INFER_PLAN)):
            raise InputError(f"{path} has no result yet. `vfp resume {path}` finishes it.")
        if not below:
            raise InputError(f"{path} holds no {FILE_NAME}. Give the folder of a run or a sweep.")
        for file in sorted(below, key=lambda file: [part.zfill(12) for part in file.parts]):
            found.setdefault(file.resolve(), file)
    return list(found.values())
