"""A run that lies in memory, and reads as one in a file does."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from vfp_cli.runs.experiment import Experiment
from vfp_cli.runs.store.create import as_yaml, create_file
from vfp_cli.runs.store.layout import Layout
from vfp_cli.runs.store.run import Run
from vfp_cli.runs.store.writer import Writer, set_status
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import InputError


class MemoryWriter:
    """Gathers the rows that a `Writer` would store: of all datasets, or of those to `keep`."""

    def __init__(self, keep: Collection[str] | None) -> None:
        self._keep, self._blocks = keep, dict[str, list[Array]]()
        self.checkpoint: dict[str, Array] = {}

    def write(self, first: int, columns: dict[str, Array]) -> None:
        for name, rows in columns.items():
            if self._keep is None or name in self._keep:
                if name.startswith("time_mean"):
                    self._blocks.pop(name, None)  # each block brings the mean of all so far
                self._blocks.setdefault(name, []).append(rows)

    def offer(self, done: int, checkpoint: dict[str, Array]) -> None:
        self.checkpoint = checkpoint

    def datasets(self) -> dict[str, Array]:
        return {name: np.concatenate(self._blocks.pop(name)) for name in list(self._blocks)}


class MemoryRun(Run):
    """A complete run, which holds every cycle. `columns` are the datasets that the loop filled."""

    in_memory = True

    def __init__(
        self,
        layout: Layout,
        config: dict[str, Any],
        columns: Mapping[str, Array],
        checkpoint: dict[str, Array],
    ) -> None:
        self.layout, self.config, self.spinup = layout, config, config["spinup"]
        self.columns, self._checkpoint = columns, checkpoint
        self.done = self.cycles = layout.sizes["cycle"]
        self.members, self.state_size = layout.sizes["member"], layout.sizes["state"]
        constants = {name: values for name, (_, values) in layout.constants.items()}
        self._datasets = {"snapshot_cycle": np.arange(self.cycles), **constants, **columns}
        self.names = frozenset(self._datasets)
        self.attributes = layout.attributes | {"status": "complete"}

    def read(self, name: str, rows: slice = slice(None), *rest: Any) -> Array:
        return self._datasets[name][(rows, *rest)]

    def dimensions(self, name: str) -> tuple[str, ...]:
        constants = {key: dimensions for key, (dimensions, _) in self.layout.constants.items()}
        return (self.layout.datasets | constants).get(name, ("snapshot",))

    def beside(self, name: str) -> None:
        return None

    def checkpoint(self) -> dict[str, Array]:
        return self._checkpoint | {"ensemble": self._checkpoint["ensemble"].copy()}

    @contextmanager
    def reopen(self, action: str, *unused: Any, **also_unused: Any) -> Iterator[Experiment]:
        if self.experiment is None:
            raise InputError("this result has lost its model, as a pickled one does. Run it again.")
        with closing(self.experiment):
            yield self.experiment

    def save(self, path: Path) -> None:
        columns = {name: self[name] for name in self.names if name in self.layout.datasets}
        create_file(path, self.layout, {"config": as_yaml(self.config), "input_digest": ""})
        with Writer(path, self.layout) as writer:
            writer.write(0, columns)
            writer.commit(self.done, {})
        set_status(path, "complete")
