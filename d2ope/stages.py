"""The stages of the pipeline. Each is a pure function, so it can run on any thread or worker."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from d2ope.data import Label, Problem, Sample, Transitions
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
    behaviour,
    fqe,
    omega,
    tau,
)
from d2ope.nuisance.basis import Basis
from d2ope.nuisance.behaviour import LoggingPolicy
from d2ope.nuisance.features import thinned
from d2ope.nuisance.networks import growth
from d2ope.nuisance.targeting import fit_targeting
from d2ope.results import Result
from d2ope.settings import Settings
from d2ope.threads import single_threaded

TARGETING_ROWS = 4000


@single_threaded()
def check_assumptions(log: Transitions, settings: Settings) -> dict[str, float]:
    return assumptions.measure(log, settings.seed)


@single_threaded()
def fit_logging_policy(log: Transitions, split: Split, fold: Fold) -> LoggingPolicy:
    return behaviour.fit_logging_policy(split.training(log, fold), fold.seed + 1)


@single_threaded()
def fit_basis(log: Transitions, split: Split, fold: Fold, logging: LoggingPolicy) -> Basis:
    return basis.fit_basis(split.training(log, fold), logging, fold.seed)


@single_threaded()
def fit_q(sample: Sample, split: Split, fold: Fold, source: Basis | QLearner) -> QModel:
    """`source`, here and below, is a user's learner, or the basis for the default one."""
    training = split.training(sample, fold)
    if isinstance(source, Basis):
        return fqe.fit_q(training, source, fold.seed)
    return source.fit(training, fold.seed)


@single_threaded()
def fit_omega(sample: Sample, split: Split, fold: Fold, source: Basis | OmegaLearner) -> OmegaModel:
    training = split.training(sample, fold)
    if isinstance(source, Basis):
        return omega.fit_omega(training, source, fold.seed)
    return source.fit(training, fold.seed)


@single_threaded()
def fit_tau(
    sample: Sample, split: Split, fold: Fold, source: Basis | TauLearner, weights: OmegaModel
) -> TauModel:
    training = split.training(sample, fold)
    if not isinstance(source, Basis):
        return source.fit(training, fold.seed)
    if isinstance(weights, omega.NetworkWeights | omega.PropensityWeights):
        return tau.fit_tau(training, source, weights, fold.seed, wide=False)
    # τ must be able to mend a user's ω, so it never builds on one.
    own_weights = omega.fit_omega(training, source, fold.seed)
    return tau.fit_tau(training, source, own_weights, fold.seed, wide=True)


@single_threaded()
def assemble(
    sample: Sample, split: Split, fold: Fold, q: QModel, weights: OmegaModel, towers: TauModel
) -> Models:
    """A user's own Q or ω is used just as it is."""
    if not isinstance(q, fqe.BoostedQ) or isinstance(weights, omega.PropensityWeights):
        return Models(q, weights, towers)
    targeting = None
    if isinstance(weights, omega.NetworkWeights):
        training = split.training(sample, fold)
        training = thinned(training, int(TARGETING_ROWS * growth(len(training)) ** 0.5))
        targeting = fit_targeting(training, q, weights)
    return Models(q, weights, towers, targeting, q.unsettled, len(q.basis.sizes))


@single_threaded()
def sum_blocks(
    sample: Sample,
    split: Split,
    fold: Fold,
    part: tuple[int, int],
    logging: LoggingPolicy,
    models: Models,
) -> HeldOut:
    return sum_part(sample, split, fold, part, models, logging)


@single_threaded()
def debias(evidence: Evidence, checks: dict[str, float], parts: list[list[HeldOut]]) -> Result:
    return conclude(evidence, checks, parts)


@single_threaded()
def add_baselines(
    result: Result, evidence: Evidence, logging: list[LoggingPolicy], models: list[Models]
) -> Result:
    from d2ope.baselines.run import run_baselines

    found = run_baselines(evidence.sample, evidence.split, evidence.settings, logging, models)
    estimates, findings = result.estimates + found.estimates, result.findings + found.findings
    return replace(result, estimates=estimates, findings=findings)


@single_threaded()
def measure_overlap(problem: Problem, seed: int = 0) -> dict[str, dict[Label, float]]:
    """For each policy, the share of its decisions without support in the log, by action.

    Only the logging policy is modelled, so this is much quicker than an estimate.
    """
    split = split_log(problem.log, Settings(seed=seed, folds=2, repeats=1))
    counts: dict[str, list[Overlap]] = {name: [] for name in problem.samples}
    for fold in split.folds:
        policy = fit_logging_policy(problem.log, split, fold)
        rows = split.held_out(problem.log, fold)[0]
        rows = rows[:: -(-len(rows) // 50_000)]
        logging = policy(problem.log.states[problem.log.state[rows]])
        for name, sample in problem.samples.items():
            counts[name].append(count_overlap(sample.subset(rows, rows[:0]), logging))
    return {
        name: (first + second).unsupported(problem.samples[name].actions)
        for name, (first, second) in counts.items()
    }


# The slow stages, whose results are worth keeping in case the run is killed.
FITS = frozenset({fit_logging_policy, fit_basis, fit_q, fit_omega, fit_tau})
# The graph in the Prefect UI drops Greek letters.
STAGES: dict[Callable[..., Any], str] = {
    check_assumptions: "check assumptions",
    fit_logging_policy: "fit logging policy",
    fit_basis: "learn features",
    fit_q: "fit Q",
    fit_omega: "fit omega",
    fit_tau: "fit tau",
    assemble: "assemble models",
    sum_blocks: "sum blocks",
    debias: "debias",
    add_baselines: "add baselines",
}
