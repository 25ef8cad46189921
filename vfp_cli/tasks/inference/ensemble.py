"""History matching within a budget of runs: an iterated ensemble smoother.

It has two phases. While it *explores*, each batch of runs is drawn afresh from the posterior of a
linear model that is fitted to all the earlier runs (posterior linearisation: García-Fernández and
others, 2015). Then it *refines* one last batch: each member takes Gauss-Newton steps toward its own
draw of the prior and its own perturbed observations (randomised maximum likelihood: Oliver, He and
Reynolds, 1996), and keeps a step only if its simulation is better.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vfp_cli.models.parameters import Parameters
from vfp_cli.observations.likelihood import ModelLikelihood
from vfp_cli.runs.experiment import Experiment
from vfp_cli.runs.sources import Measured
from vfp_cli.support.arrays import Array, anomalies_of
from vfp_cli.support.errors import RunError, SettingError
from vfp_cli.support.journal import Journal
from vfp_cli.tasks.inference.linearised import Basis, Linearised, chance_level
from vfp_cli.tasks.inference.posterior import Inference, failure_warning
from vfp_cli.tasks.inference.sampler import HopelessPrior
from vfp_cli.tasks.inference.sensitivities import Runs, contrasts
from vfp_cli.tasks.inference.simulation import JournalledRunner, Simulations, simulate

USUAL_RUNS, MIN_BATCH, MAX_DRAWS = 2000, 8, 500
BATCHES, REFINEMENTS = 9, 3
"""The budget is about so many times the final draws, which take at least so many steps."""
MAX_EXPLORATIONS, MAX_REFINEMENTS = 20, 12
DAMPING = 0.3
MAX_OBSERVATIONS = 50_000
APPROXIMATE = (
    "this posterior is from the ensemble method. It is approximate, unless the observations are "
    "linear in the parameters and their priors are Gaussian, and it finds only one mode."
)


@dataclass(frozen=True)
class Members:
    """Simulated draws.

    Attributes:
        origins: The scores of each one's draw of the prior.
        white: The noise, in the `Basis`, that has moved it from there to its `scores`.
        perturbations: Of its own observations, in deviations of their errors.
    """

    origins: Array
    white: Array
    scores: Array
    perturbations: Array
    simulations: Simulations

    @property
    def costs(self) -> Array:
        """Twice the negative log density of each member's own posterior; NaN if it has failed."""
        misses = self.simulations.residuals + self.perturbations
        return np.vecdot(misses, misses) + np.vecdot(self.white, self.white)

    def __len__(self) -> int:
        return len(self.scores)

    def __getitem__(self, rows: Array) -> "Members":
        return Members(*(part[rows] for part in vars(self).values()))

    def joined(self, others: "Members") -> "Members":
        *arrays, simulations = zip(vars(self).values(), vars(others).values(), strict=True)
        origins, white, scores, perturbations = map(np.concatenate, arrays)
        return Members(origins, white, scores, perturbations, Simulations.joined(*simulations))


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
        exploring = max(spare - min(REFINEMENTS * self.draws, spare // 2), MIN_BATCH)
        size = min(
            max(exploring // 7, min(exploring // 2, 20), MIN_BATCH),
            4 * self.parameters.rank + 20,
            200,
        )
        count = min(exploring // size, MAX_EXPLORATIONS)
        members = self._batch(size, None, reserve=self.draws, tempered=False)
        prior = members.simulations.predicted
        while self.rounds < count and self.budget - self.runs >= size + self.draws:
            members = self._batch(size, members, reserve=self.draws, tempered=True)
        members = self._refined(self._batch(self.draws, members, reserve=0, tempered=False))
        return self._result(members[np.arange(len(members) // 2 * 2)], prior)

    def _batch(self, count: int, last: Members | None, reserve: int, tempered: bool) -> Members:
        """Simulate fresh draws of the linear model's posterior, or of the prior if there is none.

        Failed ones are replaced, while that leaves `reserve` runs.

        Args:
            tempered: Whether the draws also have the spread that the model's errors leave.
        """
        self.rounds += 1
        linear = None if last is None else self._linearised(last)
        members = self._simulated(count, last, linear, tempered)
        for _ in range(3):
            missing = min(count - len(members), self.budget - reserve - self.runs)
            if missing > 0:
                members = members.joined(self._simulated(missing, last, linear, tempered))
        if len(members) < MIN_BATCH // 2:
            kind = HopelessPrior if last is None else RunError
            raise kind(f"the model fails on nearly every draw. For one: {self.cause}")
        self._report(members)
        return members

    def _simulated(
        self, count: int, last: Members | None, linear: Linearised | None, tempered: bool
    ) -> Members:
        rng = self._rng
        scores = origins = self._from_the_prior(count)
        perturbations, white = (
            _centred_noise(rng.standard_normal((count, self._observations))),
            np.empty((count, 0)),
        )
        if last is not None and linear is not None:
            innovations = last.simulations.residuals.mean(axis=0) + perturbations
            innovations -= linear.effect(origins - last.scores.mean(axis=0))
            white = linear.solved(
                innovations + tempered * _centred_noise(linear.errors(count, rng))
            )
            scores = self._feasible(origins + linear.basis.changes(white), origins)
        members = Members(origins, white, scores, perturbations, self._run(scores))
        return members[members.simulations.succeeded]

    def _refined(self, members: Members) -> Members:
        """Step the members toward their own modes, while the budget lasts and they still gain."""
        if self.budget - self.runs < len(members) // 2:
            return members
        linear, strides = (
            replace(self._linearised(members, may_choose=False), damping=DAMPING),
            np.ones(len(members)),
        )
        for _ in range(MAX_REFINEMENTS):
            self.rounds += 1
            rows = np.sort(np.argsort(-members.simulations.misfits)[: self.budget - self.runs])
            old, stride = members[rows], strides[rows, None]
            innovations = old.simulations.residuals + old.perturbations
            white = linear.solved(innovations + linear.effect(old.scores - old.origins))
            aims = old.origins + linear.basis.changes(white)
            scores = self._feasible(old.scores + stride * (aims - old.scores), old.scores)
            white = old.white + stride * (white - old.white)
            new = Members(old.origins, white, scores, old.perturbations, self._run(scores))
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
        is_due = may_choose and (self.rounds - 1).bit_count() == 1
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
            return scores
        projection = self._constraints.project(scores[:, : self._shared])
        scores[:, : self._shared] = projection.ensemble
        return np.where(projection.failed[:, None], fallback, scores)

    def _split(self, scores: Array) -> tuple[Array, Array]:
        """Return the shared parameters' values, and those of the subjects' effects."""
        shared, effects = np.split(self.parameters.values(scores), [self._shared], axis=1)
        subjects = len(self.experiment.subjects)
        return shared, effects.reshape(len(scores), subjects, effects.shape[1] // subjects)

    def _run(self, scores: Array) -> Simulations:
        found = simulate(self.experiment, self._runner, *self._split(scores), keeps_states=True)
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
        return Inference(
            parameters=self.experiment.model.parameters,
            subjects=list(self.experiment.subjects),
            scores=members.scores[:, : self._shared],
            effects=self._split(members.scores)[1],
            simulations=members.simulations,
            warnings=warnings,
            effort=effort,
            prior_predicted=prior,
        )


def _centred_noise(noise: Array) -> Array:
    return anomalies_of(noise) if len(noise) > 1 else noise
