"""The stages of the pipeline. Each is a pure function, so it can run on any thread or worker."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from d2ope.data import Floats, Label, Problem, Sample, Transitions
from d2ope.inference import assumptions
from d2ope.inference.conclusion import Evidence, conclude
from d2ope.inference.folds import Fold, Split, split_log
from d2ope.inference.held_out import HeldOut, sum_part
from d2ope.inference.overlap import Overlap, count_overlap
from d2ope.inference.sums import Models
from d2ope.nuisance import (
    OmegaLearner,
    OmegaModel,
    QLearner,
    QModel,
    TauLearner,
    TauModel,
    basis,
    fqe,
    omega,
    tau,
)
from d2ope.nuisance.basis import Basis
from d2ope.nuisance.behaviour import fit_logging_policy
from d2ope.nuisance.features import thinned
from d2ope.results import Result
from d2ope.settings import Settings
from d2ope.threads import single_threaded


@single_threaded()
def check_assumptions(log: Transitions, settings: Settings) -> dict[str, float]:
    return assumptions.measure(log, settings.seed)


@single_threaded()
def fit_basis(log: Transitions, split: Split, fold: Fold) -> Basis:
    return basis.fit_basis(split.training(log, fold), fold.seed)


@single_threaded()
def fit_q(
    sample: Sample, split: Split, fold: Fold, shared: Basis, learner: QLearner | None
) -> QModel:
    training = split.training(sample, fold)
    return learner.fit(training, fold.seed) if learner else fqe.fit_q(training, shared, fold.seed)


@single_threaded()
def fit_omega(
    sample: Sample, split: Split, fold: Fold, shared: Basis, learner: OmegaLearner | None
) -> OmegaModel:
    training = split.training(sample, fold)
    if learner:
        return learner.fit(training, fold.seed)
    return omega.fit_omega(training, shared, fold.seed)


@single_threaded()
def fit_tau(
    sample: Sample,
    split: Split,
    fold: Fold,
    shared: Basis,
    learner: TauLearner | None,
    weights: OmegaModel,
) -> TauModel:
    training = split.training(sample, fold)
    if learner:
        return learner.fit(training, fold.seed)
    if not isinstance(weights, omega.NetworkWeights | omega.PropensityWeights):
        # τ must be able to mend a user's ω, so it never builds on one.
        weights = omega.fit_omega(training, shared, fold.seed)
    return tau.fit_tau(training, shared, weights, fold.seed)


@dataclass(frozen=True)
class ShiftedQ:
    inner: QModel
    shift: float

    def values(self, sample: Sample) -> Floats:
        return self.inner.values(sample) + self.shift


@single_threaded()
def assemble(
    sample: Sample, split: Split, fold: Fold, q: QModel, weights: OmegaModel, towers: TauModel
) -> Models:
    """Solve the default Q's offset again with w, so that it is right where the target goes.

    An error in the offset would turn the noise in the mean of w into noise in the estimate.
    """
    if not (isinstance(q, fqe.BoostedQ) and isinstance(weights, omega.NetworkWeights)):
        return Models(q, weights, towers)
    training = thinned(split.training(sample, fold), 20_000)
    values, w = q.values(training), weights.weights(training)
    value = (training.policy * values).sum(axis=1)
    delta = training.td_error(values[training.state, training.action], value)
    w = np.minimum(w, np.sqrt(len(w)) * w.mean())
    mass = float(w @ (1 - training.discount))
    shift = float(w @ delta) / mass if mass > 0 else 0.0
    return Models(ShiftedQ(q, shift), weights, towers, shift, q.unsettled)


@single_threaded()
def sum_blocks(
    sample: Sample, split: Split, fold: Fold, part: tuple[int, int], shared: Basis, models: Models
) -> HeldOut:
    return sum_part(sample, split, fold, part, models, shared.logging_policy)


@single_threaded()
def debias(evidence: Evidence, checks: dict[str, float], parts: list[list[HeldOut]]) -> Result:
    return conclude(evidence, checks, parts)


@single_threaded()
def measure_overlap(problem: Problem, seed: int = 0) -> dict[str, dict[Label, float]]:
    """For each policy, the share of its decisions without support in the log, by action.

    Only the logging policy is modelled, so this is much quicker than an estimate.
    """
    split = split_log(problem.log, Settings(seed=seed, folds=2, repeats=1))
    counts: dict[str, list[Overlap]] = {name: [] for name in problem.samples}
    for fold in split.folds:
        behaviour = fit_logging_policy(split.training(problem.log, fold), fold.seed)
        rows = split.held_out(problem.log, fold)[0]
        rows = rows[:: -(-len(rows) // 50_000)]
        logging = behaviour(problem.log.states[problem.log.state[rows]])
        for name, sample in problem.samples.items():
            counts[name].append(count_overlap(sample.subset(rows, rows[:0]), logging))
    return {
        name: (first + second).unsupported(problem.samples[name].actions)
        for name, (first, second) in counts.items()
    }


STAGES: dict[Callable[..., Any], str] = {
    check_assumptions: "check assumptions",
    fit_basis: "learn features",
    fit_q: "fit Q",
    fit_omega: "fit ω",
    fit_tau: "fit τ",
    assemble: "assemble models",
    sum_blocks: "sum blocks",
    debias: "debias",
}
