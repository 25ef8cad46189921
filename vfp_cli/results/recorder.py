"""Consume the cycle loop: score its records in blocks, and store them."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from vfp_cli.errors import log
from vfp_cli.experiment.loop import Experiment, Record, State
from vfp_cli.experiment.monitor import lost_track_notice
from vfp_cli.experiment.scores import Scorer, score_smoothed
from vfp_cli.results.layout import Layout
from vfp_cli.results.reader import Run
from vfp_cli.results.writer import Writer
from vfp_cli.threads import in_background

BLOCK_VALUES = 2**17
"""A block's ensembles hold about this many numbers, so that scoring them stays in the cache."""
COMMIT_SECONDS = 0.25


def record_run(
    path: Path, experiment: Experiment, layout: Layout, go_on: Callable[[int], bool]
) -> None:
    """Run the cycles that the file lacks. `go_on` hears the count after each; False stops."""
    run = Run(path)
    scorer = Scorer(experiment, run.spinup)
    if run.done:
        saved = run.checkpoint()
        state = State.restore(saved)
        scorer.memory.update({name: saved[name] for name in scorer.memory if name in saved})
    else:
        state = experiment.begin()
    width = max(layout.sizes["state"], layout.sizes["observation"])
    size = min(max(BLOCK_VALUES // (experiment.members * width), 1), 256)
    warned = bool(scorer.memory["lost"])

    def store(writer: Writer, block: list[Record], after: State) -> None:
        nonlocal warned
        columns = scorer.score(block)
        writer.write(block[0].cycle, columns)
        if smoothed := [one for record in block for one in record.smoothed]:
            writer.write(smoothed[0].cycle, score_smoothed(smoothed))
        writer.commit(after.cycle, after.save() | scorer.memory)
        if not warned and columns["lost_track"].any():
            warned = True
            log.warning(lost_track_notice(block[np.argmax(columns["lost_track"])].cycle))

    with Writer(path, layout) as writer, in_background(experiment.model.threaded) as give:
        for block, after in _blocks(experiment.run(state), size, go_on):
            give(partial(store, writer, block, after))
            del block  # free a large ensemble before the next is made


def _blocks(
    cycles: Iterator[tuple[State, Record]], size: int, go_on: Callable[[int], bool]
) -> Iterator[tuple[list[Record], State]]:
    """Records, with the state after the last. Those before a failure still come out."""
    block: list[Record] = []
    due = time.monotonic() + COMMIT_SECONDS
    try:
        for state, record in cycles:
            block.append(record)
            if not go_on(state.cycle):
                break
            if len(block) >= size or time.monotonic() > due:
                yield block, state
                block, due = [], time.monotonic() + COMMIT_SECONDS
    except (Exception, KeyboardInterrupt, SystemExit):
        if block and block[-1].cycle + 1 == state.cycle:
            yield block, state
        raise
    if block:
        yield block, state
