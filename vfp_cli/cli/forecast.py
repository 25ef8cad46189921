"""`vfp forecast`: run a result's last analysis on."""

import math
from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from vfp_cli.cli import job
from vfp_cli.cli.console import progress
from vfp_cli.cli.main import DONE
from vfp_cli.config.build import Built
from vfp_cli.config.jobs import for_forecasts, require_unchanged
from vfp_cli.config.measured import read_inputs
from vfp_cli.config.schema import File
from vfp_cli.dynamics.inputs import Inputs
from vfp_cli.experiment.outlook import future_times, look_ahead, sensors_ahead
from vfp_cli.results.export import ESTIMATE, header_row, reading_names, statistics_rows, write_csv
from vfp_cli.results.reader import Run, one_run
from vfp_cli.results.recorder import restored
from vfp_cli.support.errors import InputError, log
from vfp_cli.support.threads import using_threads


def main(arguments: Namespace) -> int:
    for flag, value in (("--for", arguments.horizon), ("--every", arguments.every)):
        if value is not None and not 0 < value < math.inf:
            raise InputError(f"{flag} {value:g}: use a positive, finite time, in the run's units.")
    run = Run(one_run(arguments.path).path.absolute())
    if not run.done:
        raise InputError(f"{run.path} has no finished cycle to forecast from.")
    if run.done < run.cycles:
        log.warning(
            f"{run.path} is unfinished; this starts after cycle {run.done} of {run.cycles}."
        )
    past, csv = run["time"], arguments.csv.absolute()
    future = future_times(past, arguments.horizon, arguments.every)
    given = arguments.inputs and arguments.inputs.absolute()
    from vfp_cli.results.figures.outlook import Outlook  # Matplotlib is slow to import
    from vfp_cli.results.figures.style import save

    with job.building(for_forecasts(run), run.path.parent, done=run.done) as built:
        require_unchanged(run, built, "forecast from")
        state, inputs = restored(run, built.experiment)[0], _inputs(built, run, given, past[-1])
        ahead = look_ahead(built.experiment, state, past, future, inputs)
        outlook = Outlook(run, future, built.experiment.model.parameters.reported(state.ensemble))

        def rows() -> Iterator[Sequence[Any]]:
            yield header_row(run) + reading_names(sensors_ahead(built.experiment.source))
            for row, (ensemble, readings) in enumerate(ahead):
                outlook.see(row, ensemble, readings)
                show(row + 1)
                yield from statistics_rows(
                    run, future[row : row + 1], ensemble[None], readings[None]
                )

        with (
            using_threads(built.threads(alone=True)),
            progress("forecast", 0, len(future), bar=True) as show,
        ):
            write_csv(csv, rows(), ESTIMATE)
    print(arguments.csv)
    try:
        print(
            save(outlook.figure(), one_run(arguments.path).path.parent / "figures" / "forecast.png")
        )
    except InputError as error:
        log.warning(f"no figure was drawn: {error}")
    return DONE


def _inputs(built: Built, run: Run, path: Path | None, now: float) -> Inputs:
    """The run's own, which may reach far enough; and after them those in the file at `path`."""
    model, settings = built.experiment.model, built.settings
    own = replace(built.experiment.dynamics.inputs, beside_readings=False)
    if path is None:
        return own
    if not model.input_names:
        raise InputError(f"--inputs {path}: the model has no `input_names`.")
    like = settings.inputs if settings.inputs.path else settings.observations
    keys = {field.name: getattr(like, field.name) for field in fields(File)}
    keys |= {"columns": settings.inputs.columns}
    try:
        table = read_inputs(path, File(**keys), model, run.clock)
    except InputError as error:  # it need not be laid out like the run's own file
        try:
            table = read_inputs(path, File(missing=like.missing), model, run.clock)
        except InputError:
            raise error from None
    return own.followed_by(Inputs(table.inputs), now)
