"""Judge a run by its observations alone, and say in plain words what looks wrong."""

import shlex
from typing import Any

import numpy as np

from vfp_cli.runs.spec import FROM_PYTHON
from vfp_cli.runs.store.layout import POSTERIOR
from vfp_cli.runs.store.run import Run
from vfp_cli.support.angles import wrapped
from vfp_cli.support.arrays import Array

NAMES: tuple[str, ...] = ("within_50", "within_90", "autocorrelation", "persistence_skill")
HELD_OUT: tuple[str, ...] = ("held_out_rmse", "held_out_within_90")
BANDS = {"within_50": (0.5, 0.6745), "within_90": (0.9, 1.6449)}
"""Each central band's share, and its half-width in Gaussian deviations."""
MIN_OBSERVATIONS = 10
SURE = 2.5
"""Standard errors by which a figure must be off, before that is said."""


def diagnose(run: Run) -> dict[str, float]:
    """Return the scores of `NAMES` after the spin-up, and the count of observations."""
    scored = slice(run.spinup, None)
    innovations, values = run.read("innovation", scored), run.read("observations", scored)
    standard = innovations / np.maximum(run.read("innovation_spread", scored), 1e-300)
    if not (read := np.isfinite(standard)).any():
        return {}
    shares = (
        run.read("forecast_probability", scored)[read] if "forecast_probability" in run else np.nan
    )
    figures: dict[str, Any] = {"readings": float(read.sum())}
    for name, (share, width) in BANDS.items():
        inside = np.abs(shares - 0.5) <= share / 2
        figures[name] = np.where(np.isnan(shares), np.abs(standard[read]) <= width, inside).mean()

    # Each observation, beside the one before it from the same sensor.
    sensors, cycles = np.nonzero(read.T)
    follows = sensors[1:] == sensors[:-1]
    now, before = (
        (cycles[1:][follows], sensors[1:][follows]),
        (cycles[:-1][follows], sensors[1:][follows]),
    )
    if follows.sum() > 1 and "observation_place" not in run:
        size = np.linalg.norm(standard[now]) * np.linalg.norm(standard[before])
        figures["autocorrelation"] = standard[now] @ standard[before] / size if size else 0.0
        turns = run["observation_turn"][now[1]] if "observation_turn" in run else None
        changes = wrapped(values[now] - values[before], turns)
        ours, theirs = (
            np.bincount(now[1], np.square(errors)) for errors in (innovations[now], changes)
        )
        if theirs.any():
            figures["persistence_skill"] = np.mean(1 - ours[theirs > 0] / theirs[theirs > 0])
    return {name: float(value) for name, value in figures.items()}


def held_out_scores(run: Run, sensors: slice = slice(None)) -> dict[str, float]:
    """Return the scores of `HELD_OUT` that the observations of these held-out `sensors` allow."""
    if "held_out_error" not in run:
        return {}
    scored = slice(run.spinup, None)
    errors, shares = (run.read(f"held_out_{n}", scored, sensors) for n in ("error", "probability"))
    errors, shares = errors[np.isfinite(errors)], shares[np.isfinite(shares)]
    figures = {"held_out_rmse": float(np.square(errors).mean() ** 0.5)} if errors.size else {}
    return figures | (
        {"held_out_within_90": float(np.mean(abs(shares - 0.5) <= 0.45))} if shares.size else {}
    )


def held_out_lines(run: Run) -> list[str]:
    """Return a line for each of a few held-out sensors, since their units may differ."""
    lines, fixed = [], "held_out_names" in run and "observation_place" not in run
    for place, name in enumerate(run["held_out_names"][:10] if fixed else ()):
        if len(scores := held_out_scores(run, slice(place, place + 1))) == len(HELD_OUT):
            error, within = scores.values()
            lines.append(
                f"Held out, {name}: an error of {error:.3g}; {within:.0%} in the 90% band."
            )
    return lines


def verdict(run: Run) -> list[str]:
    """Return sentences on what the diagnostics of a run without a truth suggest."""
    if "truth" in run or run.done <= run.spinup or run.config["filter"]["name"] == "free":
        return []
    figures = diagnose(run)
    if (count := figures.get("readings", 0)) < MIN_OBSERVATIONS:
        return []
    half, most, doubt = figures["within_50"], figures["within_90"], SURE / np.sqrt(count)
    # No band of counts has its exact share.
    counts = run.config["observations"].get("likelihood") in ("poisson", "negative_binomial")
    lines, has_seen_them = [], run.config["filter"]["name"] == POSTERIOR
    if most < 0.9 - max(0.3 * doubt, 0.07):
        lines.append(
            f"The errors look too small: only {most:.0%} of the observations fall inside the "
            "forecast's 90% band. The observations, or the model, are less sure than you have said."
        )
    elif half > 0.5 + max(0.5 * doubt, 0.1) and not (counts or has_seen_them):
        lines.append(
            f"The errors look too large: {half:.0%} of the observations fall inside the forecast's "
            "50% band. The observations, or the model, are surer than you have said."
        )
    if figures.get("autocorrelation", 0) > max(doubt, 0.25):
        lines.append(
            "The forecast errs to the same side for several observations in a row. The model may "
            "have a bias, or too little noise."
        )
    if (
        lines
        and not has_seen_them
        and "errors" not in run.attributes
        and run.config["model"]["name"] != FROM_PYTHON
        and (ranges := _ranges(run.config, run["observation_variance"]))
    ):
        words = ["vfp", "fit", "--from", str(run.path.parent), *ranges]
        lines.append(f"Try, with a range for your model's noise too: {shlex.join(words)}")
    return lines


def _ranges(config: dict[str, Any], variances: Array) -> list[str]:
    def around(key: str, value: float) -> str:
        ends = (
            np.format_float_positional(value * factor, 3, fractional=False, trim="-")
            for factor in (1e-3, 1e3)
        )
        return f"{key}=interval({','.join(ends)})"

    observations, key = config["observations"], "observations.variance"
    given = observations.get("variance")
    if "variance" in observations and not observations.get("deviation") and variances.all():
        if isinstance(given, dict):
            return [around(f"{key}.{name}", value) for name, value in given.items()]
        if np.ndim(given) == 1:
            return [around(f"{key}.{place}", value) for place, value in enumerate(given)]
        if np.ndim(given) == 0:
            return [around(key, variances[0])]
    return ["filter.inflation=interval(1,2)"] if "inflation" in config["filter"] else []
