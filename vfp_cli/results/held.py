"""A run that lies in memory, and reads as one in a file does."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from vfp_cli.results.create import create_file
from vfp_cli.results.layout import Layout
from vfp_cli.results.reader import Run
from vfp_cli.results.writer import Writer, set_status
from vfp_cli.support.arrays import Array


class HeldRun(Run):
    """It is complete, and holds every cycle."""

    def __init__(
        self, layout: Layout, config: dict[str, Any], columns: Mapping[str, Array]
    ) -> None:
        self.layout, self.config, self.spinup = layout, config, config["spinup"]
        self.done = self.cycles = layout.sizes["cycle"]
        self.members, self.state_size = layout.sizes["member"], layout.sizes["state"]
        constants = {name: values for name, (_, values) in layout.constants.items()}
        self._datasets = {"snapshot_cycle": np.arange(self.cycles), **constants, **columns}
        self.names = frozenset(self._datasets)
        self.attributes = layout.attributes | {"status": "complete"}

    def read(self, name: str, rows: slice = slice(None), *rest: Any) -> Array:
        return self._datasets[name][(rows, *rest)]

    def dimensions(self, name: str) -> tuple[str, ...]:
        constants = {key: own for key, (own, _) in self.layout.constants.items()}
        return (self.layout.datasets | constants).get(name, ("snapshot",))

    def beside(self, name: str) -> None:
        return None

    def save(self, path: Path) -> None:
        text = yaml.safe_dump(self.config, sort_keys=False, allow_unicode=True)
        columns = {
            name: own for name, own in self._datasets.items() if name in self.layout.datasets
        }
        create_file(path, self.layout, {"config": text, "input_digest": ""})
        with Writer(path, self.layout) as writer:
            writer.write(0, columns)
            writer.commit(self.done, {})
        set_status(path, "complete")
