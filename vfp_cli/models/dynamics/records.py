"""Let a model with `simulate` be cycled like any other, from one run of each draw."""

from functools import partial

import numpy as np

from vfp_cli.models.dynamics.runners import Forecasts, Leg, Runner, WholeRecord, run_isolating
from vfp_cli.models.model import Model
from vfp_cli.support.arrays import Array, Ensemble


class RecordRunner(Runner):
    """Answers each cycle from the whole records, which the `inner` runner has simulated.

    The state's variables are the simulator's outputs at the cycle's time. The records of the latest
    members are kept, and serve again while their parameters stay the same.
    """

    def __init__(self, inner: Runner) -> None:
        self.inner, self.separate = inner, inner.separate
        self._held: tuple[WholeRecord | None, Array, Array] = None, np.empty(0), np.empty(0)

    def run(self, model: Model, ensemble: Ensemble, leg: Leg) -> Forecasts:
        made, count = self.records(model, ensemble, leg), model.variable_count
        outputs = made.ensemble[:, leg.key[0] * count : (leg.key[0] + 1) * count]
        made.ensemble = np.hstack([outputs, ensemble[:, count:]])
        return made

    def records(self, model: Model, ensemble: Ensemble, leg: Leg) -> Forecasts:
        """Return a row of all times and outputs for each member."""
        columns, width = ensemble[:, model.variable_count :], leg.width(model)
        record, known, rows = self._held
        if record is not leg.record:
            known, rows = columns[:0], np.empty((0, width))
        if np.array_equal(known, columns):
            return Forecasts(rows, random=False)
        places = {row.tobytes(): place for place, row in enumerate(known)}
        following = len(known) + np.arange(len(columns))
        wanted = np.array(
            [places.get(row.tobytes(), n) for n, row in zip(following, columns, strict=True)]
        )
        wanted = (
            wanted if columns.size else wanted.clip(max=len(known))
        )  # fixed parameters need one run
        new = np.flatnonzero(wanted == following)
        rows, made = np.vstack([rows, np.empty((len(columns), width))]), Forecasts(rows, False)
        if new.size:
            made = run_isolating(partial(self.inner.run, model), ensemble[new], leg, 1, width)
            rows[len(known) + new] = made.ensemble
        self._held = leg.record, columns.copy(), rows[wanted]
        failures = {int(new[row]): cause for row, cause in made.failures.items()}
        return Forecasts(self._held[2], False, failures, made.repeated)

    def start(self, model: Model) -> None:
        self.inner.start(model)

    def close(self) -> None:
        self.inner.close()


def runner_for(model: Model, runner: Runner) -> Runner:
    """Return what cycles the model, given the `runner` that makes its calls."""
    return RecordRunner(runner) if model.simulates else runner
