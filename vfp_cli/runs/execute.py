"""`execute`: drive the cycle loop, score its records in blocks, and store them as a `Run`."""

import time
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from vfp_cli.filters.base import State
from vfp_cli.runs.digests import code_digest, input_digest
from vfp_cli.runs.experiment import Experiment
from vfp_cli.runs.limits import require_disk
from vfp_cli.runs.loop import Record
from vfp_cli.runs.scoring.monitor import NOTICES
from vfp_cli.runs.scoring.scores import Scorer, block_length
from vfp_cli.runs.spec import as_plain
from vfp_cli.runs.store.create import as_yaml, create_file, make_folder
from vfp_cli.runs.store.layout import Layout, plan_layout
from vfp_cli.runs.store.lock import locked
from vfp_cli.runs.store.memory import MemoryRun, MemoryWriter
from vfp_cli.runs.store.run import Run
from vfp_cli.runs.store.writer import Writer, can_extend, copy_cycles, set_status
from vfp_cli.support.errors import InputError, log
from vfp_cli.support.threads import in_background, using_threads

BLOCK_SECONDS = 0.25

GoOn: TypeAlias = Callable[[int], bool]
"""Hears the count of finished cycles after each, and returns False to interrupt the run."""
Progress: TypeAlias = Callable[[int, int], AbstractContextManager[GoOn]]
"""From the cycles that are done and their total, the context in which the rest are run."""


def no_progress(done: int, total: int) -> AbstractContextManager[GoOn]:
    return nullcontext(lambda count: True)


def execute(
    experiment: Experiment,
    path: Path | None = None,
    progress: Progress = no_progress,
    *,
    earlier: Run | None = None,
    keep: Collection[str] | None = None,
) -> Run:
    """Run the experiment to its last cycle.

    Args:
        path: The result file. Without one, the result is held in memory.
        earlier: A run of the first cycles. It is finished if it lies at `path`, and else copied.
        keep: The only datasets to hold in memory. By default all are held.
    """
    layout = plan_layout(experiment)
    run: Run
    with closing(experiment), using_threads(experiment.spec.thread_count):
        if path is None:
            writer = MemoryWriter(keep)
            _record(experiment, None, nullcontext(writer), progress)
            config = _stored(experiment.spec.config) | {"cycles": experiment.source.cycles}
            run = MemoryRun(layout, config, writer.datasets(), writer.checkpoint)
        else:
            with _result_file(experiment, layout, path, earlier):
                _record(experiment, Run(path), _writing(path, layout), progress)
            run = Run(path)
    run.experiment = experiment
    if keep is None and not run["lost_track"].any() and (words := run.overconfidence()):
        log.warning(f"the estimate is {words}.")
    return run


@contextmanager
def _writing(path: Path, layout: Layout) -> Iterator[Writer]:
    with Writer(path, layout) as writer:
        yield writer


def _stored(config: dict[str, Any]) -> dict[str, Any]:
    """Return a config to store, without the keys of a check and an inference."""
    return {key: as_plain(value) for key, value in config.items() if key not in ("check", "infer")}


@contextmanager
def _result_file(
    experiment: Experiment, layout: Layout, path: Path, earlier: Run | None
) -> Iterator[None]:
    """Hold the folder's lock, create the file unless it is resumed, and record how it ends."""
    is_new = earlier is None or earlier.path.absolute() != path.absolute()
    if is_new:
        require_disk(experiment, path.parent)
        make_folder(path.parent)
    with locked(path.parent):
        if is_new:
            _create(experiment, layout, path, earlier)
        status, message = "interrupted", ""
        try:
            if not is_new:
                set_status(path, "running")
            yield
            status = "complete"
        except Exception as error:
            status, message = "failed", str(error)
            if is_new and isinstance(error, InputError) and not Run(path).done:
                path.unlink()  # bad input leaves no result, so the folder can be used again
            raise
        finally:
            with suppress(OSError, RuntimeError):
                set_status(path, status, message)


def _create(experiment: Experiment, layout: Layout, path: Path, earlier: Run | None) -> None:
    spec, cycles, copy = experiment.spec, experiment.source.cycles, None
    if earlier is not None and can_extend(earlier, layout):
        copy = partial(copy_cycles, earlier, layout)
    elif earlier is not None:
        log.warning(f"{earlier.path} lacks what an update needs, so all its rows are run again.")
    attributes = {
        "config": as_yaml(_stored(spec.config) | {"cycles": cycles}),
        "spec": as_yaml(_stored(spec.origin)),
        "input_digest": input_digest(experiment, cycles),
        "code_digest": code_digest(spec.config),
    }
    create_file(path, layout, attributes, copy)


def _record(
    experiment: Experiment,
    begun: Run | None,
    writing: AbstractContextManager[Writer | MemoryWriter],
    progress: Progress,
) -> None:
    """Run the cycles that the `begun` run lacks, and hand their scores to the writer."""
    model, source = experiment.model, experiment.source
    scorer = Scorer(model, source.network, experiment.filter, experiment.spec.spinup or 0)
    done = 0 if begun is None else begun.done

    def store(writer: Writer | MemoryWriter, block: list[Record], after: State) -> None:
        columns = scorer.score(block)
        if smoothed := [past.cycle for record in block for past in record.outcome.smoothed]:
            names = [name for name in columns if name.startswith("smoothed")]
            writer.write(smoothed[0], {name: columns.pop(name) for name in names})
        writer.write(block[0].cycle, columns)
        checkpoint = {"ensemble": after.ensemble, "truth": np.array(block[-1].truth, float)}
        writer.offer(after.cycle, checkpoint | dict(after.memory) | scorer.memory)

    with progress(done, source.cycles) as go_on:
        if begun is not None and done:
            saved = begun.checkpoint()
            scorer.memory.update({name: saved[name] for name in scorer.memory if name in saved})
            scorer.notifier.given = {
                name for name in NOTICES if name in begun and begun[name].any()
            }
            cycles = experiment.run(*begun.last_state(experiment))
        else:
            cycles = experiment.run(*experiment.begin())
        size = block_length(experiment.members, model.state_size, source.network)
        with writing as writer, in_background(model.threaded) as give, closing(cycles):
            for block, after in _blocks(cycles, size, go_on):
                give(partial(store, writer, block, after))
                done = after.cycle
                del block  # free a large ensemble before the next is made
        if done < source.cycles:
            raise KeyboardInterrupt


def _blocks(
    cycles: Iterator[tuple[State, Record]], size: int, go_on: GoOn
) -> Iterator[tuple[list[Record], State]]:
    """Yield blocks of records, each with the state after it.

    Those before a failure still come out.
    """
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
