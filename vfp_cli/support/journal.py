"""A file of finished work, one JSON line for each piece, so that a resumed job repeats none."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Journal:
    """A journal without a `path` keeps nothing."""

    path: Path | None = None

    def entries(self) -> Iterator[Any]:
        if self.path is None or not self.path.exists():
            return
        for line in self.path.read_text(encoding="utf-8").splitlines():
            with suppress(json.JSONDecodeError):  # a line that a kill cut off
                yield json.loads(line)

    def append(self, entry: Any) -> None:
        """Write the line end first, so that a line which was cut off spoils no other."""
        if self.path is None:
            return
        try:
            with self.path.open("a", encoding="utf-8") as file:
                file.write("\n" + json.dumps(entry))
        except OSError as error:
            advice = f"When that is put right, `vfp resume {self.path.parent}` goes on"
            raise OSError(error.errno, f"{error.strerror}. {advice}", str(self.path)) from None
