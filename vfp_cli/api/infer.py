"""The posterior of a model's declared parameters, from Python."""

from collections.abc import Sequence
from contextlib import closing
from functools import cached_property
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from vfp_cli.api.arguments import Priors, Variance, as_model
from vfp_cli.api.notices import kept_warnings, status_line
from vfp_cli.api.records import Given
from vfp_cli.dynamics.inputs import Holds
from vfp_cli.dynamics.settings import Forecasting
from vfp_cli.inference import posterior
from vfp_cli.inference.likelihood import Likelihood, Problem
from vfp_cli.inference.predictive import Predictive, predictive
from vfp_cli.observations.likelihood import Likelihood as Errors
from vfp_cli.support.errors import InputError, log
from vfp_cli.support.journal import Journal
from vfp_cli.support.settings import Draws, Whole, check
from vfp_cli.support.threads import using_threads

if TYPE_CHECKING:
    from vfp_cli.api.forecast import Forecast

MEMORY_GB = 16.0


class Posterior:
    """What `infer` found.

    Attributes:
        draws: For each parameter, equally weighted draws of its posterior.
        log_evidence: The log density of all the readings under the model and its priors.
        warnings: Every doubt about the above. It is empty if there is none.
        summary: What `infer.json` holds.
    """

    def __init__(self, problem: Problem, found: posterior.Inference) -> None:
        self._problem, self._found = problem, found
        self.draws = {name: values.ravel() for name, values in found.draws.items()}
        self.log_evidence, self.warnings = found.log_evidence, found.warnings
        self.summary = found.summary()

    def __repr__(self) -> str:
        each = (f"{name} = {one.mean():.4g} ± {one.std():.2g}" for name, one in self.draws.items())
        return f"Posterior({', '.join(each)}; log evidence {self.log_evidence:.1f})"

    def to_pandas(self) -> Any:
        """A row for each draw, and a column for each parameter."""
        import pandas as pd

        return pd.DataFrame(self.draws).rename_axis("draw")

    def plot(self) -> Any:
        """The pairs of parameters, beside their priors."""
        from vfp_cli.api.figures import shown
        from vfp_cli.inference.figures import pairs

        return shown(pairs(self._found))

    def forecast(self, times: Any, *, inputs: Any = None) -> "Forecast":
        """As that of a `Result`, with the parameters' uncertainty too."""
        from vfp_cli.api.forecast import forecast_of

        if len(self._problem.sources) > 1:
            raise InputError("a forecast follows one subject, and this posterior is of several.")
        with kept_warnings(), using_threads(), closing(self._problem.runner):
            past, filtered = self._problem.sources[0].readings.times, self._filtered
            return forecast_of(filtered.experiment, filtered.state, past, times, inputs)

    @cached_property
    def _filtered(self) -> Predictive:
        return predictive(self._problem, self._found, self._problem.sources[0])


@kept_warnings()
def infer(
    model: Any,
    data: Any = None,
    values: Any = None,
    *,
    variance: Variance | None = None,
    deviation: Any = None,
    inputs: Any = None,
    observed: Sequence[int | str] | None = None,
    likelihood: Errors | str | None = None,
    seed: int = 0,
    holds: Holds = "after",
    forecasting: Forecasting | None = None,
    priors: Priors = None,
    start: Any = None,
    subjects: ArrayLike | None = None,
    draws: int | None = None,
    filter: Any = None,
    members: int | None = None,
    lag: int = 0,
    **keys: Any,
) -> Posterior:
    """The posterior of the model's `priors`, given a whole record.

    The arguments that are not listed here are those of `assimilate`. Its `filter`, `members` and
    `lag` have no effect, since each draw gets the filter that it needs.

    Args:
        subjects: With `values`, a label for each row. Each label's rows are an independent series.
            A table has them in its `subject_column`.
        draws: How many. By default 800, or 2000 for a model without noise, and more if need be.
    """
    check("seed", seed, Whole)
    check("draws", draws, Draws | None)
    if filter is not None or members is not None or lag:
        log.warning("`filter`, `members` and `lag` have no effect on `infer`.")
    wrapped = as_model(model, 40, priors, scored=False)
    given = Given.of(
        data,
        values,
        keys,
        variance=variance,
        deviation=deviation,
        inputs=inputs,
        observed=observed,
        likelihood=likelihood,
        holds=holds,
        start=start,
        subjects=subjects,
    )
    sources = list(given.sources(wrapped).values())
    problem = Problem.checked(wrapped, sources, seed, forecasting or Forecasting())
    weigher = Likelihood(problem, None, MEMORY_GB, Journal())
    with closing(weigher), using_threads(1), status_line("infer") as show:
        found = posterior.infer(weigher, draws, show)
    for warning in found.warnings:
        log.warning(warning)
    return Posterior(problem, found)
