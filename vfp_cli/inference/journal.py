"""Keep every answer of a likelihood in a file, so that a search that is run again replays them."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from vfp_cli.inference.likelihood import Likelihood, Problem, Request, Weighed
from vfp_cli.support.text import append_line


class Journalled(Likelihood):
    """A line of the file at `path` holds the answers to one call, under a hash of its requests."""

    def __init__(self, problem: Problem, threads: int | None, memory_gb: float, path: Path) -> None:
        super().__init__(problem, threads, memory_gb)
        self._path, self._known = path, {}
        for line in path.read_text(encoding="utf-8").splitlines() if path.exists() else ():
            with suppress(ValueError):  # a line that a kill cut off
                key, answers = json.loads(line)
                self._known[key] = [Weighed(np.array(values), cause) for values, cause in answers]

    def answers(self, requests: Sequence[Request]) -> list[Weighed]:
        asked = b"".join(one.scores.tobytes() + str(one.estimator).encode() for one in requests)
        key = f"{self._calls} {hashlib.sha256(asked).hexdigest()[:16]}"
        if key in self._known:
            return self._known.pop(key)
        answers = super().answers(requests)
        line = json.dumps([key, [(one.log_likelihoods.tolist(), one.cause) for one in answers]])
        append_line(self._path, line)
        return answers
