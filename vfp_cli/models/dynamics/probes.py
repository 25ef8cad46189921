"""Find out what kind of model a user has brought, from a few forecasts before the run."""

import numpy as np

from vfp_cli.models.dynamics.dynamics import Dynamics
from vfp_cli.support.arrays import Array, Ensemble
from vfp_cli.support.errors import RunError, log


def is_linear(dynamics: Dynamics, cycle: int) -> bool:
    """Tell whether the midpoint of two members is forecast to the midpoint of their forecasts."""
    if (sample := dynamics.model.sample) is None:
        return False
    rows = min(len(sample) // 2, 2 if dynamics.runner.separate else 4)
    first, second = sample[:rows], sample[-rows:]
    from_first, other, middle = (
        _trial(dynamics, states, cycle) for states in (first, second, (first + second) / 2)
    )
    allowed = 1e-7 * np.abs(from_first - other).max(axis=0) + 1e-12 * np.abs(middle).max(axis=0)
    return bool((np.abs((from_first + other) / 2 - middle) <= allowed).all())


def is_repeatable(dynamics: Dynamics, cycle: int, states: Ensemble | None = None) -> bool:
    """Tell whether the same members and the same `rng` give the same forecast again."""
    if (sample := dynamics.model.sample) is None:
        return True
    states = sample[: 2 if dynamics.runner.separate else None] if states is None else states
    once, again = (_trial(dynamics, states, cycle) for _ in range(2))
    # Threads may add in another order.
    return not (np.abs(once - again) > 1e-9 * (np.abs(once) + np.ptp(once, axis=0))).any()


def warn_of_hidden_state(dynamics: Dynamics, cycle: int) -> None:
    """Warn if the model moves on by itself, as one with its own clock does."""
    if (sample := dynamics.model.sample) is None or dynamics.model.external:
        return
    if not is_repeatable(dynamics, cycle, sample[:1] if dynamics.runner.separate else sample[:4]):
        log.warning(
            "the model's forecast gave another result for the same call. So it keeps a state "
            "between calls, such as a clock, or draws noise that is not from `rng`. A forecast may "
            "be made twice, or by another worker: use only `ensemble`, `start`, `stop` and `rng`."
        )


def _trial(dynamics: Dynamics, states: Ensemble, cycle: int) -> Array:
    """Make a trial forecast. It is NaN where it fails, which the run itself will report."""
    try:
        with np.errstate(all="ignore"):
            made = dynamics.runner.run(dynamics.model, states, dynamics.leg(cycle)).ensemble
    except RunError:
        return np.full(states.shape, np.nan)
    return np.where(np.isfinite(made), made, np.nan)
