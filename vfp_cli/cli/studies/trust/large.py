"""The part of `vfp study trust` whose problems have more variables than members."""

from collections.abc import Sequence

import numpy as np
from joblib import Parallel, delayed
from numpy.random import Generator

from vfp_cli.api.batch import assimilate, twin_experiment
from vfp_cli.cli.studies.batch import markdown
from vfp_cli.cli.studies.trust.large_problems import (
    ACCURATE,
    FORCED,
    LAYOUTS,
    SENSORS,
    draw_large_problem,
    error_and_spread,
    exact_moments,
)
from vfp_cli.filters.presets.flows import VFPDAE
from vfp_cli.filters.presets.kalman import LETKF
from vfp_cli.models.lorenz96 import Lorenz96
from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.errors import caught_warnings

LAG, SMALLEST, LARGEST = 10, 100, 2000
CHAOTIC = ((40, 10, 2000), (400, 20, 500))
"""The variables, the members and the cycles of each twin experiment."""
RADII, INFLATIONS = (5.0, 7.5, 11.0), (1.01, 1.02, 1.04)


class Shuffled:
    """Lorenz-96 as a user's class that has no coordinates, with its variables in a random order."""

    def __init__(self, size: int, rng: Generator) -> None:
        self.ring, self.order = Lorenz96(size=size), rng.permutation(size)

    def initial_ensemble(self, members: int, rng: Generator) -> Ensemble:
        return self.ring.initial_ensemble(members, rng)[:, self.order]

    def forecast(self, ensemble: Ensemble, start: float, stop: float, rng: Generator) -> Ensemble:
        ordered = np.ascontiguousarray(ensemble[:, np.argsort(self.order)])
        return self.ring.forecast(ordered, start, stop, rng)[:, self.order]


def large_report(seeds: Sequence[int], count: int, quick: bool) -> str:
    """Return the sections on `count` linear problems and, unless `quick`, on the chaotic ones."""
    largest = SMALLEST if quick else LARGEST
    usual = [(LAYOUTS[n % len(LAYOUTS)], SENSORS[n % len(SENSORS)]) for n in range(count)]
    harder = [(layout, ACCURATE) for layout in LAYOUTS] + [(FORCED, kind) for kind in SENSORS]
    drawn = usual if quick else usual + harder
    jobs = (
        delayed(_linear)(seeds[n % len(seeds)], n, *drawn[n], largest) for n in range(len(drawn))
    )
    results = list(zip(drawn, Parallel(n_jobs=-1)(jobs), strict=True))
    rows = []
    for kind in (*LAYOUTS, *SENSORS, "**All**", ACCURATE, FORCED):
        among = results[count:] if kind in (ACCURATE, FORCED) else results[:count]
        if scores := [row for kinds, row in among if kind in (*kinds, "**All**")]:
            ranges = [f"{min(column):.2f} to {max(column):.2f}" for column in np.transpose(scores)]
            rows.append([kind, len(scores), *ranges])
    header = ["Kind", "Problems", "Error", "Spread", "Smoothed error", "Smoothed spread"]
    header += ["Smoothed over filtered", "Error without a taper"]
    report = (
        f"\n## Large linear problems\n\nThe default with 40 members, on {SMALLEST} to {largest} "
        "variables. An error is over that of the exact filter, or of the exact smoother with a lag "
        f"of {LAG}. A spread is over the error. The rows below **All** are harder problems, and "
        f"`{FORCED}` is scored on its unknown constant alone.\n\n{markdown(header, rows)}"
    )
    if quick:
        return report
    rows = Parallel(n_jobs=-1)(delayed(_chaotic)(seeds[0], *sizes) for sizes in CHAOTIC)
    header = ["Variables", "Members", "RMSE", "Spread over error", "RMSE of the tuned LETKF"]
    return report + f"\n## Lorenz-96 without coordinates\n\n{markdown(header, rows)}"


def _linear(seed: int, number: int, layout: str, sensors: str, largest: int) -> list[float]:
    rng = np.random.default_rng([seed, number, 1])
    size = round(SMALLEST * (largest / SMALLEST) ** rng.random() ** 2)  # the large ones are few
    problem = draw_large_problem(layout, sensors, size, rng)
    scored = np.s_[..., -1:] if layout == FORCED else np.s_[..., :]
    exact = {lag: exact_moments(problem, lag) for lag in (0, LAG)}

    def scores(ensembles: Array, lag: int) -> tuple[float, float]:
        means, variances = exact[lag]
        return error_and_spread(ensembles[scored], (means[scored], variances[scored]))

    with caught_warnings():
        result = assimilate(**problem.arguments, lag=LAG, seed=seed)
        plain = assimilate(**problem.arguments, filter=VFPDAE(localise=False), seed=seed)
    smoothed = scores(result["smoothed_ensemble"], LAG)
    gain = smoothed[0] / scores(result.ensemble, LAG)[0]
    return [*scores(result.ensemble, 0), *smoothed, gain, scores(plain.ensemble, 0)[0]]


def _chaotic(seed: int, size: int, members: int, cycles: int) -> list[object]:
    """Score the default, and the LETKF that knows the ring and was tuned on another seed."""

    def scores(model: object, seed: int, filter: object = None) -> Array:
        with caught_warnings():
            found = twin_experiment(
                model,
                cycles=cycles,
                interval=0.05,
                variance=1.0,
                members=members,
                spinup=cycles // 5,
                filter=filter,
                seed=seed,
            ).scores
        return np.array([found["mean_error"], found["spread"]])

    ring = Lorenz96(size=size)
    trials = [LETKF(inflation, radius=radius) for radius in RADII for inflation in INFLATIONS]
    tuned = min(trials, key=lambda letkf: scores(ring, seed + 1, letkf)[0])
    error, spread = scores(Shuffled(size, np.random.default_rng(seed)), seed)
    baseline = scores(ring, seed, tuned)[0]
    return [size, members, f"{error:.3f}", f"{spread / error:.2f}", f"{baseline:.3f}"]
