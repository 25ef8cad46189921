"""The numerics from Python, with no configuration and no file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vfp_cli.arrays import Array
from vfp_cli.errors import InputError, log
from vfp_cli.experiment.loop import Experiment
from vfp_cli.experiment.monitor import lost_track_notice, unconverged_notice
from vfp_cli.experiment.network import build_network
from vfp_cli.experiment.scores import Scorer, score_smoothed
from vfp_cli.experiment.sources import Measured, Outliers, Source, Twin
from vfp_cli.filters.likelihood import Gaussian, Likelihood
from vfp_cli.filters.presets import VFPDAE, Free
from vfp_cli.models.base import Model
from vfp_cli.models.custom.adapter import UserModel
from vfp_cli.settings import Count, Members, Positive, Whole, check
from vfp_cli.threads import cores, using_threads

MOST_VALUES = 500_000_000
"""Of all the ensembles together, which are held in memory."""

Variance = ArrayLike | Mapping[str, float]


@dataclass(frozen=True)
class Result:
    """`result[name]` is the dataset of that name in a `run.h5`, with every cycle stored."""

    datasets: Mapping[str, Array]

    def __getitem__(self, name: str) -> Array:
        return self.datasets[name]

    @property
    def ensemble(self) -> Array:
        """The analyses, shaped (cycles, members, state)."""
        return self["ensemble"]

    @property
    def mean(self) -> Array:
        return self["mean"]

    @property
    def deviation(self) -> Array:
        return self.ensemble.std(axis=1, ddof=1)


def assimilate(
    model: Any,
    times: ArrayLike,
    values: ArrayLike,
    *,
    variance: Variance,
    observed: Sequence[int | str] | None = None,
    filter: Free | None = None,
    likelihood: Likelihood | None = None,
    members: int = 40,
    lag: int = 0,
    seed: int = 0,
) -> Result:
    """Filter `values`, a row for each time and a column for each `observed`; NaN is missing.

    `model` is a built-in model, or any object with `initial_ensemble` and `forecast`. Its initial
    ensemble is the prior at the first time. The default filter is `VFPDAE()`.
    """
    wrapped = _as_model(model, members)
    network = build_network(wrapped, observed, variance, likelihood or Gaussian())
    stamps, table = np.array(times, float), np.array(values, float)
    if stamps.ndim != 1 or not stamps.size or not np.isfinite(stamps).all():
        raise InputError("times must be a list of finite numbers, one for each row of values.")
    if (np.diff(stamps) <= 0).any():
        raise InputError(
            f"times must increase; entry {np.argmax(np.diff(stamps) <= 0) + 1} does not."
        )
    table, shape = table[:, None] if table.ndim == 1 else table, (len(stamps), len(network.indices))
    if table.shape != shape or np.isinf(table).any():
        raise InputError(
            f"values must be finite or NaN, of shape {shape}: a row for each time and a column for "
            f"each entry of `observed`. They have shape {table.shape}."
        )
    return _run(wrapped, Measured(network, stamps, table), filter, members, lag, seed, 0)


def twin_experiment(
    model: Any,
    *,
    cycles: int,
    interval: float,
    variance: Variance,
    observed: Sequence[int | str] | None = None,
    filter: Free | None = None,
    likelihood: Likelihood | None = None,
    outliers: Outliers | None = None,
    members: int = 40,
    spinup: int = 0,
    lag: int = 0,
    seed: int = 0,
) -> Result:
    """Filter noisy observations of one run of the model, and score against that run."""
    check("cycles", cycles, Count)
    check("interval", interval, Positive)
    check("spinup", spinup, Whole)
    if spinup >= cycles:
        raise InputError(f"spinup={spinup}: nothing would be scored. Use a number below {cycles}.")
    wrapped = _as_model(model, members)
    network = build_network(wrapped, observed, variance, likelihood or Gaussian())
    source = Twin(network, float(interval), cycles, outliers or Outliers())
    return _run(wrapped, source, filter, members, lag, seed, spinup)


def _as_model(model: Any, members: int) -> Model:
    check("members", members, Members)
    return model if isinstance(model, Model) else UserModel.of(model, members)


def _run(
    model: Model,
    source: Source,
    filter: Free | None,
    members: int,
    lag: int,
    seed: int,
    spinup: int,
) -> Result:
    check("lag", lag, Whole)
    check("seed", seed, Whole)
    if (size := source.cycles * members * model.state_size) > MOST_VALUES:
        raise InputError(
            f"the ensembles would hold {size:.2g} numbers, past the limit of {MOST_VALUES:.0e} in "
            "memory. Use `vfp run`, which writes them to a file."
        )
    scheme = (filter or VFPDAE()).build(model, members)
    experiment = Experiment(model, scheme, source, members, seed, lag)
    experiment.check()
    scorer = Scorer(experiment, spinup)
    parts: dict[str, list[Array]] = {}
    with using_threads(cores()):
        for _, record in experiment.run(experiment.begin()):
            columns = scorer.score([record])
            overall = {name: columns.pop(name) for name in list(columns) if "time_mean" in name}
            for name, rows in (columns | score_smoothed(record.smoothed)).items():
                parts.setdefault(name, []).append(rows)
    result = Result({name: np.concatenate(rows) for name, rows in parts.items()} | overall)
    if result["lost_track"].any():
        log.warning(lost_track_notice(int(result["lost_track"].argmax())))
    if result["unconverged"].any():
        log.warning(unconverged_notice(int(result["unconverged"].argmax())))
    return result
