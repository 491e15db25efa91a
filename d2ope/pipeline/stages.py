"""The stages of the pipeline. Each is a pure function, so it can run on any thread or worker."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from d2ope.core.audit import Audit, SampledDecisions
from d2ope.core.problem import QPoints
from d2ope.core.results import Evaluation
from d2ope.core.settings import Settings
from d2ope.core.transitions import Sample, Transitions
from d2ope.core.whole import Address
from d2ope.decisions.evaluation import about_outcome, evaluate_all
from d2ope.decisions.valued import EstimateWithInfluence
from d2ope.diagnostics import assumptions, returns
from d2ope.diagnostics.of_log import suspicions_of
from d2ope.diagnostics.reach import measure_reach
from d2ope.estimator.bound import ClippingBounds, clipping_bounds
from d2ope.estimator.folds import Fold, Split
from d2ope.estimator.missing_rewards import MissingRewardModel, model_missing
from d2ope.estimator.refits import MOST_REVALUED, OtherModels
from d2ope.estimator.sums import Models, terms
from d2ope.nuisance import OmegaLearner, OmegaModel, QLearner, QModel, TauLearner, TauModel
from d2ope.nuisance.features.basis import Basis, BasisLearner
from d2ope.nuisance.features.design import subsample
from d2ope.nuisance.features.relevance import idle_columns
from d2ope.nuisance.moments import Parts
from d2ope.nuisance.propensities.behaviour import LoggingPolicy, LoggingPolicyLearner
from d2ope.nuisance.propensities.ratios import recalibrated
from d2ope.nuisance.tabular import TableTau
from d2ope.nuisance.training import TrainingSample
from d2ope.pipeline import partitions, q_values
from d2ope.pipeline.estimate import LogChecks, RunContext, estimate_from_sums
from d2ope.pipeline.held_out import Fits, HeldOut
from d2ope.pipeline.linear_fits import ModelMoments, moments_of, moments_of_partition, total
from d2ope.pipeline.threads import single_threaded

ROWS_FOR_BOUNDS = 140_000


class Assembled(NamedTuple):
    """One fold's models, and their ranges if a finite-sample bound is wanted."""

    models: Models
    bounds: ClippingBounds | None


@single_threaded()
def check_assumptions(
    log: Transitions, settings: Settings, decisions: SampledDecisions | None, reward: str
) -> LogChecks:
    figures = assumptions.measure(log, settings.seed)
    return LogChecks(figures, suspicions_of(log, decisions, reward), idle_columns(log))


@single_threaded()
def check_reach(
    sample: Sample, split: Split, logging: LoggingPolicy, checks: LogChecks
) -> LogChecks:
    reach = measure_reach(sample, logging, checks.idle_columns, split.folds[0].seed)
    figures = {**checks.figures, "share_beyond_log": reach.departure.share}
    return replace(checks, figures=figures, reach=reach)


@single_threaded()
def check_segment(sample: Sample, checks: LogChecks, overall: EstimateWithInfluence) -> LogChecks:
    """A segment of the reference can lie far from the log where the whole does not."""
    of_log = {k: v for k, v in overall.result.diagnostics.items() if k in returns.FIGURES}
    return replace(
        checks, figures={**checks.figures, **of_log, **assumptions.measure_starts(sample)}
    )


@single_threaded()
def model_missing_rewards(log: Transitions, split: Split) -> tuple[MissingRewardModel, ...]:
    return model_missing(log, split)


@single_threaded()
def fit_logging_policy(log: Transitions, split: Split, fold: Fold) -> LoggingPolicy:
    return LoggingPolicyLearner().fit(split.training(log, fold), fold.seed + 1)


@single_threaded()
def fit_basis(log: Transitions, split: Split, fold: Fold, logging: LoggingPolicy) -> Basis:
    return BasisLearner().fit(split.training(log, fold), logging, fold.seed)


@single_threaded()
def recalibrate(sample: Sample, split: Split, fold: Fold, basis: Basis) -> Basis:
    return recalibrated(basis, split.training(sample, fold))


@single_threaded()
def fit_q(
    sample: Sample, split: Split, fold: Fold, learner: QLearner, basis: Basis | None
) -> QModel:
    return learner.fit(TrainingSample.sharing(split.training(sample, fold), basis), fold.seed)


@single_threaded()
def fit_omega(
    sample: Sample, split: Split, fold: Fold, learner: OmegaLearner, basis: Basis | None
) -> OmegaModel:
    return learner.fit(TrainingSample.sharing(split.training(sample, fold), basis), fold.seed)


@single_threaded()
def fit_tau(
    sample: Sample,
    split: Split,
    fold: Fold,
    learner: TauLearner,
    basis: Basis | None,
    omega: OmegaModel,
) -> TauModel:
    training = TrainingSample.sharing(split.training(sample, fold), basis, omega)
    return learner.fit(training, fold.seed)


@single_threaded()
def sum_moments(
    addresses: list[Address],
    view: partitions.View,
    fold: Fold,
    q: QModel,
    omega: OmegaModel,
    tau: TauModel,
) -> ModelMoments:
    models = Models.of(q, omega, tau)
    return total(
        chunk
        for address in addresses
        for chunk in moments_of_partition(*view.of(address.read()), fold, models)
    )


@single_threaded()
def assemble(
    sample: Sample,
    split: Split,
    fold: Fold,
    q: QModel,
    omega: OmegaModel,
    tau: TauModel,
    moments: list[ModelMoments],
    reward_range: tuple[float, float] | None,
) -> Assembled:
    """Solve the linear fits. `moments` is empty where the sample is the whole log."""
    training, models = split.training(sample, fold), Models.of(q, omega, tau)
    models = models.solved(total(moments or moments_of(training, Parts.in_runs(training), models)))
    if reward_range is None:
        return Assembled(models, None)
    found, can_end = (
        terms(subsample(training, ROWS_FOR_BOUNDS), models),
        (sample.discount == 0).any(),
    )
    return Assembled(models, clipping_bounds(found, reward_range, bool(can_end)))


@single_threaded()
def sum_blocks(
    addresses: list[Address],
    view: partitions.View,
    fold: Fold,
    logging: LoggingPolicy,
    fitted: Assembled,
    next_fold: Assembled | None,
    audit: Audit,
) -> HeldOut | None:
    share = min(1.0, MOST_REVALUED / view.totals.transitions)
    other = OtherModels(next_fold.models, share) if next_fold else None
    fits = Fits(fitted.models, logging, fitted.bounds, other)
    return partitions.sum_partitions(addresses, view, fold, fits, audit)


@single_threaded()
def debias(
    sample: Sample,
    split: Split,
    context: RunContext,
    checks: LogChecks,
    parts: list[list[HeldOut | None]],
) -> EstimateWithInfluence:
    return estimate_from_sums(sample, split, context, checks, parts)


@single_threaded()
def add_baselines(
    sample: Sample,
    split: Split,
    settings: Settings,
    valued: EstimateWithInfluence,
    logging: list[LoggingPolicy],
    fitted: list[Assembled],
) -> EstimateWithInfluence:
    from d2ope.baselines.run import run_baseline_estimators

    models = [fold.models for fold in fitted]
    found, result = run_baseline_estimators(sample, split, settings, logging, models), valued.result
    estimates, findings = result.estimates + found.estimates, result.findings + found.findings
    return replace(valued, result=replace(result, estimates=estimates, findings=findings))


@single_threaded()
def correct_q(
    sample: Sample,
    split: Split,
    fold: Fold,
    learner: TauLearner,
    basis: Basis | None,
    fitted: Assembled,
    points: QPoints,
) -> q_values.QEvidence:
    tau = fit_tau(sample, split, fold, learner, basis, fitted.models.omega)
    return q_values.gather(sample, split, fold, points, fitted.models.q, tau)


@single_threaded()
def add_q_values(
    sample: Sample,
    split: Split,
    settings: Settings,
    valued: EstimateWithInfluence,
    points: QPoints,
    table: TableTau | None,
    folds: list[q_values.QEvidence],
) -> EstimateWithInfluence:
    result = q_values.with_q_values(valued.result, sample, split, settings, points, table, folds)
    return replace(valued, result=result)


@single_threaded()
def compare(
    valued: list[list[EstimateWithInfluence]],
    segments: tuple[str, ...],
    baseline: int,
    settings: Settings,
    margin: float,
    outcome: str | None,
) -> Evaluation:
    found = evaluate_all(valued, segments, baseline, settings, margin)
    return found if outcome is None else about_outcome(found, outcome)


# The slow stages, whose results are worth keeping in case the run is killed.
FITS = frozenset({fit_logging_policy, fit_basis, recalibrate, fit_q, fit_omega, fit_tau})
# The graph in the Prefect UI drops Greek letters.
STAGES: dict[Callable[..., Any], str] = {
    check_assumptions: "check assumptions",
    check_reach: "check reach",
    check_segment: "check segment",
    model_missing_rewards: "model missing rewards",
    fit_logging_policy: "fit logging policy",
    fit_basis: "learn features",
    recalibrate: "recalibrate propensities",
    fit_q: "fit Q",
    fit_omega: "fit omega",
    fit_tau: "fit tau",
    sum_moments: "sum moments",
    assemble: "assemble models",
    sum_blocks: "sum blocks",
    debias: "debias",
    add_baselines: "add baselines",
    correct_q: "correct Q",
    add_q_values: "add intervals for Q",
    compare: "compare",
}
