"""History matching within a budget of runs: an iterated ensemble smoother.

It has two phases. While it *explores*, each batch of runs is drawn afresh from the posterior of a
linear model that is fitted to all the earlier runs (posterior linearisation: García-Fernández and
others, 2015). Then it *refines* one last batch: each member takes Gauss-Newton steps toward its own
draw of the prior and its own perturbed observations (randomised maximum likelihood: Oliver, He and
Reynolds, 1996), and keeps a step only if its simulation is better.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vfp_cli.models.parameters import Parameters
from vfp_cli.observations.likelihood import ModelLikelihood
from vfp_cli.runs.experiment import Experiment
from vfp_cli.runs.sources import Measured
from vfp_cli.support.arrays import Array
from vfp_cli.support.errors import RunError, SettingError
from vfp_cli.support.journal import Journal
from vfp_cli.tasks.inference.linearised import Basis, Linearised, Update, centred, chance_level
from vfp_cli.tasks.inference.posterior import Inference, failure_warning
from vfp_cli.tasks.inference.sampler import HopelessPrior
from vfp_cli.tasks.inference.sensitivities import Runs, contrasts
from vfp_cli.tasks.inference.simulation import JournalledRunner, Simulations, simulate

USUAL_RUNS, MIN_BATCH, MAX_DRAWS = 2000, 8, 500
BATCHES, REFINEMENTS = 9, 3
"""The budget is about so many times the final draws, which take at least so many steps."""
MAX_EXPLORATIONS, MAX_REFINEMENTS = 20, 12
EXPLORATIONS, CHOOSING_ROUNDS = 6, (4, 12)
"""The usual count of exploring batches; those after which a large problem's basis is renewed."""
SETBACK, OUTLYING = 1.5, 25
"""A batch whose misfit is so many times the last is not built on; nor is such a member."""
MAX_OBSERVATIONS = 50_000
APPROXIMATE = (
    "this posterior is from the ensemble method. It is approximate, unless the observations are "
    "linear in the parameters and their priors are Gaussian, and it finds only one mode."
)


@dataclass(frozen=True)
class Members:
    """Simulated draws.

    Attributes:
        scores: Where the updates have taken each, from its draw of the prior.
        feasible: The nearest scores that meet the constraints. These are simulated. Without
            constraints, it has no columns.
        white: The noise, in the `Basis`, that has moved it so far.
        perturbations: Of its own observations, in deviations of their errors.
        multipliers: The perturbed residuals that it would keep at its mode.
    """

    scores: Array
    feasible: Array
    white: Array
    perturbations: Array
    multipliers: Array
    simulations: Simulations

    @property
    def costs(self) -> Array:
        """Twice the negative log density of each member's own posterior; NaN if it has failed."""
        misses = self.simulations.residuals + self.perturbations
        return np.vecdot(misses, misses) + np.vecdot(self.white, self.white)

    @property
    def misfit(self) -> float:
        return float(np.median(self.simulations.misfits))

    def __len__(self) -> int:
        return len(self.scores)

    def __getitem__(self, rows: Array) -> "Members":
        return Members(*(part[rows] for part in vars(self).values()))

    def joined(self, others: "Members") -> "Members":
        *arrays, simulations = zip(vars(self).values(), vars(others).values(), strict=True)
        joined: list[Any] = [*map(np.concatenate, arrays), Simulations.joined(*simulations)]
        return Members(*joined)


def why_unsuited(experiment: Experiment) -> str:
    """Say why the ensemble method cannot take this problem; or say nothing."""
    network, user = experiment.source.network, experiment.model.user
    if isinstance(network.likelihood, ModelLikelihood):
        return "it needs residuals, and the model's own likelihood gives none"
    if network.model_deviation and user.takes("observation_deviation", "parameters"):
        return "it cannot estimate the size of the errors, which here depends on parameters"
    if network.reject:
        return "it rejects no observations: use observations.likelihood=student_t for outliers"
    if not 0 < _observation_count(experiment) <= MAX_OBSERVATIONS:
        return f"it takes from 1 to {MAX_OBSERVATIONS:,} observations"
    return ""


def _observation_count(experiment: Experiment) -> int:
    sources = [source for source in experiment.subjects.values() if isinstance(source, Measured)]
    return sum(int(np.count_nonzero(~np.isnan(source.readings.values))) for source in sources)


class HistoryMatch:
    """One calibration.

    Attributes:
        parameters: The shared ones, and then each subject's effects.
        runs: The simulations so far, and `failed` how many of those failed.
    """

    def __init__(
        self, experiment: Experiment, journal: Journal, progress: Callable[[str], None], spent: int
    ) -> None:
        settings, declared = experiment.spec.infer, experiment.model.parameters
        self.experiment, self.progress, self.runs = experiment, progress, spent
        self.budget = settings.runs or spent + max(USUAL_RUNS, BATCHES * (settings.draws or 0))
        left = self.budget - spent
        usual = min(max(left // BATCHES, min(left // 4, 20), MIN_BATCH), MAX_DRAWS)
        self.draws = (settings.draws or usual) // 2 * 2
        if left < MIN_BATCH + self.draws:
            least = spent + MIN_BATCH + self.draws
            raise SettingError(
                "infer.runs", settings.runs, f"one update needs at least {least} runs."
            )
        effects = {
            f"{subject} {name}": prior
            for subject in range(len(experiment.subjects))
            for name, prior in declared.effects.priors.items()
        }
        self.parameters = Parameters({**declared.shared.priors, **effects})
        self.failed, self.cause, self.rounds = 0, "", 0
        self._constraints, self._shared = (
            experiment.model.parameter_constraints,
            declared.shared.count,
        )
        self._runner, self._history = JournalledRunner(experiment.caller, journal), Runs()
        self._rng = np.random.default_rng(experiment.spec.seed)
        self._chance, self._observations = (
            chance_level(self.parameters, self._rng),
            _observation_count(experiment),
        )
        self._basis: Basis | None = None

    def __call__(self) -> Inference:
        spare = self.budget - self.runs - self.draws
        exploring = max(spare - min(REFINEMENTS * self.draws, 6 * spare // 10), MIN_BATCH)
        size = min(
            max(exploring // EXPLORATIONS, min(exploring // 2, 20), MIN_BATCH),
            2 * self.parameters.rank + MIN_BATCH,
            200,
        )
        count = min(exploring // size, MAX_EXPLORATIONS)
        base = self._batch(size, None, reserve=self.draws)
        prior, update = base.simulations.predicted, self._update(base)
        while self.rounds < count and self.budget - self.runs >= size + self.draws:
            latest = self._batch(size, update, reserve=self.draws)
            if latest.misfit > SETBACK * base.misfit:
                update = replace(update, stride=update.stride / 3)
            else:
                base, update = (
                    latest,
                    replace(self._update(latest), stride=min(2 * update.stride, 1)),
                )
        members = self._refined(self._batch(self.draws, replace(update, explores=False), reserve=0))
        return self._result(members[np.arange(len(members) // 2 * 2)], prior)

    def _update(self, base: Members) -> Update:
        """Learn from this batch, and linearise about it, but for its outliers."""
        shares = base.simulations.misfits <= OUTLYING * base.misfit
        shares = shares / shares.sum()
        linear = self._linearised(base)
        return Update(linear, shares @ base.scores, shares @ base.simulations.residuals)

    def _batch(self, count: int, update: Update | None, reserve: int) -> Members:
        """Simulate fresh draws of the prior, after the `update` if there is one.

        Failed ones are replaced, while that leaves `reserve` runs.
        """
        self.rounds += 1
        members = self._simulated(count, update)
        for _ in range(3):
            missing = min(count - len(members), self.budget - reserve - self.runs)
            if missing > 0:
                members = members.joined(self._simulated(missing, update))
        if len(members) < MIN_BATCH // 2:
            kind = HopelessPrior if update is None else RunError
            raise kind(f"the model fails on nearly every draw. For one: {self.cause}")
        self._report(members)
        return members

    def _simulated(self, count: int, update: Update | None) -> Members:
        scores = self._from_the_prior(count)
        feasible = scores[:, : self._shared * (self._constraints is not None)].copy()
        perturbations = centred(self._rng.standard_normal((count, self._observations)))
        white = multipliers = np.empty((count, 0))
        if update is not None:
            scores, white, multipliers = update(scores, perturbations, self._rng)
            feasible = self._feasible(scores, feasible)
        members = Members(
            scores, feasible, white, perturbations, multipliers, self._run(scores, feasible)
        )
        return members[members.simulations.succeeded]

    def _refined(self, members: Members) -> Members:
        """Step the members toward their own modes, while the budget lasts and they still gain."""
        if self.budget - self.runs < len(members) // 2:
            return members
        linear = self._linearised(members, may_choose=False)
        strides = np.ones(len(members))
        for _ in range(MAX_REFINEMENTS):
            self.rounds += 1
            rows = np.sort(np.argsort(-members.simulations.misfits)[: self.budget - self.runs])
            old = members[rows]
            misses = old.simulations.residuals + old.perturbations - old.multipliers
            white, multipliers = linear.solved(strides[rows, None] * misses)
            scores = old.scores + linear.basis.changes(white)
            feasible = self._feasible(scores, old.feasible)
            updated = old.white + white, old.perturbations, old.multipliers + multipliers
            new = Members(scores, feasible, *updated, self._run(scores, feasible))
            better, order = new.costs < old.costs, np.arange(len(members))
            order[rows[better]] = len(members) + np.flatnonzero(better)
            members = members.joined(new)[order]
            strides[rows] = np.where(better, np.minimum(2 * strides[rows], 1), strides[rows] / 3)
            self._report(members)
            ran = new.simulations.succeeded
            changes = old.simulations.residuals[ran] - new.simulations.residuals[ran]
            is_settled = ran.all() and np.square(changes).sum(axis=1).mean() < 0.01
            if is_settled or self.runs >= self.budget:
                break
            if ran.sum() >= MIN_BATCH:
                self._history.add((new.scores - old.scores)[ran], changes, moves_on=False)
                linear = replace(
                    linear,
                    sensitivities=self._history.sensitivities(linear.basis.chosen, self._chance),
                )
        return members

    def _linearised(self, latest: Members, may_choose: bool = True) -> Linearised:
        """Fit the linear model to the runs so far. Of many parameters, choose some anew."""
        self._history.add(contrasts(latest.scores), -contrasts(latest.simulations.residuals))
        is_due = may_choose and self.rounds in CHOOSING_ROUNDS
        if self._basis is None or (is_due and len(self._basis.chosen) < self.parameters.count):
            self._basis = Basis.of(self.parameters, self._history, self._chance, self._rng)
        return Linearised(
            self._basis, self._history.sensitivities(self._basis.chosen, self._chance)
        )

    def _from_the_prior(self, count: int) -> Array:
        scores = self.parameters.draw(count, self._rng)
        if self._constraints is not None:
            scores[:, : self._shared] = self._constraints.draw(count, self._rng)
        return scores

    def _feasible(self, scores: Array, fallback: Array) -> Array:
        if self._constraints is None:
            return fallback
        projection = self._constraints.project(scores[:, : self._shared])
        return np.where(projection.failed[:, None], fallback, projection.ensemble)

    def _split(self, scores: Array, feasible: Array) -> tuple[Array, Array]:
        """Return the shared parameters' scores, and the values of the subjects' effects."""
        declared, subjects = self.experiment.model.parameters, len(self.experiment.subjects)
        effects = scores[:, self._shared :].reshape(len(scores), subjects, declared.effects.count)
        return feasible if feasible.size else scores[:, : self._shared], declared.effects.values(
            effects
        )

    def _run(self, scores: Array, feasible: Array) -> Simulations:
        shared, effects = self._split(scores, feasible)
        values = self.experiment.model.parameters.shared.values(shared)
        found = simulate(self.experiment, self._runner, values, effects, keeps_states=True)
        self.runs, self.failed = (
            self.runs + len(scores),
            self.failed + int((~found.succeeded).sum()),
        )
        self.cause = self.cause or found.cause
        return found

    def _report(self, members: Members) -> None:
        misfit = np.median(members.simulations.misfits)
        self.progress(f"{self.runs} of {self.budget} runs; the median misfit is {misfit:.3g}")

    def _result(self, members: Members, prior: Array) -> Inference:
        warnings, misfit = [APPROXIMATE], members.simulations.misfits.mean()
        if misfit > 1 + max(1, 4 * np.sqrt(2 / self._observations)):
            warnings.append(
                f"the draws do not fit the observations: their misfit is {misfit:.3g}, and "
                "should be "
                "near 1. Raise infer.runs; or the errors are too small, or the priors too narrow."
            )
        if self.failed:
            warnings.append(failure_warning(self.failed, self.runs, self.cause))
        effort = {"method": "ensemble", "draws": len(members), "stages": self.rounds}
        effort |= {"runs": self.runs, "evaluations": self.runs, "failed_draws": self.failed}
        scores, effects = self._split(members.scores, members.feasible)
        return Inference(
            parameters=self.experiment.model.parameters,
            subjects=list(self.experiment.subjects),
            scores=scores,
            effects=effects,
            simulations=members.simulations,
            warnings=warnings,
            effort=effort,
            prior_predicted=prior,
        )
