"""Consume the cycle loop: score its records in blocks, and store them."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np

from vfp_cli.experiment.experiment import Experiment
from vfp_cli.experiment.loop import Record
from vfp_cli.experiment.monitor import NOTICES, Notifier
from vfp_cli.experiment.scores import Scorer, block_length
from vfp_cli.filters.base import State
from vfp_cli.results.layout import Layout
from vfp_cli.results.reader import Run
from vfp_cli.results.writer import Writer
from vfp_cli.support.arrays import Array
from vfp_cli.support.threads import in_background

BLOCK_SECONDS = 0.25


def restored(run: Run, experiment: Experiment) -> tuple[State, Array | None]:
    """The filter's state and the truth, after the last cycle that `run` holds."""
    saved = run.checkpoint()
    memory = {name: saved.get(name, np.zeros(())) for name in experiment.filter.storage.memory}
    return State(run.done, saved["ensemble"], memory), saved.get("truth")


def record_run(
    path: Path, experiment: Experiment, layout: Layout, go_on: Callable[[int], bool]
) -> None:
    """Run the cycles that the file lacks. `go_on` hears the count after each; False stops."""
    run, model, network = Run(path), experiment.model, experiment.source.network
    scorer, notifier = Scorer(model, network, experiment.filter, run.spinup), Notifier()
    if run.done:
        saved = run.checkpoint()
        scorer.memory.update({name: saved[name] for name in scorer.memory if name in saved})
        notifier.given = {name for name in NOTICES if name in run and run[name].any()}
    cycles = experiment.run(*(restored(run, experiment) if run.done else experiment.begin()))

    def store(writer: Writer, block: list[Record], after: State) -> None:
        columns = scorer.score(block)
        if smoothed := [one.cycle for record in block for one in record.outcome.smoothed]:
            names = [name for name in columns if name.startswith("smoothed")]
            writer.write(smoothed[0], {name: columns.pop(name) for name in names})
        writer.write(block[0].cycle, columns)
        checkpoint = {"ensemble": after.ensemble, "truth": np.array(block[-1].truth, float)}
        writer.offer(after.cycle, checkpoint | dict(after.memory) | scorer.memory)
        notifier.see(block[0].cycle, columns)

    size = block_length(experiment.members, model.state_size, network)
    with (
        Writer(path, layout) as writer,
        in_background(model.threaded) as give,
        closing(cycles),
    ):
        for block, after in _blocks(cycles, size, go_on):
            give(partial(store, writer, block, after))
            del block  # free a large ensemble before the next is made


def _blocks(
    cycles: Iterator[tuple[State, Record]], size: int, go_on: Callable[[int], bool]
) -> Iterator[tuple[list[Record], State]]:
    """Records, with the state after the last. Those before a failure still come out."""
    block: list[Record] = []
    due = time.monotonic() + BLOCK_SECONDS
    try:
        for state, record in cycles:
            block.append(record)
            del record
            if not go_on(state.cycle):
                break
            if len(block) >= size or time.monotonic() > due:
                yield block, state
                block, due = [], time.monotonic() + BLOCK_SECONDS
    except (Exception, KeyboardInterrupt, SystemExit):
        if block and block[-1].cycle + 1 == state.cycle:
            yield block, state
        raise
    if block:
        yield block, state
