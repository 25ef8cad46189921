import logging
import shlex
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from vfp_cli.cli.main import main
from vfp_cli.runs.store.run import Run
from vfp_cli.support.errors import log
from vfp_cli.support.threads import using_threads

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@dataclass
class Outcome:
    status: int
    out: str
    err: str


class Command:
    """`vfp`, called in this process from an empty folder."""

    def __init__(self, capture):
        self.capture, self.count = capture, 0

    def __call__(self, line):
        self.capture.readouterr()
        status = main(shlex.split(line))
        return Outcome(status, *self.capture.readouterr())

    def run(self, words):
        """The result of a run that must succeed. Its messages are in `last`."""
        self.count += 1
        unchecked = "" if "check." in words else "check.budget=0"
        self.last = self(f"run {words} {unchecked} hydra.run.dir=run{self.count}")
        assert self.last.status == 0, self.last.err
        return Run(Path(f"run{self.count}/run.h5").absolute())


@pytest.fixture
def vfp(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Command(capsys)


@pytest.fixture(autouse=True)
def _plain_log():
    log.handlers, log.propagate = [], True
    log.setLevel(logging.WARNING)


@pytest.fixture(autouse=True, scope="session")
def _one_thread():
    with using_threads(1):
        yield
